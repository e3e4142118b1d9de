"""Regressors, covariates and other targets."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

from aurora_spark import DataError, SettingsError, estimate_effects, estimate_means
from aurora_spark.simulate import paper
from benchmarks import accuracy, datasets
from tests.support import finding, long_form, mse


def test_a_linear_regressor_is_pooled_auroral():
    z = paper.pareto(4.0, units=500, replicates=5).z
    np.testing.assert_allclose(*(estimate_means(z, m).estimates for m in (LinearRegression(), "auroral-pooled")))


def test_cross_fitting_stops_a_flexible_regressor_from_returning_the_mean():
    z, memoriser = paper.homoskedastic("normal", "normal", 1.0, units=500).z, KNeighborsRegressor(1)
    np.testing.assert_allclose(estimate_means(z, memoriser, options={"folds": 1}).estimates, z.mean(axis=1))
    assert np.abs(estimate_means(z, memoriser).estimates - z.mean(axis=1)).mean() > 0.3
    assert not hasattr(memoriser, "n_features_in_")


@pytest.mark.parametrize("preset", ["single-index", "boosting", "forest"])
def test_presets_learn_nonlinear_shrinkage_from_a_bounded_sample(preset):
    draw = paper.homoskedastic("three-point", "normal", 2.0, units=4000)
    draw.z[:200, :3], draw.z[200, 1:] = np.nan, np.nan
    found = estimate_means(draw.z, preset, options={"max_rows": 15_000})
    assert finding(found, "training_rows")["value"].item() < 16_500
    assert np.mean((found.estimates - draw.truth) ** 2) < 0.75 * mse(draw, "auroral")


@pytest.mark.parametrize("method", ["auto", "adaptive", "auroral", "auroral-pooled", "ccl", "ccl-aggregate"])
def test_useful_covariates_help_and_useless_ones_cost_little(method):
    rng, base = np.random.default_rng(0), paper.homoskedastic("normal", "normal", 0.4)

    def side():
        frame = pd.DataFrame({"number": rng.normal(size=10_000), "kind": rng.choice(list("abcde"), 10_000)})
        return frame, frame.mask(rng.random(frame.shape) < 0.1)

    (true, given), (_, useless) = side(), side()
    shift = (0.5 * true["number"] + (true["kind"] == "c")).to_numpy()
    draw = paper.Draw(base.z + shift[:, None], base.truth + shift, base.variances)
    assert mse(draw, method, covariates=given) < 0.7 * mse(draw, method)
    assert mse(draw, method, covariates=useless) < 1.01 * mse(draw, method)


def test_a_covariate_column_helps_on_ad_traffic():
    case = datasets.ads(0, units=4000)
    winners = case.truth.query("metric == 'ctr' and truth > 0")["advertiser_id"]
    rows = case.rows.assign(segment=np.where(case.rows["advertiser_id"].isin(winners), "up", "down"))
    plain, informed = (
        accuracy.scored(case, estimate_effects(rows, covariates=c).effects).query("metric == 'ctr'")["error"].mean()
        for c in (None, "segment")
    )
    assert informed < 0.8 * plain


@pytest.mark.parametrize("values", [[1.0, 2.0], ["a", "b"]])
def test_a_covariate_that_varies_within_a_unit_is_refused(values):
    rows = long_form(np.zeros((20, 2))).assign(region=values * 20)
    with pytest.raises(DataError, match=r"'region' varies within a unit.*advertiser_id=0"):
        estimate_effects(rows, value="z", covariates="region")


@pytest.mark.parametrize("method", ["auto", "auroral", "single-index"])
@pytest.mark.parametrize("k", [4, 10])
def test_denoised_variances_beat_sample_variances(method, k):
    draw = paper.heteroskedastic("independent", "laplace", 2.0, units=3000, replicates=k)
    found = estimate_means(draw.z, method, target="variance")
    np.testing.assert_allclose(found.raw_estimates, draw.z.var(axis=1, ddof=1))
    assert (found.estimates >= 0).all()
    assert np.mean((found.estimates - draw.variances) ** 2) < 0.6 * np.mean((found.raw_estimates - draw.variances) ** 2)


@pytest.mark.parametrize("method", ["auto", "auroral", "ccl"])
def test_a_function_of_one_replicate(method):
    draw = paper.homoskedastic("normal", "normal", 1.0, units=3000)
    found, truth = estimate_means(draw.z, method, target=lambda z: z**2), draw.truth**2 + 4
    np.testing.assert_allclose(found.raw_estimates, (draw.z**2).mean(axis=1))
    assert np.mean((found.estimates - truth) ** 2) < 0.5 * np.mean((found.raw_estimates - truth) ** 2)


@pytest.mark.parametrize("k", [6, 25])
def test_a_u_statistic_of_three_replicates(k):
    draw = paper.homoskedastic("normal", "normal", 1.0, units=2000, replicates=k)
    found, truth = estimate_means(draw.z, target=lambda a, b, c: a * b * c), draw.truth**3
    assert np.mean((found.estimates - truth) ** 2) < np.mean((found.raw_estimates - truth) ** 2)


def test_targets_that_cannot_be_estimated_are_refused():
    z = paper.homoskedastic("normal", "normal", 1.0, units=100, replicates=2).z
    with pytest.raises(DataError, match="holds out 2 replicates"):
        estimate_means(z, "auroral", target="variance")
    with pytest.raises(SettingsError, match="finite number"):
        estimate_means(z, target=np.log)
    with pytest.raises(SettingsError, match="median cannot estimate"):
        estimate_means(z, "median", target="variance")


@pytest.mark.parametrize("method", ["james-stein", "sure", "group-linear", "normal-eb", "npmle"])
def test_known_variances_are_not_applied_to_transformed_replicates(method):
    z = np.random.default_rng(0).normal(0, 2, (500, 6)) + np.linspace(-1, 1, 500)[:, None]
    found = estimate_means(z, method, target="second-moment", variances=4.0)
    np.testing.assert_allclose(found.estimates, estimate_means(z**2, method).estimates.clip(0))
