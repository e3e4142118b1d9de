"""Steps 3 and 4 of docs/adaptive.md, each against a literal version."""

import numpy as np
import pytest
from aurora_spark.methods.adaptive.evidence import Scale
from aurora_spark.methods.adaptive.pilot import without_shocks
from aurora_spark.methods.adaptive.sharing import Sharing, shrink
from aurora_spark.methods.adaptive.unit_noise import is_steady
from scipy import optimize, stats

from aurora_spark.methods.adaptive import cells, sharing
from aurora_spark.noise.variances import VariancePrior, fit_variance_prior, gamma_regression
from tests.noise.test_views import block_of


def test_the_trend_maximises_the_penalised_gamma_likelihood():
    rng = np.random.default_rng(0)
    design, penalties = np.array([np.ones(500), rng.normal(size=500)]), np.array([0, 20.0])
    y, weight = rng.gamma(2, np.exp([0.3, -0.8] @ design) / 2), rng.uniform(1, 3, 500)
    best = optimize.minimize(lambda b: weight @ (y * np.exp(-b @ design) + b @ design) + penalties @ b**2 / 2, [0, 0])
    np.testing.assert_allclose(gamma_regression(design, y, weight, penalties), best.x, atol=0.005)


def test_the_variance_prior_recovers_its_degrees_of_freedom():
    rng = np.random.default_rng(0)
    seen = 8 / rng.chisquare(10, 50_000) * rng.chisquare(6, 50_000) / 6
    assert fit_variance_prior(seen, np.full(50_000, 6), np.zeros(50_000)) == pytest.approx((10, 8), rel=0.06)


def test_a_moderated_variance_is_the_posterior_mean():
    grid = np.linspace(0.01, 200, 200_000)
    weights = stats.invgamma.pdf(grid, 10 / 2, scale=8 * 1.5 / 2) * stats.chi2.pdf(20, 6, scale=grid)
    found = VariancePrior(10, 8).moderate(np.array(1.5), np.array(20.0), np.array(6))
    assert found == pytest.approx(np.average(grid, weights=weights), rel=1e-4)


@pytest.mark.parametrize(
    ("control", "treated", "steady"),
    [
        ([5, 5, 5, 5], [5, 5, 5, 5], True),
        ([5, 5, 5, 5], [6, 6, 6, 6], True),
        ([5, 5.02, 5, 5], [6, 6, 6.02, 6], False),
        ([0, 0, 0, 0], [1, 1, 1, 1], False),
        ([4, 6, 5, 7], [5, 4, 6, 6], False),
    ],
)
def test_which_units_are_steady(control, treated, steady):
    prices = np.array([control, treated], dtype=float)[..., None]
    evidence = Scale(True).evidence(block_of(10 * prices, np.full_like(prices, 10)), paired=False)
    assert is_steady(evidence, np.ones(1)).item() == steady


def test_contributions_are_rescaled_residuals(block):
    found, (cost, clicks) = cells.contributions(block, np.full(len(block), 2.0)), block.arms
    for arm, j, i in np.ndindex(found.shape):
        total = clicks[arm, :, i].sum()
        residual = cost[arm, j, i] - clicks[arm, j, i] * cost[arm, :, i].sum() / total
        assert found[arm, j, i] == pytest.approx(
            (2 * arm - 1) * residual / total / (1 - clicks[arm, j, i] / total) ** 0.5 / 2
        )


def test_squared_contributions_are_the_variance_of_the_difference_even_in_unequal_cells():
    clicks = np.array([[1.0, 2, 30], [1, 1, 4]])[..., None] * np.ones(200_000)
    block = block_of(np.random.default_rng(0).gamma(clicks), clicks)
    assert (cells.contributions(block, np.ones(1)) ** 2).sum(axis=(0, 1)).mean() == pytest.approx(
        1 / 33 + 1 / 6, rel=0.02
    )


def test_blind_scatter_with_all_of_y_as_noise_is_the_scatter_about_the_pooled_rate(block):
    evidence, (cost, clicks) = Scale(True).evidence(block, paired=False), block.arms
    blind = cells.BlindScatter.of(block, evidence, paired=False)
    literal = ((cost / evidence.pooled - clicks) ** 2).sum(axis=(0, 1))
    expected = blind.expected_within + blind.between * blind.inverse_size
    np.testing.assert_allclose(blind.variance(evidence.y, 1.0), literal / expected)


@pytest.mark.parametrize("shared", [0, 1])
def test_arms_are_paired_only_if_they_share_noise(shared):
    rng = np.random.default_rng(0)
    top = 10 + rng.normal(size=(2, 4, 500)) + shared * rng.normal(size=(4, 500))
    assert cells.arms_share_noise(block_of(top, np.ones_like(top))) == shared


def test_the_posterior_of_the_inflation_is_bayes_rule():
    found = Sharing.measure(between=30.0, within=6.0, dof=5, n_units=1000)
    prior = np.where(found.inflations == 1, 0.5, 0.5 / (len(found.inflations) - 1))
    weights = prior * stats.chi2.pdf(5.0, 5, scale=found.inflations / 5)
    np.testing.assert_allclose(found.weights, weights / weights.sum())
    assert found.inflations[-2] <= 1000 < found.inflations[-1]


@pytest.mark.parametrize("estimate", [0.5, -3.0, 12.0])
@pytest.mark.parametrize("chance", [0.2, 1.0])
def test_shrinking_is_the_posterior_under_a_point_mass_and_a_cauchy(estimate, chance):
    variances, weights = np.array([1.0, 9.0]), np.array([0.3, 0.7])
    found = shrink(estimate, variances, Sharing(variances, weights), widest=4.0, chance=chance)
    grid, step = np.linspace(-60, 60, 24_001, retstep=True)
    errors = np.sqrt(variances)[:, None]
    scales = np.minimum(sharing.PRIOR_ERRORS * errors, 4.0)
    some = weights @ (stats.cauchy.pdf(grid, 0, scales) * stats.norm.pdf(estimate, grid, errors)) * step
    none = weights @ stats.norm.pdf(estimate, 0, errors[:, 0])
    posterior = chance * some / (chance * some.sum() + (1 - chance) * none)
    assert found.log_odds == pytest.approx(np.log(some.sum() / none), abs=0.03)
    assert found.mean == pytest.approx(posterior @ grid, rel=0.03)
    assert found.variance == pytest.approx(posterior @ grid**2 - (posterior @ grid) ** 2, rel=0.04)


def test_removing_shocks_undoes_them(block):
    shocks, (cost, clicks) = np.random.default_rng(0).normal(0, 0.1, (2, 4, 1)), block.arms
    for relative, shocked in ((True, cost * (1 + shocks)), (False, cost + shocks * clicks)):
        np.testing.assert_allclose(without_shocks(block_of(shocked, clicks), shocks[..., 0], relative).z, block.z)
