"""Steps 5 to 7 of docs/adaptive.md, each against a literal version."""

from types import SimpleNamespace

import numpy as np
import pytest
from aurora_spark.methods.adaptive.prior_fit import PriorFit
from aurora_spark.methods.adaptive.sharing import PRIOR_ERRORS, Sharing
from scipy import stats

from aurora_spark.core.mixture import Mixture, likelihoods
from aurora_spark.methods.adaptive import centre, heterogeneity, shape
from aurora_spark.methods.adaptive.heterogeneity import Excess, Heterogeneity
from tests.noise.test_views import block_of

INDEPENDENT = Sharing(np.ones(1), np.ones(1))


def test_the_projection_is_weighted_least_squares_without_repeated_terms():
    rng = np.random.default_rng(0)
    x, y, weights = rng.normal(size=200), rng.normal(size=200), rng.uniform(1, 9, 200)
    fit = centre.Projection.of(np.array([np.ones(200), x, 1 + 2 * x, x**2]), weights)
    assert fit.terms == [0, 1, 3]
    np.testing.assert_allclose(fit.residual(y), y - np.polyval(np.polyfit(x, y, 2, w=weights**0.5), x))
    scaled = np.vander(x, 3) * weights[:, None] ** 0.5
    np.testing.assert_allclose(fit.leverage, np.diag(scaled @ np.linalg.pinv(scaled)))


def parts_with(rng, shared, units=1000, buckets=10):
    """Contributions of variance 1 in all, of which the share `shared` is the same for every unit."""
    parts = (1 - shared) ** 0.5 * rng.normal(size=(2, buckets, units)) + shared**0.5 * rng.normal(size=(2, buckets, 1))
    return (parts - parts.mean(axis=1, keepdims=True)) / (2 * buckets - 2) ** 0.5


@pytest.mark.parametrize("shared", [0.0, 0.05])
def test_the_inflation_of_a_mean_is_the_design_effect(shared):
    draws = (parts_with(np.random.default_rng(seed), shared) for seed in range(30))
    found = [centre.measure_sharing(np.ones(1000), parts, (parts**2).sum(axis=1)).typical for parts in draws]
    assert np.mean(found) == pytest.approx(1 + 999 * shared, rel=0.2)


def test_the_inflation_of_a_sum_of_squares_comes_from_products_across_arms():
    parts, weight = parts_with(np.random.default_rng(0), 0.2, units=50, buckets=3), np.linspace(1, 2, 50)
    products = np.array([[weight @ (parts[0, j] * parts[1, k]) for k in range(3)] for j in range(3)])
    within = sum(weight**2 @ (parts[0, j] * parts[1, k]) ** 2 for j in range(3) for k in range(3))
    literal = Sharing.measure(((products**2).sum() - np.trace(products) ** 2 / 2) * 4 / 3, within, 3, 50)
    np.testing.assert_allclose(heterogeneity.measure_sharing(weight, parts).weights, literal.weights)


def test_the_common_effect_with_independent_units_is_the_weighted_mean():
    rng = np.random.default_rng(0)
    y, columns = rng.normal(3, 1, 1000), np.array([np.ones(1000), np.zeros(1000), np.zeros(1000)])
    fit = centre.Projection.of(columns, np.ones(1000))
    found = centre.fit_centre(fit, y, np.ones(1000), parts_with(rng, 0), np.zeros((2, 10)), relative=False)
    assert found.coefficients == pytest.approx([y.mean(), 0, 0], abs=0.002)
    assert found.common.variance == pytest.approx(1 / 1000, rel=0.3)


@pytest.mark.parametrize("seen", [95.0, 120.0, 180.0])
def test_the_posterior_of_tau_is_bayes_rule(seen):
    noise, slope, variance = 100.0, 10.0, 150.0
    grid, weights, log_odds = heterogeneity.posterior(seen, noise, slope, np.array([variance]), INDEPENDENT, np.inf)
    tau, step = np.linspace(0, 30, 30_001, retstep=True)
    order = (noise + slope) ** 2 / variance
    likelihood = stats.gamma.pdf(seen, order, scale=(noise + slope * tau**2) / order)
    literal = likelihood * stats.halfcauchy.pdf(tau, scale=PRIOR_ERRORS * (variance**0.5 / slope) ** 0.5) * step
    assert weights @ grid == pytest.approx(np.average(tau**2, weights=literal), rel=0.02)
    assert log_odds == pytest.approx(np.log(literal.sum() / likelihood[0]), abs=0.02)
    flat_in_variance = np.average(tau**2, weights=literal * tau)
    assert weights @ grid + heterogeneity.margin(grid, weights) == pytest.approx(flat_in_variance, rel=0.02)


def test_slices_are_geometric_means_between_quantiles():
    grid = np.geomspace(0.01, 100, 2000)
    found, edges = (
        heterogeneity.slices(grid, np.full(2000, 1 / 2000)),
        (2000 * heterogeneity.SLICES).round().astype(int),
    )
    np.testing.assert_allclose(found.variances, [stats.gmean(part) for part in np.split(grid, edges[1:-1])])
    np.testing.assert_allclose(found.weights, np.diff(edges) / 2000)


def test_rounds_of_the_equation_recover_tau_and_its_slope():
    rng, found = np.random.default_rng(0), Heterogeneity.start(5.0)
    traits, parts = rng.uniform(-1, 1, (2, 40_000)), parts_with(rng, 0, 40_000, 4)
    y = rng.normal(0, np.sqrt(1 + 0.5 * np.exp(-0.8 * traits[0])))
    for _ in range(6):
        signal = found.variance * np.exp(found.slopes @ traits)
        excess = Excess(y**2, (parts**2).sum(axis=(0, 1)), np.ones(40_000), signal, signal + 1)
        found = heterogeneity.refit(found, excess, parts, traits, relative=False)
    assert (found.variance, *found.slopes) == pytest.approx((0.5, -0.8, 0), abs=0.08)


@pytest.mark.parametrize(("slope", "units"), [(-0.8, 40_000), (0.8, 40_000), (0.0, 300)])
def test_a_slope_is_flattened_by_its_error_and_never_past_zero(slope, units):
    rng = np.random.default_rng(0)
    traits, ones = rng.uniform(0, 1, (2, units)), np.ones(units)
    signal = np.exp(slope * traits[1])
    excess = Excess(rng.normal(0, np.sqrt(1 + signal)) ** 2, ones, ones, signal, signal + 1)
    slopes, _, doubt = heterogeneity.slope_step(np.array([0, slope]), excess, traits, 1.0, 1.0, relative=False)
    information = (signal / (signal + 1)) ** 2
    pivot = np.average(traits[1], weights=information)
    error = np.sqrt(2 / (information @ (traits[1] - pivot) ** 2))
    assert doubt.pivots[1] == pytest.approx(pivot)
    assert doubt.flattening[1] == pytest.approx(-np.sign(slopes[1]) * min(error, abs(slopes[1])), rel=0.1)


def test_flatter_slopes_only_ever_raise_tau():
    doubt = heterogeneity.SlopeDoubt(flattening=np.array([0.2, -0.5]), pivots=np.array([0, 0.6]))
    traits = SimpleNamespace(level=np.array([0, 0, 0, 1, -1]), bounded_size=np.array([0.6, 1, -1, -1, -1]))
    np.testing.assert_allclose(1 + doubt.rise(traits), np.exp([0, 0, 0.8, 1, 0.8]))


def prior_fit_of(block, pilot):
    known = block.take(block.totals[0].sum(axis=0) > 0)
    found = PriorFit.of(known, pilot.scale, False, pilot.traits, pilot.noise)
    return found, centre.Projection.of(found.design[:1], np.ones(len(known)))


@pytest.mark.parametrize("treated_views", [100, 10])
def test_with_no_effect_the_excess_has_mean_zero_under_skewed_noise(fitted, treated_views):
    rng, views = np.random.default_rng(0), np.array([100.0, treated_views])[:, None, None] * np.ones((2, 4, 100_000))
    found, fit = prior_fit_of(block_of(rng.gamma(0.3 * rng.poisson(0.02 * views)), views), fitted[1])
    excess, _ = found.excess(fit, np.full(len(found.block), 0.01))
    assert excess.squares.mean() == pytest.approx(excess.own_variance.mean(), rel=0.03)


def test_cell_rates_are_the_shocks_that_all_units_share(fitted):
    block, pilot = fitted
    shocks = np.array([[0.1, -0.1, 0.05, -0.05], [0, 0, -0.08, 0.08]])
    found, fit = prior_fit_of(block_of(block.arms[0] * (1 + shocks[..., None]), block.arms[1]), pilot)
    np.testing.assert_allclose(found.cell_rates(fit), shocks, atol=0.012)


def test_a_units_own_scatter_sets_its_weights_only_far_above_the_trend(fitted):
    block, pilot = fitted
    cost = block.arms[0].copy()
    cost[0, 0, 0] *= 1000
    found, _ = prior_fit_of(block_of(cost, block.arms[1]), pilot)
    usual, given = found.trend * found.evidence.inverse_size, (found.evidence.y, np.full(len(block), 0.01))
    np.testing.assert_array_equal(found.centre_noise(*given)[1:], usual[1:])
    assert np.flatnonzero(found.heterogeneity_noise(*given) > 1.5 * usual).tolist() == [0]


def test_the_whole_fit_recovers_the_centre_and_tau(fitted):
    _, pilot = fitted
    assert pilot.centre.common.mean == pytest.approx(0.05, abs=0.01)
    assert pilot.heterogeneity.variance**0.5 == pytest.approx(0.1, abs=0.012)
    assert pilot.noise.trend(np.zeros(1), np.zeros(1)).item() == pytest.approx(0.5, abs=0.04)
    assert pilot.no_effect < 1e-6


def test_departures_are_weighted_hermite_scores():
    y, noise = np.random.default_rng(0).gamma(2, size=(2, 300))
    t, literal = y / np.sqrt(1 + noise), []
    for order, variance in ((3, 6), (4, 24)):
        weight = (1 + noise) ** (-order / 2)
        literal.append(weight @ np.polynomial.HermiteE.basis(order)(t) / np.sqrt(variance * weight @ weight))
    assert shape.departures(y, noise) == pytest.approx(literal)


def test_likelihoods_are_averaged_over_a_lognormal_noise_variance():
    component, y = (np.zeros(1), np.ones(1)), np.array([0.0, 1.5, 3.0])
    multiples = np.exp(stats.norm.ppf(np.linspace(0, 1, 2001)[1:-1]) * shape.trigamma(5) ** 0.5)
    literal = np.mean([likelihoods(*component, y, m / multiples.mean()) for m in multiples], axis=0)
    np.testing.assert_allclose(
        shape.averaged_likelihoods(*component, y, np.ones(3), np.full(3, 10)), literal, rtol=0.01
    )


@pytest.mark.parametrize(
    "components",
    [([1], [0], [1]), ([0.5, 0.5], [-1, 1], [0, 0]), ([0.9, 0.1], [0, 0], [0, 10]), ([0.9, 0.1], [-0.3, 2.7], [0, 2])],
    ids=["normal", "clusters", "sparse", "skewed"],
)
def test_the_fitted_shape_is_nearly_as_good_as_the_true_one(components):
    rng, noise, true = np.random.default_rng(0), np.full(5000, 0.2), Mixture(*np.array(components, dtype=float))
    which = rng.choice(len(true.weights), 5000, p=true.weights)
    theta = rng.normal(true.centres[which], true.variances[which] ** 0.5)
    y, start = theta + rng.normal(0, noise**0.5), Heterogeneity.start(1.0)
    found = shape.fit_shape(y, noise, noise, np.full(5000, 100), 0.0, start)
    ours, best = (np.mean((prior.posterior(y, noise).moments()[0] - theta) ** 2) for prior in (found, true))
    assert ours < 1.1 * best
