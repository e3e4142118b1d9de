"""Step 10 of docs/adaptive.md, each part against a literal version."""

import numpy as np
import pytest
from aurora_spark.methods.adaptive.intervals import Belief, Calibration, Quantiles
from aurora_spark.methods.adaptive.levels import Level
from scipy import optimize

from aurora_spark.core.mixture import Mixture
from aurora_spark.methods.adaptive import intervals

Z = 1.959964


def belief(*values):
    return Belief(*np.array(values, dtype=float)[:, None])


@pytest.mark.parametrize(("y", "noise"), [(0.3, 1.0), (-2.5, 0.5), (6.0, 4.0)])
def test_tabulated_bounds_are_the_posteriors_quantiles(y, noise):
    prior, seen = Mixture(np.array([0.8, 0.2]), np.array([0.0, 0.5]), np.array([0.3, 4.0])), np.array([[y], [noise]])
    posterior = prior.posterior(*seen)
    mean, variance = posterior.moments()
    bounds = [optimize.brentq(lambda x, p=p: posterior.below(x)[0] - p, -30, 30) for p in (0.025, 0.975)]
    distances = Quantiles.tabulate(prior, 0.95).distances(*seen).ravel()
    np.testing.assert_allclose(distances, np.abs(bounds - mean) / variance**0.5, rtol=0.06)


def test_a_normal_posterior_narrows_and_then_gains_the_doubt(fitted):
    block, pilot = fitted
    reading, quantiles = pilot.read(block), Quantiles(0.025, None)
    found, _ = intervals.around(reading.centre, reading, quantiles, Calibration(narrowing=0.5), block.count > 1, 1e-3)
    error = np.sqrt(0.25 * reading.variance * reading.tau**2 + 1e-3)
    np.testing.assert_allclose(found[1:4], [error, reading.centre - Z * error, reading.centre + Z * error], atol=1e-6)


@pytest.mark.parametrize("estimate", [0.0, 0.1, -0.6])
def test_bounds_times_the_level_are_near_the_products_quantiles(estimate):
    rng = np.random.default_rng(0)
    draws = rng.normal(estimate, 0.1, 200_000) * rng.lognormal(1, 0.3, 200_000)
    relative = belief(estimate, 0.1, estimate - Z * 0.1, estimate + Z * 0.1, 0.5)
    found = intervals.times_level(relative, Level(*np.array([[1.0], [0.09], [0.0]])), Z)
    literal = [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])]
    np.testing.assert_allclose(np.ravel(found[:4]), literal, atol=0.12 * draws.std())


@pytest.mark.parametrize(("chance", "lower"), [(0.01, 1.0), (0.2, 0.0)])
def test_an_interval_reaches_zero_while_no_effect_is_likely_enough(chance, lower):
    found = intervals.allow_for_no_effect(belief(2, 0.5, 1, 3, 1), np.array([chance]), 0.025)
    literal = [2 * (1 - chance), np.hypot(0.5, 2 * chance), lower, 3, 1 - chance / 2]
    np.testing.assert_allclose(np.ravel(found), literal)


def test_a_steady_unit_keeps_its_raw_effect_inside_its_interval():
    found = intervals.keep_steady(belief(2, 0.5, 1, 3, 1), np.array([True]), np.array([5.0]))
    np.testing.assert_array_equal(found, belief(5, 0.5, 1, 5, 1))
    np.testing.assert_array_equal(intervals.mirrored(found), belief(-5, 0.5, -5, -1, 0))
