"""Steps 8 and 9 of docs/adaptive.md, each against a literal version."""

import numpy as np
import pytest
from aurora_spark.methods.adaptive.pilot import without_shocks
from scipy import optimize

from aurora_spark.core.moments import Moments
from aurora_spark.core.ridge import learn_ridge
from aurora_spark.methods.adaptive import correction, features, held_out
from aurora_spark.methods.adaptive.correction import Rule, Scorer
from tests.methods.adaptive.conftest import prices


def test_the_pilot_is_the_posterior_mean_by_quadrature(fitted):
    block, pilot = fitted
    reading, theta, prior = pilot.read(block.take(slice(30))), np.linspace(-8, 8, 8001)[:, None], pilot.prior
    density = np.exp(-((theta - prior.centres) ** 2) / prior.variances / 2) @ (prior.weights / prior.variances**0.5)
    relative = reading.centre + reading.tau * theta
    gap, noise = reading.evidence.y - pilot.centre.common.shared_mean - relative, reading.noise * reading.tau**2
    weights = density[:, None] * np.exp(-(gap**2) / noise / 2)
    literal = reading.traits.true_level.mean * np.average(relative, axis=0, weights=weights)
    np.testing.assert_allclose(reading.estimate, literal, atol=1e-5)


def test_order_gaps_are_those_of_the_other_buckets():
    block = prices(0, buckets=8)
    gaps = features.order_gaps(block)
    for j in range(8):
        others = np.sort(np.delete(block.z, j, axis=0), axis=0)
        literal = dict(zip(gaps, others[[0, 3, 6, 1, 5]] - others.mean(axis=0), strict=True))
        for name in ("min", "median", "max", "lower_quartile", "upper_quartile"):
            np.testing.assert_allclose(gaps[name][j], literal[name], atol=1e-12)


def test_the_sums_give_a_rules_fall_in_weighted_held_out_error(fitted):
    block, pilot = fitted
    calm = without_shocks(block, pilot.centre.shocks, relative=True)
    reading = pilot.read(calm, held_out=True)
    columns = np.array([np.broadcast_to(one.values, block.z.shape) for one in features.build(calm, reading)])
    beta = np.random.default_rng(0).normal(0, 0.3, len(columns))
    seen = calm.z - pilot.centre.common.shared_mean * reading.traits.true_level.mean
    residual, weights = (seen - reading.estimate) / reading.step, held_out.precision(pilot, calm, reading)
    literal = (weights * (residual**2 - (residual - np.tensordot(beta, columns, 1)) ** 2)).sum()
    scorer = Scorer(held_out.summarise(pilot, True, None, block), 1.0, None)
    assert scorer.improvement(Rule(np.append(beta, 0)))[0] == pytest.approx(literal)
    assert (weights * residual**2).mean() == pytest.approx(1, abs=0.1)


def test_ridge_solves_its_equations_and_drops_a_family_that_explains_nothing():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(6, 5000))
    y = [1, -1, 0.5] @ x[:3] + rng.normal(size=5000)
    found = learn_ridge(x @ x.T, x @ y, np.repeat([0, 1], 3), np.full(6, 10.0), 2.0)
    np.testing.assert_allclose(
        found.coefficients, np.linalg.solve(x @ x.T + np.diag(found.penalties), x @ y), atol=1e-8
    )
    np.testing.assert_allclose(found.dof, [1, 1, 1, 0, 0, 0], atol=0.05)


@pytest.mark.parametrize("weight", [-3.0, 0.4, 5.0])
def test_aurorals_weight_is_bounded_least_squares(weight):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 500)) + rng.normal(size=500)
    y = [1, -1, weight] @ x + rng.normal(size=500)
    ridge = learn_ridge(x @ x.T, x @ y, np.arange(3), np.full(3, 10.0), 1.0)
    design, bounds = np.vstack([x.T, np.diag(ridge.penalties**0.5)]), ([-np.inf, -np.inf, 0], [np.inf, np.inf, 1])
    literal = optimize.lsq_linear(design, np.append(y, np.zeros(3)), bounds, method="bvls").x
    np.testing.assert_allclose(correction._last_within_bounds(ridge, x @ x.T), literal, atol=1e-6)


def scorer_of(slope, bucket_slopes=0.0, stated=1.0):
    """One feature, on which the residual has this slope, and a column for the aggregate. K = 6 and N = 2,000."""
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(2, 6, 2000))
    products = columns * ((slope + np.reshape(bucket_slopes, (-1, 1))) * columns[0] + rng.normal(size=(6, 2000)))
    flat, labels = columns.reshape(2, -1), {held_out.Labels(("a",), ("a",)): 0}
    errors = 0.0, 12_000 * stated, 0.0, 12_000 * stated
    sums = held_out.Sums(flat @ flat.T, products.sum(axis=2), Moments.of(products.sum(axis=1)), *errors, labels)
    return Scorer(sums, 1.0, None)


@pytest.mark.parametrize(
    ("slope", "bucket_slopes", "kept"), [(0.3, 0.0, 0.3), (0.02, 0.0, 0), (0.3, [2, -2, 1, -1, 0, 0], 0)]
)
def test_a_correction_is_kept_only_if_the_buckets_agree_on_it(slope, bucket_slopes, kept):
    scorer = scorer_of(slope, bucket_slopes)
    assert scorer.gated(scorer.fit(1)).coefficients[0] == pytest.approx(kept, rel=0.1)


def test_a_sure_but_negligible_correction_is_dropped():
    scorer = scorer_of(0.3, stated=100.0)
    assert not scorer.gated(scorer.fit(1)).coefficients.any()


def test_intervals_narrow_by_the_error_that_is_surely_removed():
    scorer, rule = scorer_of(0.6), Rule(np.array([0.6, 0]))
    fall, error = scorer.improvement(rule)
    assert scorer.calibration(rule).narrowing ** 2 == pytest.approx(1 - (fall - 2 * error) / 12_000)
    assert scorer_of(0.6, stated=0.1).calibration(rule).narrowing ** 2 == pytest.approx(correction.NARROWEST)
    assert scorer.calibration(Rule(np.zeros(2))) == (1, 0, 1)
