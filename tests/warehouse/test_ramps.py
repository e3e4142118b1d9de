from datetime import date

import numpy as np
import pandas as pd
import pytest

from aurora_spark import SettingsError, estimate_effects, user_buckets
from aurora_spark.checks.changing_split import change_points
from aurora_spark.simulate.warehouse import Warehouse
from tests.support import assert_same_effects, page_text
from tests.warehouse.support import METRICS, START, UNTIMED, assert_post_stratified, joined, raw, run, said

PLAN = {
    "layout:control": 90,
    "layout:treatment": 10,
    "layout:control@2026-03-16": 50,
    "layout:treatment@2026-03-16": 50,
}


@pytest.mark.parametrize("seed", [0, 1])
def test_under_a_ramp_intervals_hold_and_an_unmoved_metric_gets_no_calls(seed):
    tables = {name: rows.to_pandas() for name, rows in Warehouse(500, 40_000, 2, seed).tables().items()}
    result = run(tables["events"], tables["assignments"].query("experiment == 'layout'"), method="auto", level=0.99)
    units = result.effects.merge(tables["truth"].rename(columns={"lift": "truth"})).dropna(subset="lift_lower")
    assert units["truth"].between(units["lift_lower"], units["lift_upper"]).groupby(units["metric"]).mean().min() > 0.9
    assert not units.query("metric == 'cpc'")["verdict"].isin(["up", "down"]).any()
    for metric, own in units.groupby("metric"):
        truth = np.average(own["truth"], weights=own["unit_size"])
        lift = said(result, "overall_lift", None, metric=metric).iloc[0]
        assert lift["ci_lower"] <= truth <= lift["ci_upper"]


def test_a_changing_split_is_stated_for_the_ramp_alone(events, assignments):
    found = said(run(events, assignments), "sample_ratio", "changing_split")
    assert (found["experiment"].tolist(), found["warning"].item()) == (["layout"], False)
    assert "from 2026-03-09, then" in found["message"].item()
    assert "from 2026-03-16." in found["message"].item()


def test_every_step_of_a_long_ramp_has_a_row_and_is_on_the_chart(tmp_path):
    treated = np.repeat([100, 200, 350, 500, 700, 850], 1000) > np.tile(np.arange(1000), 6)
    days = pd.date_range("2026-03-02", periods=6)
    rows = pd.DataFrame({"user": np.arange(6000), "ts": days.repeat(1000), "arm": 1 * treated, "visits": 1})
    rows["cost"] = np.random.default_rng(0).gamma(2, size=6000)
    result = estimate_effects(rows, unit="", user="user", time="ts", metrics={"cpv": "cost/visits"})
    changes = result.diagnostics.query("diagnostic == 'split_change'")
    steps = [*days[1:].strftime("%Y-%m-%d")]
    assert dict(zip(changes["subject"], changes["value"], strict=True)) == dict.fromkeys(steps, 1000)
    result.report(tmp_path / "page.html")
    assert f"changed on {', '.join(steps)}." in page_text(tmp_path / "page.html")


def test_changes_are_found_where_they_are_and_seldom_elsewhere():
    rng, likely = np.random.default_rng(0), np.arange(96) % 24 == 0

    def draw(shares):
        treated = rng.binomial(300, shares)
        return change_points(np.column_stack([300 - treated, treated]), likely)

    assert draw(np.repeat([0.05, 0.5, 0.2], [24, 37, 35])) == [24, 61]
    assert sum(bool(draw(np.full(96, 0.02))) for _ in range(500)) <= 1


def test_a_ramp_within_a_day_splits_its_cohort():
    rng, user = np.random.default_rng(0), np.arange(20_000)
    is_early = user < 10_000
    exposed = START + pd.to_timedelta(np.where(is_early, 9, 15), "h")
    arm = np.where(rng.random(len(user)) < np.where(is_early, 0.1, 0.5), "treatment", "control")
    assignments = pd.DataFrame({"user_id": user, "experiment": "a", "arm": arm, "exposed_at": exposed})
    events = pd.DataFrame({"user_id": user, "advertiser_id": 1, "ts": exposed, "cost": np.where(is_early, 9.0, 1.0)})
    result = run(events, assignments, metrics={"spend": "cost/count(users)"})
    assert result.effects[["raw_estimate", "control_value"]].iloc[0].tolist() == pytest.approx([0, 5])


def test_a_cohort_with_one_arm_is_left_out_with_a_note(events, assignments):
    own = assignments.query("experiment == 'auction'")
    is_early = own["exposed_at"] < START + pd.Timedelta(days=1)
    result = run(events, own.assign(arm=own["arm"].mask(is_early, "control")))
    assert_same_effects(result.effects, run(events, own[~is_early]).effects)
    note = said(result, "cohorts", "one_arm").iloc[0]
    assert (note["value"], note["warning"], "'2026-03-09'" in note["message"]) == (is_early.sum(), False, True)


def test_an_arm_that_came_later_is_compared_with_its_own_cohorts(events, assignments):
    own = assignments.query("experiment == 'auction'")
    is_late = own["exposed_at"] >= START + pd.Timedelta(days=2)
    own = own.assign(arm=own["arm"].mask(is_late & (own["user_id"] % 3 == 0), "late"))
    result = run(events, own)
    for arm in ("treatment", "late"):
        assert_post_stratified(result, events, own, "auction", arm)
    note = said(result, "cohorts", "not_shared")
    assert (note["arm"].item(), note["value"].item()) == ("late", (~is_late).sum())


@pytest.mark.parametrize(
    ("shares", "warned"),
    [
        (PLAN, []),
        ({"layout": {"control": 9, "treatment": 1, date(2026, 3, 16): {"control": 1, "treatment": 1}}}, []),
        (PLAN | {"control": 1, "treatment": 1}, []),
        ({key: share for key, share in PLAN.items() if "@" in key}, []),
        ({"control": 1, "treatment": 1}, ["layout"]),
        (PLAN | {"layout:control@2026-03-16": 150}, ["layout"]),
        (PLAN | {"auction:control": 2, "auction:treatment": 1}, ["auction"]),
    ],
)
def test_users_are_tested_against_the_plan_of_their_experiment_and_date(events, assignments, shares, warned):
    result = run(events, assignments, shares=shares)
    assert said(result, "sample_ratio", "treated_share").query("warning")["experiment"].tolist() == warned
    assert len(result.warnings) == len(warned)
    pd.testing.assert_series_equal(raw(result), raw(run(events, assignments)))


def test_slips_in_a_plan_are_pointed_out(events, assignments, traffic):
    (warning,) = run(events, assignments, shares=PLAN | {"lay:control": 1}).warnings
    assert "'lay:control'" in warning
    with pytest.raises(SettingsError, match="no planned share for 'treatment'"):
        run(events, assignments, shares={"layout:control": 1})
    with pytest.raises(SettingsError, match="must be a date"):
        run(events, assignments, shares={"control@2026-02-30": 1})
    with pytest.raises(SettingsError, match="needs users' first exposures"):
        estimate_effects(traffic, shares={"control@2026-03-01": 1, "treatment": 1})


def test_an_arms_own_name_may_look_like_a_group_and_a_date(traffic):
    name = "a:b@2026-01-01"
    rows = traffic.assign(arm=traffic["arm"].replace("treatment", name))
    assert "is not as planned" not in str(
        estimate_effects(rows, method="mean", shares={"control": 1, name: 1}).warnings
    )


def test_a_groups_own_share_serves_rows_of_buckets_too(traffic):
    rows = pd.concat([traffic.assign(g="even"), traffic.assign(g="uneven")])
    plan = {"by": "g", "metrics": {"spend": "cost"}, "method": "aggregate"}
    mixed = estimate_effects(rows, shares={"uneven:control": 3, "uneven:treatment": 1}, **plan).effects
    for name, share in (("even", 1), ("uneven", 3)):
        expected = estimate_effects(rows[rows["g"] == name], shares={"control": share, "treatment": 1}, **plan)
        assert_same_effects(mixed.query("g == @name"), expected.effects)


def test_a_log_with_times_is_corrected_where_its_split_changed_and_nowhere_else(events, assignments):
    log = joined(events, assignments).drop(columns="exposed_at")
    outside = events[:40].assign(experiment="auction", arm="NULL", ts=START)
    settings = UNTIMED | {"metrics": METRICS | {"total": "cost"}}
    result = estimate_effects(pd.concat([log, outside]), time="ts", **settings)
    assert said(result, "input_rows", "no_arm")["value"].item() == 40
    steady = estimate_effects(log, **settings | {"metrics": {"cpc": METRICS["cpc"], "total": "cost"}})
    np.testing.assert_allclose(
        raw(result).loc["auction", :, :, ["cpc", "total"]].sort_index(), raw(steady).loc[["auction"]]
    )
    assert_post_stratified(estimate_effects(log, time="ts", **UNTIMED), events, assignments, "layout")


def test_a_log_may_carry_the_time_of_exposure(events, assignments):
    own = assignments.query("experiment == 'layout'")
    settings = {"time": "ts", "exposed_at": "exposed_at", "before_days": 7}
    result = estimate_effects(events.merge(own), **UNTIMED | settings)
    assert_same_effects(result.effects, run(events, own, **settings).effects)


def test_a_ramp_that_moves_users_between_arms_is_warned_of(events):
    share = np.where(events["ts"] < START, 1, 5)
    log = events.assign(experiment="a", arm=np.where(events["user_id"] % 10 < share, "treatment", "control"))
    assert any(
        "If a ramp or a launch moved users" in warning
        for warning in estimate_effects(log, time="ts", **UNTIMED).warnings
    )


def test_rows_of_buckets_are_warned_of_if_their_split_changed(events, assignments):
    log = joined(events, assignments).assign(day=lambda rows: rows["ts"].dt.date, impressions=1)
    keys = ["experiment", "advertiser_id", "arm", "day", user_buckets(log["user_id"])]
    daily = log.groupby(keys)[["cost", "impressions"]].sum().rename_axis([*keys[:-1], "bucket"]).reset_index()
    settings = {"by": "experiment", "metrics": {"cpm": "cost/impressions"}, "method": "aggregate"}
    found = said(estimate_effects(daily, time="day", **settings), "sample_ratio", "changing_split")
    assert (found["experiment"].tolist(), found["warning"].item()) == (["layout"], True)
    early = estimate_effects(daily, time="day", until="2026-03-15", **settings)
    assert_same_effects(
        early.effects, estimate_effects(daily[daily["day"].astype(str) < "2026-03-16"], **settings).effects
    )
    assert said(early, "sample_ratio", "changing_split").empty


def test_a_rate_near_one_is_still_read_through_its_failures(events, assignments):
    result = run(events, assignments, method="auto", metrics={"m": "count_if(event_type <> 'conversion')/count(*)"})
    assert result.models.query("term == 'sign'")["value"].tolist() == [-1] * 3
    assert said(result, "odd_units", "wrong_sign")["value"].sum() == 0


def test_a_logs_totals_follow_a_plan_that_is_dated_before_its_first_row(events, assignments):
    log = joined(events, assignments.query("experiment == 'layout'")).drop(columns="exposed_at")
    shares = {"control@2026-03-01": 9, "treatment@2026-03-01": 1}
    result = estimate_effects(
        log, time="ts", until="2026-03-15", shares=shares, **UNTIMED | {"metrics": {"n": "count(*)"}}
    )
    assert (abs(said(result, "overall_lift", None)["value"].item()) < 0.2, result.warnings) == (True, [])
