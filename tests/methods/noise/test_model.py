import numpy as np
import pytest
from scipy.special import polygamma

from aurora_spark.core.groups import Groups
from aurora_spark.core.problem import Problem
from aurora_spark.methods.noise.arms import contributions
from aurora_spark.methods.noise.fit import fit_noise
from aurora_spark.methods.noise.levels import LevelModel
from aurora_spark.methods.noise.variances import VariancePrior, fit_variance_prior, gamma_regression, trigamma
from tests.methods.adaptive.conftest import prices
from tests.methods.noise.test_views import block_of


def fitted(top, bottom):
    block = block_of(1.0 * top, 1.0 * bottom)
    return fit_noise(block, Groups.of(block), [Problem(len(block), tuple(map(str, range(len(block.z)))))])


def test_y_is_the_difference_over_the_pooled_metric():
    top, bottom = prices(0).arms
    (control, treated), pooled = top.sum(axis=1) / bottom.sum(axis=1), top.sum(axis=(0, 1)) / bottom.sum(axis=(0, 1))
    np.testing.assert_allclose(fitted(top, bottom)[1].units.own.y, (treated - control) / pooled)


def with_a_stray_success(top, bottom):
    successes = np.floor(0.9 * bottom)
    successes[0, 0, 0] = bottom[0, 0, 0] + 1
    return successes


@pytest.mark.parametrize(
    ("change", "scale"),
    [
        (lambda top, bottom: top, [True, 1, 0]),
        (lambda top, bottom: -top, [True, -1, 0]),
        (lambda top, bottom: top - bottom, [False, 1, 0]),
        (lambda top, bottom: np.floor(0.9 * bottom), [True, -1, 1]),
        (with_a_stray_success, [True, -1, 1]),
    ],
)
def test_the_scale_follows_what_most_units_show(change, scale):
    top, bottom = prices(0).arms
    assert [values.item() for values in fitted(change(top, bottom), bottom)[0].scale[:3]] == scale


@pytest.mark.parametrize("power", [1.0, 2.0])
def test_the_level_is_near_the_posterior_by_quadrature(power):
    own = fitted(*prices(0).arms)[1].units.own
    model = LevelModel(*np.array([[power], [4.0], [0.2], [0.0], [0.3]]))
    found, t = model.posterior(own, Groups.single(40), np.zeros(40)), np.linspace(-4, 4, 4001)[:, None]
    quasi = own.pooled * t - np.exp(t) if power == 1 else -own.pooled * np.exp(-t) - t
    logs = own.denominator / 4 * quasi - (t - 0.2) ** 2 / 0.6
    weights = np.exp(logs - logs.max(axis=0))
    np.testing.assert_allclose(found.mean, (weights * np.exp(t)).sum(axis=0) / weights.sum(axis=0), rtol=0.01)


@pytest.mark.parametrize("untracked", [0.0, 0.3])
def test_the_level_model_recovers_the_rates_of_the_tracked_units(untracked):
    rng = np.random.default_rng(0)
    views = 1 + rng.poisson(rng.lognormal(4, 1.5, 8000), (2, 4, 8000))
    rates = 0.01 * rng.lognormal(0, 0.5, 8000) * (rng.random(8000) >= untracked)
    levels = fitted(rng.poisson(views * rates), views)[0].levels
    found = [levels.power, levels.dispersion, np.exp(levels.intercept), levels.log_variance]
    np.testing.assert_allclose(np.ravel(found), [1, 1, 0.01, 0.25], rtol=0.15)


def test_the_trend_maximises_each_groups_penalised_gamma_likelihood():
    rng, groups, penalties = np.random.default_rng(0), Groups(np.repeat([0, 2], 500), 3), np.array([0.0, 5.0])
    design = np.array([np.ones(1000), rng.normal(size=1000)])
    y = rng.gamma(2, np.exp(groups.index * design[1] / 2) / 2)
    found = gamma_regression(groups, design, y, np.ones(1000), penalties)
    score = groups.sum(design * (y / np.exp(groups.linear(found, design)) - 1)) - penalties[:, None] * found
    assert np.abs(score).max() < 1
    np.testing.assert_allclose(found[1], [0, 0, 1], atol=0.1)


def test_the_variance_prior_recovers_its_degrees_of_freedom():
    rng, groups, dof = np.random.default_rng(0), Groups(np.repeat([0, 1], 20_000), 2), np.array([6.0, 14.0])
    true = groups.each(dof - 2) / rng.chisquare(groups.each(dof))
    prior = fit_variance_prior(groups, true * rng.chisquare(6, 40_000) / 6, np.full(40_000, 6.0), np.ones(40_000))
    np.testing.assert_allclose(prior.dof, dof, rtol=0.1)
    np.testing.assert_allclose(trigamma(dof / 12), polygamma(1, dof / 12), rtol=1e-4)


def test_a_moderated_variance_is_the_posterior_mean():
    variance = np.geomspace(1e-3, 1e4, 20_000)
    weights = variance ** -(8 / 2 + 5 / 2) * np.exp(-(6 * 2.0 + 5 * 3.0) / 2 / variance)
    found = VariancePrior(np.array([8.0]), np.array([6.0])).moderate(Groups.single(1), *np.array([[2.0], [3.0], [5.0]]))
    assert found.item() == pytest.approx(np.average(variance, weights=weights), rel=1e-4)


def test_squared_contributions_are_the_variance_of_the_difference_even_in_unequal_cells():
    bottom = np.broadcast_to(np.array([[1.0, 5, 30], [2, 2, 90]])[..., None], (2, 3, 100_000))
    block = block_of(np.random.default_rng(0).normal(bottom, np.sqrt(bottom)), bottom)
    assert (contributions(block) ** 2).sum(axis=(0, 1)).mean() == pytest.approx(block.aggregate.var(), rel=0.02)


@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_arms_are_paired_only_if_they_share_noise(shared):
    top, bottom = prices(0, units=2000).arms
    top = top * np.random.default_rng(1).lognormal(0, shared, top.shape[1:])
    assert fitted(top, bottom)[0].arms.paired.item() == shared


@pytest.mark.parametrize(("weight", "ratio"), [(1, 1), (9, 9)])
def test_weights_are_seen_and_an_uneven_split_is_not_taken_for_them(weight, ratio):
    rng = np.random.default_rng(0)
    clicks = rng.poisson(rng.lognormal(4, 1, 3000) * np.array([0.9, 0.1])[:, None, None], (2, 4, 3000))
    weights = np.array([1, weight])[:, None, None]
    arms = fitted(rng.gamma(clicks) * weights, clicks * weights)[0].arms
    assert arms.dispersion_ratio.item() == pytest.approx(ratio, rel=0.1)


@pytest.mark.parametrize(
    ("control", "treated", "constant"),
    [([1] * 4, [1] * 4, 1), ([1] * 4, [3] * 4, 1), ([1] * 4, [3, 0, 0, 0], 0), ([1, 2, 1, 2], [1, 2, 1, 2], 0)],
)
def test_which_units_have_no_noise(control, treated, constant):
    top, bottom = prices(0, units=500).arms
    bottom[..., 0] = 5 * (np.array([control, treated]) > 0)
    top[..., 0] = bottom[..., 0] * [control, treated]
    assert fitted(top, bottom)[1].units.constant[0] == constant
