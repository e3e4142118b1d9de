import numpy as np
import pandas as pd
import pytest

from aurora_spark import estimate_effects, estimate_means
from aurora_spark.simulate import paper
from benchmarks import accuracy, datasets
from tests.support import assert_same_effects, finding, mse

UNCERTAINTY = ["std_error", "ci_lower", "ci_upper", "prob_positive"]


def measured(make, seeds):
    rows = [row for seed in seeds for row in accuracy.measure((("ads", ""), make, seed, accuracy.METHODS))]
    return pd.DataFrame(rows).drop(columns="family").groupby("setting").mean()


def assert_best_and_calibrated(means):
    assert (means["auto"] < means[list(accuracy.RIVALS)].min(axis=1)).all()
    for level in accuracy.LEVELS:
        assert (means[f"{level}"] - level).abs().max() < 0.03
        assert (means[[f"{level}/{i}" for i in range(5)]] - level).abs().max().max() < 0.06


def test_beats_every_rival_on_long_tailed_ad_traffic():
    means = measured(lambda seed: datasets.ads(seed, units=12_000), range(3))
    assert_best_and_calibrated(means)
    assert (means["auto"] < 0.75 * means["auroral"]).all()


def test_beats_every_rival_on_flights():
    assert_best_and_calibrated(measured(datasets.flight_delays, range(5)))


def test_beats_every_rival_on_upworthy(upworthy_path):
    assert_best_and_calibrated(measured(lambda seed: datasets.upworthy(upworthy_path, seed), range(5)))


@pytest.mark.parametrize(
    ("make", "rival"),
    [
        (lambda seed: paper.homoskedastic("normal", "rectangular", 1.0, seed=seed), "auroral"),
        (lambda seed: paper.homoskedastic("three-point", "normal", 2.0, seed=seed), "npmle"),
        (lambda seed: paper.heteroskedastic("independent", "normal", 2.0, seed=seed), "normal-eb"),
        (lambda seed: paper.pareto(5.0, seed=seed), "auroral"),
    ],
)
def test_keeps_up_with_the_specialist(make, rival):
    draws = [make(seed) for seed in range(3)]
    assert sum(mse(draw, "auto") for draw in draws) < 1.03 * sum(mse(draw, rival) for draw in draws)


@pytest.mark.parametrize("units", [100, 4000])
def test_aa_data_gives_almost_no_discoveries(units):
    effects = pd.concat(estimate_effects(datasets.ads(s, units=units, effects="none").rows).effects for s in range(12))
    assert ((effects["ci_lower"] > 0) | (effects["ci_upper"] < 0)).mean() < 0.01


@pytest.mark.parametrize("large", [False, True])
def test_fifty_units_are_enough_to_beat_the_aggregate(large):
    cases = [datasets.ads(seed, units=50, large=large, effects="heavy") for seed in range(20)]
    rows = pd.concat(accuracy.scored(case, estimate_effects(case.rows).effects) for case in cases)
    errors = rows.assign(raw=(rows["raw_estimate"] - rows["truth"]) ** 2).groupby("metric")[["error", "raw"]].mean()
    assert (errors["error"] < errors["raw"]).all()


@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_the_unit_of_cost_scales_the_estimates_and_nothing_else(factor):
    rows = datasets.ads(1, units=4000, effects="sparse").rows
    scaled = estimate_effects(rows.assign(cost=rows["cost"] * factor)).effects
    in_money = ["estimate", "std_error", "ci_lower", "ci_upper", "raw_estimate", "control_value"]
    scaled.loc[scaled["metric"] == "cpc", in_money] /= factor
    assert_same_effects(scaled, estimate_effects(rows).effects)


@pytest.mark.parametrize("method", ["auto", "adaptive"])
def test_every_row_has_a_coherent_interval(traffic, method):
    effects = estimate_effects(traffic, method=method).effects
    assert set(effects["status"]) == {"ok", "sparse", "no_data"}
    assert np.isfinite(effects[["estimate", *UNCERTAINTY]]).all(axis=None)
    assert effects.eval("ci_lower < estimate < ci_upper and 0 <= prob_positive <= 1 and std_error > 0").all()
    assert effects.eval(
        "(ci_lower > 0) <= (prob_positive >= 0.975) and (ci_lower < 0) <= (prob_positive <= 0.975)"
    ).all()


def test_prob_positive_is_calibrated():
    case = datasets.ads(3, units=10_000, large=True)
    rows = accuracy.scored(case, estimate_effects(case.rows).effects)
    bands = rows.assign(positive=rows["truth"] > 0).groupby(pd.cut(rows["prob_positive"], 5), observed=True)
    np.testing.assert_allclose(bands["positive"].mean(), bands["prob_positive"].mean(), atol=0.03)


def test_buckets_with_clicks_in_one_arm_only_are_used():
    rows = datasets.ads(0, units=1000, large=True).rows
    cells = {"bucket": [0, 1, 2, 3], "arm": ["control"] * 2 + ["treatment"] * 2, "impressions": 10**6, "clicks": 10**5}
    extra = pd.DataFrame(cells | {"advertiser_id": -1, "cost": [1e5, 1e5, 1.1e5, 1.1e5]})
    unit = estimate_effects(pd.concat([rows, extra])).effects.iloc[0]
    assert (unit["status"], unit["n_replicates"]) == ("sparse", 0)
    assert unit["estimate"] == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize("shift", [-20, -4])
def test_negative_and_centred_metrics_are_denoised_as_well(shift):
    case = datasets.unequal_noise(0, buckets=4, log_sd=0.5, units=3000)
    rows = case.rows.assign(total=case.rows["total"] + shift * case.rows["n"])
    errors = [
        accuracy.scored(case, estimate_effects(rows, method=m, **case.settings).effects)["error"].mean()
        for m in ("adaptive", "normal-eb")
    ]
    assert errors[0] < 1.02 * errors[1]


def test_noise_that_both_arms_share_is_not_counted():
    case = datasets.unequal_noise(0, buckets=6, log_sd=0.0, units=3000)
    shock = np.random.default_rng(1).normal(0, 1000, 3000 * 6).repeat(2)
    result = estimate_effects(case.rows.assign(total=case.rows["total"] + shock), **case.settings)
    assert accuracy.covered(accuracy.scored(case, result.effects), 0.95).mean() == pytest.approx(0.95, abs=0.02)


def test_a_few_wild_tiny_units_do_not_sway_the_rest():
    case = datasets.ads(2, units=8000)
    tiny = case.rows.groupby("advertiser_id")["clicks"].transform("sum").between(6, 12)
    wild = case.rows[tiny & (case.rows["clicks"] > 0)].drop_duplicates("advertiser_id").head(4)
    spoilt = case.rows.copy()
    spoilt.loc[wild.index, "cost"] *= 1000

    def error(rows):
        scored = accuracy.scored(case, estimate_effects(rows, metrics={"cpc": "cost/clicks"}).effects)
        return scored[~scored["advertiser_id"].isin(wild["advertiser_id"])]["error"].mean()

    assert error(spoilt) < 1.1 * error(case.rows)


def test_the_reported_gain_is_the_real_one_for_one_bucket_fewer_and_its_error_is_not_understated():
    draws = (paper.homoskedastic("normal", "normal", 1.0, units=3000, seed=seed) for seed in range(20))
    gains = pd.concat(finding(estimate_means(draw.z), "gain_over_aggregate") for draw in draws)
    assert gains["value"].mean() == pytest.approx((4 / 9) / (1 + 4 / 9), abs=0.015)
    assert gains["value"].std() < gains["std_error"].mean() < 0.025


@pytest.mark.parametrize("seed", range(3))
def test_the_reported_gain_stays_below_all_of_the_error_when_clicks_ignore_impressions(traffic, seed):
    rng = np.random.default_rng(seed)
    rows = traffic.assign(clicks=rng.poisson(20, len(traffic)), impressions=rng.integers(30, 5000, len(traffic)))
    result = estimate_effects(rows, metrics={"ctr": "clicks/impressions"})
    assert finding(result, "gain_over_aggregate")["value"].item() < 1
    assert (finding(result, "held_out_error")["value"] > 0).all()


@pytest.mark.parametrize("seed", [7005, 7010])
def test_aurorals_fitting_error_is_not_magnified(seed):
    # In these draws Auroral fits its own noise less than usual, which an unbounded weight on it would exploit.
    draw = paper.homoskedastic("three-point", "normal", 2.0, seed=seed)
    assert mse(draw, "auto") < 1.01 * mse(draw, "adaptive")


def test_rectangular_noise_under_a_wide_prior_shifts_no_estimates():
    for seed in range(16):
        draw = paper.homoskedastic("normal", "rectangular", 4.0, seed=seed)
        errors = estimate_means(draw.z).estimates - draw.truth
        assert abs(errors.mean()) < 0.06 * errors.std()


@pytest.mark.parametrize("replicates", [4, 10, 20])
@pytest.mark.parametrize("noise", ["normal", "rectangular"])
def test_intervals_hold_where_the_mean_is_linked_to_the_variance(noise, replicates):
    draws = [paper.heteroskedastic("linked", noise, 3.0, replicates=replicates, seed=seed) for seed in range(3)]
    found = [estimate_means(draw.z) for draw in draws]
    assert np.mean([(f.ci_lower < d.truth) & (d.truth < f.ci_upper) for f, d in zip(found, draws, strict=True)]) > 0.91


def test_auto_keeps_up_with_auroral_when_units_far_outnumber_those_it_scores():
    draw = paper.pareto(5, units=30_000, replicates=50, seed=3)
    # 2,000 units are scored. An Auroral fitted on those alone has several times the error.
    assert mse(draw, "auto", options={"max_rows": 100_000}) < 1.5 * mse(draw, "auroral-pooled")


@pytest.mark.parametrize("buckets", [4, 10])
def test_intervals_hold_where_the_mean_noise_says_little_of_the_quiet_units(buckets):
    case = datasets.unequal_noise(0, buckets, log_sd=1.2, units=4000)
    rows = accuracy.scored(case, estimate_effects(case.rows, **case.settings).effects)
    assert accuracy.covered(rows, 0.95).mean() > 0.93
