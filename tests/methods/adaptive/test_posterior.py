import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from aurora_spark.core.groups import Groups
from aurora_spark.lifts.rollup.verdicts import Judge
from aurora_spark.methods.adaptive import estimates, likelihood
from aurora_spark.methods.adaptive.posterior import Posterior, quantile
from aurora_spark.methods.noise.levels import Level
from tests.methods.adaptive.conftest import fit, prices
from tests.methods.noise.test_views import block_of


@pytest.mark.parametrize(("gap", "variance"), [(0.5, 0.2), (2.0, 1.0), (3.0, 5.0), (20.0, 400.0)])
def test_the_update_is_near_bayes_rule_under_students_noise(gap, variance):
    theta = np.linspace(-100, 100, 200_001)
    joint = stats.norm(0, variance**0.5).pdf(theta) * stats.t(12, scale=(10 / 12) ** 0.5).pdf(gap - theta) * 0.001
    mean = np.average(theta, weights=joint)
    density, pull, spread = likelihood.update(*np.array([[gap], [variance], [1.0], [12.0]]))
    expected = [joint.sum() * np.sqrt(2 * np.pi), mean, np.average((theta - mean) ** 2, weights=joint)]
    np.testing.assert_allclose(np.ravel([density, pull * gap, spread]), expected, rtol=0.05)


@given(st.integers(0, 10_000), st.floats(0.001, 0.999))
def test_quantiles_of_any_mixture_have_their_share_below_them(seed, chance):
    rng = np.random.default_rng(seed)
    weights, means, errors = rng.dirichlet([0.3] * 4, 50).T, rng.normal(0, 3, (4, 50)), rng.lognormal(0, 2, (4, 50))
    found, slack = quantile(weights, means, errors, np.full(50, chance)), 0.1 * (weights * errors).sum(axis=0)
    below, above = (
        stats.norm.ppf((weights * stats.norm(means, errors).cdf(found + one)).sum(axis=0)) for one in (-slack, slack)
    )
    assert (below < stats.norm.ppf(chance) + 0.02).all() and (above > stats.norm.ppf(chance) - 0.02).all()


@pytest.mark.parametrize(
    ("zero", "unaffected", "mean", "bounds"),
    [
        (0.0, 0.0, 5.0, (3.04, 6.96)),
        (0.5, 0.0, 5.0, (0.0, 6.645)),
        (0.9, 0.0, 0.0, (-0.674, 0.674)),
        # An effect that is too small to detect is still covered.
        (0.0, 0.99, 0.0, (-1.96, 1.96)),
        (0.0, 0.1, 5.0, (0.0, 6.96)),
    ],
)
def test_bounds_allow_for_both_kinds_of_zero(zero, unaffected, mean, bounds):
    posterior = Posterior(
        np.array([zero]), np.array([[1 - zero]]), np.array([[mean]]), np.ones((1, 1)), np.array([unaffected])
    )
    found, _ = estimates.with_bounds(posterior, estimates.moments(posterior), 0.95)
    np.testing.assert_allclose(np.ravel(found[2:]), bounds, atol=0.005)
    assert found.mean.item() == pytest.approx((1 - zero) * (1 - unaffected) * mean)


@pytest.mark.parametrize("mean", [0.0, 1.0, 5.0])
def test_bounds_times_the_level_are_near_the_products_quantiles(mean):
    rng, theta = np.random.default_rng(0), estimates.Interval(*np.array([[mean], [1], [mean - 1.96], [mean + 1.96]]))
    found = theta.times(Level(np.zeros(1), np.array([0.09])), np.ones(1), 0.95)
    expected = np.quantile(rng.normal(mean, 1, 10**6) * rng.lognormal(0, 0.3, 10**6), [0.025, 0.975])
    np.testing.assert_allclose(np.ravel(found[2:]), expected, atol=0.05 * np.ptp(expected))


def sparse():
    top, bottom = prices(2, units=3000).arms
    top[1, :, ::10] *= np.random.default_rng(0).lognormal(0.1, 0.3, 300)
    return block_of(top, 30 * bottom)


def corrected():
    rng, bottom = np.random.default_rng(0), np.ones((2, 10, 3000))
    return block_of(
        10 + np.array([0, 1])[:, None, None] * (rng.normal(size=3000) + rng.uniform(-3, 3, (10, 3000))), bottom
    )


@pytest.mark.parametrize(
    "make", [lambda: prices(1, 3000, centre=0.05, spread=0.1), lambda: prices(0, 500), sparse, corrected]
)
def test_estimates_intervals_chances_and_draws_agree(make):
    model = fit(block := make())
    assert model.solved.correction.coefficients.any() == (make is corrected)
    (estimate, (_, lower, upper, positive), _), lifts = model.predict_lifts(block, 0.01)
    for effect, lift in ((estimate, lifts.lift), (lower, lifts.lower), (upper, lifts.upper)):
        np.testing.assert_array_equal(np.sign(effect), np.sign(lift))
    assert (lifts.beyond[(lifts.lower > 0.01) | (lifts.upper < -0.01)] > 0.973).all()
    assert (lifts.beyond <= np.where(estimate > 0, positive, 1 - positive) + 1e-12).all()

    draws = model.draw_lifts(block, 2000, np.random.default_rng(0))
    if model.base.prior.no_effect < 0.5:
        assert np.abs((draws * np.sign(lifts.lift) > 0.01).mean(axis=0) - lifts.beyond).mean() < 0.02
    assert ((lifts.lower <= draws) & (draws <= lifts.upper)).mean() > 0.94

    judge, groups = Judge(0.05, np.array([40])), Groups.of(block)
    quick, whole = (
        judge.verdicts(predict(block, 0.05)[1], groups) for predict in (model.predict_verdicts, model.predict_lifts)
    )
    np.testing.assert_array_equal(quick, whole)


def test_a_few_dear_clicks_are_not_taken_for_a_huge_effect():
    top, bottom = prices(1, units=3000, centre=0.05, spread=0.1).arms
    bottom[..., 0], top[..., 0] = 1, 1 + 0.1 * np.arange(4)
    top[1, 0, 0] = 100
    assert abs(fit(block := block_of(top, bottom)).predict_lifts(block, 0.01)[1].lift[0]) < 0.15


def test_a_fixed_price_that_tripled_keeps_its_effect_and_one_that_did_not_has_none():
    top, bottom = prices(1, units=3000, centre=0.05, spread=0.1).arms
    bottom[..., :2], top[..., :2] = 5, 5
    top[1, :, 0] = 15
    prediction, lifts = fit(block := block_of(top, bottom)).predict_lifts(block, 0.01)
    np.testing.assert_allclose(
        [prediction.estimate[:2], lifts.lift[:2], lifts.beyond[:2]], [[2, 0], [2, 0], [1, 0]], atol=0.01
    )
