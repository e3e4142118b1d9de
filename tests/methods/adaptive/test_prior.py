import numpy as np
import pytest
from scipy import stats

from aurora_spark.core.groups import Groups
from aurora_spark.methods.adaptive import design_effect, heterogeneity, shapes
from aurora_spark.methods.adaptive.centre import Projection
from aurora_spark.methods.adaptive.coefficients import shrink
from aurora_spark.methods.adaptive.design_effect import DESIGN_EFFECTS
from aurora_spark.methods.adaptive.heterogeneity import Heterogeneity
from aurora_spark.methods.noise.arms import contributions
from tests.methods.adaptive.conftest import fit
from tests.methods.noise.test_views import block_of


def test_the_projection_is_each_groups_weighted_least_squares_without_repeated_terms():
    rng, groups = np.random.default_rng(0), Groups(np.repeat([0, 1], 100), 2)
    x, y, weights = rng.normal(size=200), rng.normal(size=200), rng.random(200)
    design = np.array([np.ones(200), x, 2 * x + 1, x * x])
    found = Projection.of(groups, design, weights)
    for span in groups.spans:
        root = np.sqrt(weights[span])
        coefficients = np.linalg.lstsq((design[:, span] * root).T, y[span] * root, rcond=None)[0]
        np.testing.assert_allclose(found.fitted(y[None])[0, span], coefficients @ design[:, span], atol=1e-9)
    assert found.rotation.any(axis=2).tolist() == [[True, True, False, True]] * 2


@pytest.mark.parametrize("shared", [0.0, 0.2])
def test_the_design_effects_of_a_mean_and_of_products(shared):
    rng, groups, ones = np.random.default_rng(0), Groups.single(2000), np.ones(2000)
    loadings = rng.normal(size=(3, 2000))
    common = rng.normal(size=(2, 40, 1)), rng.normal(size=(2, 40, 3)) @ loadings
    of_mean, of_products = (
        contributions(block_of(rng.normal(size=(2, 40, 2000)) + shared * one, np.ones((2, 40, 2000)))) for one in common
    )
    found = design_effect.typical(design_effect.of_means(groups, ones[None], of_mean)[0])
    assert found.item() == pytest.approx(1 + 2000 * shared**2 / (1 + shared**2), rel=0.4)
    covariance = np.eye(2000) + shared**2 * loadings.T @ loadings
    found = design_effect.typical(design_effect.of_products(groups, ones, of_products, np.arange(40) % 5))
    assert found.item() == pytest.approx((covariance**2).sum() / (np.diag(covariance) ** 2).sum(), rel=0.4)


@pytest.mark.parametrize(("estimate", "chance"), [(0.5, 0.2), (3.0, 0.5), (30.0, 1.0)])
def test_shrinking_is_the_posterior_under_a_point_mass_and_a_cauchy(estimate, chance):
    grid = np.linspace(-60, 60, 120_001)
    slab = chance * stats.cauchy(scale=2).pdf(grid) * stats.norm.pdf(estimate - grid) * 0.001
    expected = slab @ grid / (slab.sum() + (1 - chance) * stats.norm.pdf(estimate))
    found = shrink(np.array([estimate]), np.ones((1, 1)), np.ones(1), np.inf, chance)
    assert found.mean.item() == pytest.approx(expected, rel=0.02)


def test_the_posterior_of_the_design_effect_is_bayes_rule():
    found = design_effect.measure(*np.array([[30.0], [2.0], [6.0], [1000.0]]))[:, 0]
    grid = DESIGN_EFFECTS[found > 0, 0]
    expected = np.append(len(grid) - 1, np.ones(len(grid) - 1)) * stats.chi2(6).pdf(15 * 6 / grid) / grid
    np.testing.assert_allclose(found[found > 0], expected / expected.sum())
    assert 1000 <= grid[-1] < 1500


def users(rng, each, share, effect=0.0):
    """Prices, where one user brings many clicks."""
    unit = np.repeat(np.arange(3000), rng.poisson(each, 3000))
    clicks, treated = np.ceil(rng.lognormal(0, 1, len(unit))), rng.random(len(unit)) < share
    cost = clicks * rng.lognormal(0, 0.5, len(unit)) * np.exp(effect * rng.normal(size=3000)[unit] * (treated - 0.5))
    cell = (treated * 10 + rng.integers(10, size=len(unit))) * 3000 + unit
    return [np.bincount(cell, values, 60_000).reshape(2, 10, 3000) for values in (cost, clicks)]


def weighted(rng, draw):
    """Two cohorts, split 95/5 and 75/25, with inverse-probability weights."""
    chance = np.array([[0.95, 0.05], [0.75, 0.25]])[..., None, None]
    clicks = rng.poisson(
        rng.lognormal(3, 1.5, 3000) * chance * np.array([0.08, 0.02])[:, None, None, None], (2, 2, 10, 3000)
    )
    return [(values / chance).sum(axis=0) for values in (draw(clicks), clicks)]


NO_EFFECT = {
    "a dozen users": lambda rng: users(rng, 12, 0.5),
    "a small arm": lambda rng: users(rng, 60, 0.1),
    "weighted events": lambda rng: weighted(rng, lambda clicks: rng.binomial(clicks, 0.08)),
    "weighted prices": lambda rng: weighted(rng, rng.gamma),
}


@pytest.fixture
def moments(monkeypatch):
    """Gathers the estimate of τ², and its standard error, from each fit."""
    found, prior_masses = [], heterogeneity.prior_masses

    def noting(moment, variance, *rest):
        found.append(np.ravel([moment.estimate, moment.error] * variance))
        return prior_masses(moment, variance, *rest)

    monkeypatch.setattr(heterogeneity, "prior_masses", noting)
    return found


@pytest.mark.parametrize("name", NO_EFFECT)
def test_with_no_effect_the_heterogeneity_has_mean_zero_and_an_honest_error(moments, name):
    chances = [fit(block_of(*NO_EFFECT[name](np.random.default_rng(seed)))).base.prior.no_effect for seed in range(16)]
    z = np.divide(*np.transpose(moments))
    assert abs(z.mean()) < 0.7 and 0.5 < z.std() < 1.4
    assert np.mean(np.array(chances) < 0.05) <= 1 / 8


def test_the_heterogeneity_is_recovered_where_users_are_few(moments):
    for seed in range(4):
        fit(block_of(*users(np.random.default_rng(seed), 30, 0.5, effect=0.2)))
    assert np.mean(moments, axis=0)[0] == pytest.approx(0.04, rel=0.1)


def test_the_whole_fit_recovers_the_centre_and_tau(fitted):
    prior = fitted[1].base.prior
    assert prior.centre.coefficients[0].item() == pytest.approx(0.045, abs=0.01)
    assert np.sqrt(prior.heterogeneity.variance.item()) == pytest.approx(0.1, rel=0.12)
    assert prior.no_effect.item() < 1e-6 < 0.99 < prior.effects_differ.item()


def test_every_slab_has_mean_zero_and_variance_one():
    np.testing.assert_allclose((shapes.WEIGHTS * shapes.MEANS).sum(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose((shapes.WEIGHTS * (shapes.VARIANCES + shapes.MEANS**2)).sum(axis=0), 1)
    assert (shapes.VARIANCES > 0).all()


@pytest.mark.parametrize("zero", [0.0, 0.5, 0.9])
def test_the_share_with_no_effect_is_learnt_from_precise_units(zero):
    rng, clicks = np.random.default_rng(0), np.full((2, 4, 3000), 5000.0)
    lifts = 1 + rng.normal(0.1, 0.1, 3000) * (rng.random(3000) >= zero) * np.array([0, 1])[:, None, None]
    shape = fit(block_of(rng.gamma(clicks, lifts * rng.lognormal(size=3000)), clicks)).base.prior.shape
    assert shape.weights[0].item() == pytest.approx(zero, abs=0.05)
    np.testing.assert_allclose(shape.candidates.mean(axis=0), shape.weights, atol=0.03)


def test_the_chance_of_an_exception_falls_with_the_rank_by_size(fitted):
    block, model = fitted
    found, sizes = model.assess(block), block.sizes(False) - block.arms.denominator.max(axis=(0, 1))
    by_rank = model.base.prior.tail.chance(found.groups, found.units)[np.argsort(-sizes)]
    assert (np.diff(by_rank) <= 1e-12).all()
    np.testing.assert_allclose(by_rank[[0, 19, 320]], [0.15, 0.15, 0.0015], rtol=0.1)


def test_an_unsure_slope_does_not_narrow_the_prior_of_units_far_from_those_that_taught_it():
    groups, traits = Groups.single(3), np.array([[0.0, 4.0, 5.0], [0.0, 0.0, 0.0]])
    slopes, pivots = np.array([[0.3], [0.0]]), np.array([[4.0], [0.0]])
    sure, unsure = (Heterogeneity(np.ones(1), slopes, np.full((2, 1), variance), pivots) for variance in (0, 0.2))
    np.testing.assert_allclose(sure.extrapolated(groups, traits), sure.of(groups, traits))
    np.testing.assert_allclose(np.log(unsure.extrapolated(groups, traits)), [1.2, 1.2, 1.5])
