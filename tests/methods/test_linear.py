import numpy as np
import pandas as pd
import pytest

from aurora_spark import estimate_effects, estimate_means
from aurora_spark.methods.linear import auroral
from aurora_spark.simulate import paper
from aurora_spark.simulate.figures import studies
from tests.support import mse


def least_squares(x, y):
    x = np.column_stack([np.ones(len(y)), x - x.mean(axis=0)])
    return x @ np.linalg.lstsq(x, y, rcond=1e-11)[0]


def complete_cells(k, tied=False, offset=0.0):
    """Rows, and their (N, K, 2) numerators and denominators."""
    rng = np.random.default_rng(k)
    bottom = np.full((400, k, 2), 4) if tied else rng.integers(1, 30, (400, k, 2))
    means = rng.normal(size=(400, 1, 2)) + rng.laplace(size=bottom.shape)
    top = ((means.round() if tied else means) + np.array([0, offset])) * bottom
    unit, bucket, arm = (index.ravel() for index in np.indices(top.shape))
    rows = {"advertiser_id": unit, "bucket": bucket, "arm": arm, "cost": top.ravel(), "clicks": bottom.ravel()}
    return pd.DataFrame(rows), top, bottom


def literal(method, top, bottom):
    z = np.diff(top / bottom)[..., 0]

    def features(j):
        others = np.delete(z, j, axis=1)
        aggregate = np.diff(np.delete(top, j, 1).sum(1) / np.delete(bottom, j, 1).sum(1))
        return {"auroral": np.sort(others), "ccl": others.mean(1), "ccl-aggregate": aggregate}[method]

    return np.mean([least_squares(features(j), z[:, j]) for j in range(z.shape[1])], axis=0), z.std()


def test_auroral_is_its_definition():
    z = np.random.default_rng(0).laplace(size=(500, 6)) + np.random.default_rng(1).normal(size=(500, 1))
    np.testing.assert_allclose(estimate_means(z, "auroral").estimates, auroral.by_definition(z), atol=1e-10)


@pytest.mark.parametrize("method", ["auroral", "ccl", "ccl-aggregate"])
@pytest.mark.parametrize("k", [2, 4, 10, 50])
@pytest.mark.parametrize(
    ("tied", "offset", "bound"), [(False, 0, 1e-8), (True, 0, 1e-8), (False, 1e6, 1e-6), (True, 1e6, 1e-6)]
)
def test_matches_literal_least_squares(method, k, tied, offset, bound):
    rows, top, bottom = complete_cells(k, tied, offset)
    expected, spread = literal(method, top, bottom)
    assert np.abs(estimate_effects(rows, method=method).effects["estimate"] - expected).max() < bound * spread


@pytest.mark.parametrize(
    ("method", "k", "tied", "offset", "partitions"),
    [
        ("auroral", 2, False, 0, 1),
        ("auroral", 50, True, 1e6, 3),
        ("ccl", 10, True, 0, 5),
        ("ccl-aggregate", 4, False, 0, 2),
    ],
)
def test_matches_literal_least_squares_on_spark(spark, method, k, tied, offset, partitions):
    rows, top, bottom = complete_cells(k, tied, offset)
    expected, spread = literal(method, top, bottom)
    effects = estimate_effects(spark.createDataFrame(rows), method=method, partitions=partitions).effects
    found = effects.toPandas().sort_values("advertiser_id")["estimate"]
    assert np.abs(found - expected).max() < (1e-6 if offset else 1e-8) * spread


def test_pooled_is_one_regression_over_all_hold_outs_with_covariates():
    rng = np.random.default_rng(0)
    side = rng.normal(size=(300, 1))
    z = side + rng.exponential(size=(300, 6))
    x = np.vstack([np.column_stack([np.sort(np.delete(z, j, 1)), side]) for j in range(6)])
    expected = least_squares(x, z.T.ravel()).reshape(6, -1).mean(axis=0)
    np.testing.assert_allclose(estimate_means(z, "auroral-pooled", covariates=side).estimates, expected, atol=1e-9)


def test_one_huge_unit_does_not_cost_the_others_their_precision():
    z = paper.homoskedastic("normal", "laplace", 1.0, units=500).z
    z[0] += 1e7
    expected = np.mean([least_squares(np.sort(np.delete(z, j, 1)), z[:, j]) for j in range(10)], axis=0)
    np.testing.assert_allclose(estimate_means(z, "auroral").estimates, expected, atol=1e-6)


@pytest.mark.parametrize("method", ["auroral", "auroral-pooled", "ccl"])
def test_units_with_rare_counts_are_shrunk_and_never_taken_as_zero(method):
    draw = paper.homoskedastic("normal", "normal", 1.0, units=3000)
    z = draw.z + 100
    for unit in range(90):
        z[unit, unit % 9 :] = np.nan
    found, some = estimate_means(z, method), np.flatnonzero(np.arange(90) % 9)
    errors = [
        np.mean((values[some] - 100 - draw.truth[some]) ** 2) for values in (found.estimates, found.raw_estimates)
    ]
    assert errors[0] < 0.6 * errors[1]
    assert list(found.status[:3]) == ["no_data", "sparse", "ok"]
    assert found.estimates[0] == pytest.approx(100.5, abs=0.1)


def test_auroral_reaches_the_risk_of_the_averaged_oracle():
    a, noise, k = 1.0, 4.0, 10
    risk = a * noise / (a * k + noise) + (a * noise / ((a * k + noise) * (a * (k - 1) + noise))) ** 2 * (a + noise / k)
    assert mse(paper.homoskedastic("normal", "normal", 1.0, units=100_000), "auroral") == pytest.approx(risk, rel=0.02)


def test_weights_follow_the_noise():
    normal, laplace, rectangular = (
        studies.weights(noise, 400, 200_000, 0).to_numpy()[1:] for noise in ("normal", "laplace", "rectangular")
    )
    np.testing.assert_allclose(normal, 1 / 9, atol=0.02)
    assert laplace.argmax() == 4
    np.testing.assert_allclose(rectangular, [0.5, *[0] * 7, 0.5], atol=0.02)


def test_auroral_wins_under_pareto_noise():
    draw = paper.pareto(5.0)
    assert mse(draw, "auroral") < min(mse(draw, method) for method in ("ccl", "mean", "median", "pareto-mle"))
