"""A run's figures agree with each other, since one posterior sees all of its evidence."""

import numpy as np
import pandas as pd
import pytest

from aurora_spark import estimate_effects
from aurora_spark.methods.adaptive import method
from aurora_spark.simulate.users import UserTraffic
from benchmarks import accuracy, datasets, shared_noise
from tests.support import finding

RATIO = {"m": "top/n"}


def whole(result, diagnostic, subject=None):
    return finding(result, diagnostic, subject).query("segment_column.isna()").iloc[0]


def clicks(lifts, seed=0, size=6.0, buckets=4):
    rng, (unit, bucket, arm) = np.random.default_rng(seed), np.indices((len(lifts), buckets, 2)).reshape(3, -1)
    n = rng.poisson(rng.lognormal(size, 1, len(lifts))[unit])
    top = rng.binomial(n, 0.03 * (1 + arm * lifts[unit]))
    return pd.DataFrame({"advertiser_id": unit, "bucket": bucket, "arm": arm, "top": top, "n": n})


def right_calls(result, lifts):
    sides = result.effects["verdict"].map({"up": 1, "down": -1})
    return int((sides * lifts[result.effects["advertiser_id"]] > 0.01).sum())


@pytest.mark.parametrize("n_kinds", [2, 50])
def test_naming_the_column_that_explains_an_effect_gains_calls(n_kinds):
    kind = np.arange(1500) % n_kinds
    lifts = np.where(kind % 2, 0.1, -0.1)
    rows = clicks(lifts).assign(kind=lambda rows: kind[rows["advertiser_id"]].astype(str))
    plain, told = (estimate_effects(rows, metrics=RATIO, explain=given) for given in (None, "kind"))
    assert whole(told, "prob_no_effect")["value"] < 0.001
    assert right_calls(told, lifts) > max(2 * right_calls(plain, lifts), 500)
    medians = finding(told, "lift_quantile", "0.5").query("segment_column == 'kind'")
    assert (medians["value"] * (medians["segment_value"].astype(int) % 2 * 2 - 1)).mean() > 0.05


@pytest.mark.parametrize("n_kinds", [2, 30])
def test_what_a_column_explains_is_not_put_down_to_noise_that_units_share(visits, n_kinds):
    lifts = np.where(np.arange(1000) % n_kinds % 2, 0.12, -0.12)
    arm, unit = np.random.default_rng(0).integers(2, size=6000)[visits["user_id"]], visits["advertiser_id"]
    rows = visits.assign(arm=arm, cost=visits["cost"] * (1 + arm * lifts[unit]), kind=(unit % n_kinds).astype(str))
    settings = {"user": "user_id", "metrics": {"cpc": "cost/clicks"}}
    plain, told = (estimate_effects(rows, covariates=given, **settings) for given in (None, "kind"))
    assert right_calls(told, lifts) > 2 * right_calls(plain, lifts) > 0


def test_covariates_of_pure_noise_cost_little():
    rng = np.random.default_rng(1)
    lifts, noise = rng.normal(0.02, 0.1, 2000), pd.DataFrame(rng.normal(size=(2000, 5)), columns=[*"abcde"])
    rows = clicks(lifts).join(noise, on="advertiser_id")
    plain, told = (estimate_effects(rows, metrics=RATIO, covariates=given).effects for given in (None, [*noise]))
    assert ((told["lift"] - lifts) ** 2).mean() < 1.03 * ((plain["lift"] - lifts) ** 2).mean()


def test_a_unit_far_out_keeps_its_interval_though_no_other_moved():
    rows = clicks(np.zeros(1000))
    giant = rows["advertiser_id"] == 0
    rows.loc[giant, ["top", "n"]] = np.column_stack([[3050, 4200, 2950, 4120, 3010, 4260, 2990, 4220], [10**5] * 8])
    result = estimate_effects(rows, metrics=RATIO)
    row = result.effects.iloc[0]
    assert (row["verdict"], row["prob_beyond"] > 0.99) == ("up", True) and 0.3 < row["lift_lower"] < 0.4
    assert (result.effects["verdict"][1:] != "up").all()


@pytest.fixture(scope="module")
def visits():
    return UserTraffic(1000, effects="none", users=6000).events()[0].to_pandas()


@pytest.mark.parametrize(("formula", "lift"), [("cost", 0.3), ("cost", -0.25), ("cost/clicks", 0.1)])
def test_the_units_add_up_to_a_clear_overall_effect_and_the_median_agrees(visits, formula, lift):
    n_clear = 0
    for rng in map(np.random.default_rng, range(4)):
        arm = rng.integers(2, size=visits["user_id"].max() + 1)[visits["user_id"]]
        rows = visits.assign(arm=arm, cost=visits["cost"] * (1 + lift * arm))
        result = estimate_effects(rows, user="user_id", metrics={"m": formula})
        if finding(result, "clear_change").empty:
            continue
        effects, overall, n_clear = result.effects, whole(result, "overall_effect"), n_clear + 1
        total = effects["estimate"].sum()
        if "/" in formula:
            total = np.average(effects["estimate"], weights=effects["unit_size"])
        assert overall["ci_lower"] < total < overall["ci_upper"] and total / overall["value"] > 0.6
        assert whole(result, "lift_quantile", "0.5")["value"] / lift > 0.3
        assert whole(result, "share_of_units", "up" if lift > 0 else "down")["value"] > 0.5
    assert n_clear >= 2


def test_the_units_add_up_where_the_prior_is_learnt_from_a_sample(monkeypatch):
    monkeypatch.setattr(method, "SAMPLE_UNITS", 200)
    for seed in range(3):
        result = estimate_effects(clicks(np.full(8000, 0.1), seed, size=4), metrics={"m": "top"})
        overall = whole(result, "overall_effect")
        assert abs(result.effects["estimate"].sum() - overall["value"]) < 1.001 * overall["std_error"]


def test_a_shift_of_volume_is_not_made_an_effect_of_the_units():
    rows = clicks(np.zeros(1000))
    dear = rows["advertiser_id"] % 2
    rows["n"] *= 1 + dear * rows["arm"]
    rows["top"] = np.random.default_rng(1).binomial(rows["n"], 0.03 * (1 + 2 * dear))
    result = estimate_effects(rows, metrics=RATIO)
    assert whole(result, "clear_change")["value"] > 0.1
    assert result.effects["lift"].abs().mean() < 0.002 and not result.effects["verdict"].isin(["up", "down"]).any()


def test_calls_that_follow_a_common_lift_are_one_finding():
    lifts = np.where(np.arange(1000) < 30, 1.0, 0.1)
    result = estimate_effects(clicks(lifts), metrics=RATIO)
    own = whole(result, "calls_on_own_evidence")["value"]
    assert 15 <= own <= 60 and right_calls(result, lifts) > 500
    assert f"Own evidence sets {own:.0f} of the " in (lead := result.summary()["lead"][0])
    assert "they are one finding" in lead
    assert result.effects.query("verdict == 'up'")["prob_beyond"].min() >= 0.75


def test_where_all_levels_are_alike_the_level_is_not_taken_to_explain_the_effect():
    lifts = np.where(np.arange(1000) < 100, 0.5, 0.0)
    results = [estimate_effects(clicks(lifts, seed), metrics=RATIO) for seed in range(3)]
    n_calls = sum(result.effects["verdict"].isin(["up", "down"]).sum() for result in results)
    assert sum(right_calls(result, lifts) for result in results) > 0.85 * n_calls > 80


def test_more_buckets_make_no_more_calls_wrong_on_real_orders(retail_path):
    right = calls = 0
    for seed in range(4):
        case = shared_noise.dealt(lambda: shared_noise.retail_orders(retail_path), seed, buckets=120)
        units = estimate_effects(case.rows, **case.settings).effects.merge(case.truth)
        sides = units["verdict"].map({"up": 1, "down": -1})
        right, calls = right + (sides * units["truth_lift"] > 0.01).sum(), calls + sides.count()
    assert right > 0.88 * calls > 400


def test_one_heavy_user_in_a_small_arm_is_no_effect():
    rng, (unit, bucket, arm) = np.random.default_rng(0), np.indices((3000, 10, 2)).reshape(3, -1)
    n = rng.poisson(np.where(arm, 1.5, 12)).astype(float)
    rows = pd.DataFrame({"advertiser_id": unit, "bucket": bucket, "arm": arm, "top": rng.gamma(n), "n": n})
    rows.loc[1, ["top", "n"]] = 30, 70
    assert estimate_effects(rows, metrics=RATIO).effects["verdict"][0] == "unclear"


@pytest.mark.parametrize("bend", ["arch", "wave"])
def test_an_effect_that_bends_with_the_level_beats_the_raw_one_in_each_fifth(bend):
    case = datasets.log_scale(0, bend, shared=0.02, units=4000)
    units = accuracy.scored(case, estimate_effects(case.rows, **case.settings).effects)
    assert accuracy.over_raw_by_level(units).max() < 0.8
