"""Steps 1 and 2 of docs/adaptive.md, each against a literal version."""

import numpy as np
import pytest
from aurora_spark.methods.adaptive.evidence import Scale
from aurora_spark.methods.adaptive.traits import Axis
from scipy import optimize, stats

from aurora_spark.methods.adaptive import levels
from tests.noise.test_views import block_of


def test_evidence_is_the_difference_over_the_pooled_level(block):
    found = Scale(True).evidence(block, paired=False)
    for i in range(len(block)):
        cost, clicks = (cells[..., i] for cells in block.arms)
        control, treated = rates = cost.sum(axis=1) / clicks.sum(axis=1)
        pooled = cost.sum() / clicks.sum()
        assert found.y[i] == pytest.approx((treated - control) / pooled)
        assert found.inverse_size[i] == pytest.approx(1 / clicks[0].sum() + 1 / clicks[1].sum())
        assert found.squares[i] == pytest.approx((clicks * (cost / clicks - rates[:, None]) ** 2).sum() / pooled**2)
        assert [level[i] for level in found.arm_levels()] == pytest.approx(rates / pooled)
    assert set(found.dof) == {6}


def test_one_event_has_a_mean_of_zero_under_any_split():
    views = np.array([99.0, 1.0])[:, None, None] * np.ones((2, 2, 2))
    events = np.zeros_like(views)
    events[0, 0, 0] = events[1, 0, 1] = 1
    assert Scale(True).evidence(block_of(events, views), paired=False).y @ [0.99, 0.01] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("change", "scale"),
    [
        (lambda top, bottom: top, Scale(True)),
        (lambda top, bottom: top * np.where(np.arange(40) < 3, -1, 1), Scale(True)),
        (lambda top, bottom: -top, Scale(True, -1)),
        (lambda top, bottom: top - bottom, Scale(False)),
        (lambda top, bottom: bottom - 1, Scale(True, -1, 1)),
    ],
)
def test_the_scale_follows_the_metrics_sign(block, change, scale):
    assert Scale.choose(block_of(change(*block.arms), block.arms[1])) == scale


def counts(seed, units, untracked=0.0):
    rng = np.random.default_rng(seed)
    views = 1.0 + rng.poisson(rng.lognormal(4, 1, units), (2, 4, units))
    rate = rng.lognormal(np.log(0.01), 0.7, units) * (rng.random(units) >= untracked)
    return block_of(rng.poisson(views * rate).astype(float), views)


@pytest.mark.parametrize("power", [1, 2])
def test_the_level_is_the_posterior_by_quadrature(block, power):
    block, centre = (counts(0, 40), np.log(0.01)) if power == 1 else (block, 0.0)
    evidence = Scale(True).evidence(block, paired=False)
    found = levels.LevelModel(power, 1.0, np.array([centre, 0.0]), 0.5).posterior(evidence, np.zeros(40))
    grid = np.exp(centre + np.linspace(-6, 6, 6001))
    for i, (n, seen) in enumerate(zip(evidence.denominator, evidence.pooled, strict=True)):
        likelihood = (
            stats.poisson.pmf(round(n * seen), n * grid) if power == 1 else stats.gamma.pdf(seen, n, 0, grid / n)
        )
        weights = likelihood * stats.norm.pdf(np.log(grid), centre, 0.5**0.5)
        assert found.mean[i] == pytest.approx(np.average(grid, weights=weights), rel=0.02)
        assert found.log_variance[i] == pytest.approx(np.cov(np.log(grid), aweights=weights, ddof=0), rel=0.08)


def test_the_untracked_share_is_the_likeliest():
    chances = np.random.default_rng(0).beta(1, 3, 300)
    best = optimize.minimize_scalar(
        lambda s: -np.log(s + (1 - s) * chances).sum() - 700 * np.log(1 - s), bounds=(0, 0.99)
    )
    assert levels.untracked_share(chances, 700) == pytest.approx(best.x, abs=0.011)


def test_the_level_model_recovers_the_truth():
    block = counts(0, 8000, untracked=0.2)
    found = levels.fit_levels(block, Scale(True).evidence(block, paired=False), np.zeros(8000))
    assert (found.power, found.dispersion) == (1, pytest.approx(1, abs=0.05))
    assert (found.coefficients[0], found.log_variance) == pytest.approx((np.log(0.01), 0.49), abs=0.06)
    assert found.untracked == pytest.approx(0.2, abs=0.03)


def test_a_trait_is_centred_and_held_level_beyond_the_sample():
    axis = Axis.of(np.linspace(0, 1000, 1001), 10)
    np.testing.assert_allclose(axis(np.array([-1e9, 500, 600, 1e9])), [-49.8, 0, 10, 49.8])
