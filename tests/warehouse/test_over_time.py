"""The lift by day and by days since exposure, the trend, and the days needed."""

import json

import numpy as np
import pandas as pd
import pytest

from aurora_spark import SettingsError, estimate_effects
from tests.support import page_text
from tests.warehouse.support import START, joined, run, said

RATIO = {"unit": "unit", "time": "time", "metrics": {"ctr": "clicks/views", "clicks": "clicks"}, "method": "aggregate"}


def visits(lift=lambda age: 0, days=10, habit_sd=0.0, returning=True, seed=0, users=3000):
    """A log in which every user comes each day from the first or the second on, or else comes once."""
    rng = np.random.default_rng(seed)
    user, day = np.indices((users, days)).reshape(2, -1)
    age = day - user % 2
    if not returning:
        user, age = np.arange(len(user)), 0 * age
    arm, habit = rng.integers(2, size=len(user))[user], rng.lognormal(0, habit_sd, len(user))[user]
    clicks = rng.poisson(2 * habit * (1 + arm * lift(age)))
    columns = {"user": user, "arm": arm, "unit": rng.integers(20, size=len(user)), "views": 20, "clicks": clicks}
    return pd.DataFrame(columns | {"time": START + pd.to_timedelta(day + 0.5, "D")})[age >= 0]


def curve(result, column, metric, **scope):
    rows = result.diagnostics.query("diagnostic == 'overall_lift' and segment_column == @column and metric == @metric")
    for name, value in scope.items():
        rows = rows[rows[name] == value]
    return rows.set_index("segment_value")


def wait(result, subject="overall"):
    return said(result, "days_needed", subject, metric="ctr")["value"].item()


@pytest.mark.parametrize("zone", ["UTC", "America/Los_Angeles"])
def test_the_curves_are_post_stratified_lifts_on_the_zones_days(events, assignments, zone):
    own = assignments.query("experiment == 'auction'")
    result = run(events, own, time_zone=zone)
    own = own.assign(cohort=own["exposed_at"].dt.tz_convert(zone).dt.tz_localize(None).dt.normalize())
    sizes = [own.groupby(keys)["user_id"].transform("size") for keys in (["cohort"], ["cohort", "arm"])]
    rows = joined(events, own.assign(weight=sizes[0] / sizes[1])).query("event_type == 'click'")
    day = rows["ts"].dt.tz_convert(zone).dt.tz_localize(None).dt.normalize()
    steps = {"day": day.dt.strftime("%Y-%m-%d"), "days_since_exposure": (day - rows["cohort"]).dt.days.astype(str)}
    for column, step in steps.items():
        sums = rows.assign(cost=rows["cost"] * rows["weight"]).groupby(["arm", step])[["cost", "weight"]].sum()
        for metric, level in {"spend": sums["cost"], "cpc": sums["cost"] / sums["weight"]}.items():
            expected = (level["treatment"] / level["control"] - 1).dropna()
            assert len(expected) >= 14
            np.testing.assert_allclose(curve(result, column, metric)["value"][expected.index], expected, atol=1e-12)


@pytest.mark.parametrize("sequential", [False, True])
def test_one_days_point_is_the_overall_lift_of_that_day(events, assignments, sequential):
    result = run(events, assignments, until="2026-03-09", sequential=sequential)
    for metric in ("cpc", "spend"):
        whole = said(result, "overall_lift", None, metric=metric, experiment="auction")[
            ["value", "ci_lower", "ci_upper"]
        ]
        np.testing.assert_allclose(curve(result, "day", metric, experiment="auction")[whole.columns], whole)
    assert said(result, "trend", None).empty


@pytest.mark.parametrize(
    "lift, direction, words",
    [
        (lambda age: 0.3 * 0.5**age, "fading", "The rise is fading"),
        (lambda age: -0.3 * 0.5**age, "fading", "The fall is fading"),
        (lambda age: 0.03 * age, "growing", "The rise is growing"),
        (lambda age: -0.03 * age, "growing", "The fall is deepening"),
        (lambda age: 0.2, None, "The"),
        # The lift changes, but there is no clear one to fade.
        (lambda age: np.where(age < 3, 0.13, -0.06), None, "The"),
    ],
)
def test_the_lead_says_when_an_effect_is_fading_or_growing(lift, direction, words):
    metrics = {"ctr": "clicks/views", "clicks": "clicks/count(users)"}
    result = estimate_effects(visits(lift), user="user", **RATIO | {"metrics": metrics})
    summary, trend = result.summary(), said(result, "trend", None, metric="ctr").iloc[0]
    early, late = np.mean(lift(np.arange(3))), np.mean(lift(np.r_[3:10, 3:9]))
    assert trend["value"] == pytest.approx(late - early, abs=0.05)
    assert [one["direction"] for one in summary["answers"]] == [direction] * 2
    assert (f". {words}" in summary["lead"][0]) == bool(direction)


def test_a_lead_about_many_experiments_names_the_one_that_fades_and_the_report_draws_it(tmp_path):
    logs = {"new": visits(lambda age: 0.3 * 0.5**age)} | {f"old {n}": visits(seed=n, users=300) for n in range(3)}
    log = pd.concat([rows.assign(test=name) for name, rows in logs.items()])
    result = estimate_effects(log.query("test != 'new' or unit < 15"), user="user", by="test", **RATIO)
    assert "The rise is fading in new." in result.summary()["lead"][0]
    result.report(tmp_path / "report.html")
    page = page_text(tmp_path / "report.html")
    assert page.count('"Lift by day"') == page.count('"Lift by days since exposure"') == 8
    assert page.index("In test=new") < page.index("In test=old") and "By day" not in page


@pytest.mark.parametrize("owned", [False, True])
def test_rows_of_buckets_get_a_curve_by_day_and_a_trend(owned):
    log = visits(lambda age: 0.3 * 0.5**age).query("user % 2 == 0")
    bucket = "b" + (log["user"] // 2 % 5 + 5 * log["arm"] * owned).astype(str)
    rows = log.groupby(["unit", "arm", "time", bucket.rename("bucket")])[["clicks", "views"]].sum().reset_index()
    result, sums = estimate_effects(rows, **RATIO), rows.groupby(["arm", "time"])[["clicks", "views"]].sum()
    for metric, level in {"clicks": sums["clicks"], "ctr": sums["clicks"] / sums["views"]}.items():
        np.testing.assert_allclose(curve(result, "day", metric)["value"], level[1] / level[0] - 1)
    assert curve(result, "days_since_exposure", "ctr").empty
    assert any("fading: +" in text and "in the first 3 days, and" in text for text in result.summary()["lead"])


def test_independent_days_need_time_in_proportion_to_the_variance():
    # A day has 3,000 clicks in each arm, so after 20 days the interval reaches this far.
    threshold = 1.96 * np.sqrt(2 / 3000 / 20)
    result = estimate_effects(visits(days=4, returning=False), user="user", threshold=threshold, **RATIO)
    assert 16 / 1.4 < wait(result) < 16 * 1.4


def test_returning_users_set_a_floor_that_no_wait_passes():
    # Their habits alone leave an interval of about ±4.4%.
    log = visits(days=4, habit_sd=0.5)
    result = estimate_effects(log, user="user", threshold=0.035, **RATIO)
    assert wait(result) == np.inf
    answer = json.loads(json.dumps(result.summary(), allow_nan=False))["answers"][1]
    assert answer["days_needed"] == {"overall": None}
    assert answer["wait"].startswith("It takes over a year until the overall lift is known to ±3.5%.")
    assert wait(estimate_effects(log, user="user", threshold=0.2, **RATIO)) == 0


def test_the_expected_width_and_the_wait_for_an_open_guardrail_follow_the_variance():
    log, settings = visits(days=4, returning=False), RATIO | {"user": "user", "metrics": {"ctr": "clicks/views"}}
    lift = said(estimate_effects(log, **settings), "overall_lift", None)["value"].item()
    # After 16 days the interval reaches half as far as it does now, which is as far as the limit lies.
    result = estimate_effects(log, guardrails={"ctr": lift + 1.96 * np.sqrt(2 / 3000 / 16)}, **settings)
    assert 12 / 1.4 < wait(result, "guardrail") < 12 * 1.4
    for days in (7, 28):
        width = said(result, "expected_width", str(days))["value"].item()
        assert width == pytest.approx(2 * 1.96 * np.sqrt(2 / 3000 / (4 + days)), rel=0.1)
    assert "until the guardrail is more likely than not to be settled" in result.summary()["answers"][0]["wait"]
    settled = estimate_effects(log, guardrails={"ctr": 0.5}, **settings)
    assert set(settled.summary()["answers"][0]["days_needed"]) <= {"overall"}


def test_forecasts_are_withheld_with_the_reason_where_a_few_users_make_the_noise():
    log = visits(days=4, returning=False)
    log.loc[log.index[[5, 50, 500]], "clicks"] = 900
    result = estimate_effects(log, user="user", threshold=0.05, **RATIO)
    rows = result.diagnostics.query("diagnostic in ('days_needed', 'expected_width') and metric == 'ctr'")
    assert len(rows) == 3 and rows["value"].isna().all() and rows["message"].str.contains("too few users").all()
    summary = json.loads(json.dumps(result.summary(), allow_nan=False))
    assert summary["answers"][1]["days_needed"] == {} and "too few users" not in str(summary["notes"])
    assert summary["answers"][1]["wait"].startswith("There is no telling how long it takes until the overall lift")


def test_no_wait_is_given_while_the_first_weeks_traffic_builds_up():
    log = visits(days=4, returning=False)
    rising = log[log["user"] // 4 % 4 <= log["user"] % 4]
    found = said(estimate_effects(rising, user="user", **RATIO), "days_needed", "overall", metric="ctr").iloc[0]
    assert np.isnan(found["value"]) and "still building up" in found["message"]


def test_a_segment_cannot_take_the_name_of_a_curve():
    log = visits(users=100).assign(day=lambda rows: rows["unit"] % 2)
    with pytest.raises(SettingsError, match="always given by 'day'"):
        estimate_effects(log, user="user", segments="day", **RATIO)
