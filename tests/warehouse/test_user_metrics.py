"""Caps, windows and counts of users, against pandas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aurora_spark import DataError, SettingsError, aa_test, estimate_effects
from tests.support import assert_same_effects, assert_same_small_tables
from tests.warehouse import literal
from tests.warehouse.literal import END, Spec
from tests.warehouse.support import DAY, START, joined, run, said

EVENTS, USERS = literal.warehouse(0)
STEADY = USERS.query("experiment == 'steady'")
CONVERTERS = Spec("any clicks")
ALL_KINDS = {
    "metrics": {
        "plain": "clicks/count(*)",
        "capped": "cost/clicks",
        "early": "count(*)/count(users)",
        "converters": "count_users_if(clicks > 0)/count(users)",
    },
    "caps": {"capped": "p95"},
    "windows": {"early": 3},
    "dimensions": ["country", "device"],
}
SPECS = st.builds(
    Spec,
    st.sampled_from(["cost", "clicks", "rows", "any clicks", "any cost"]),
    st.sampled_from(["users", "users", None, "clicks", "rows", "any clicks"]),
    st.sampled_from([None, 2.5, 8.0, "p90", "p99.9"]),
    st.sampled_from([None, 0.5, 3, 7]),
).filter(lambda spec: not (spec.cap and spec.top.startswith("any")) and spec.top != spec.bottom)


def overall(result, diagnostic="overall_lift", **scope):
    return said(result, diagnostic, None, **scope)["value"].item()


def by_value(result, column, experiment):
    rows = result.diagnostics.query("diagnostic == 'overall_lift' and segment_column == @column")
    return rows[rows["experiment"] == experiment].set_index("segment_value")["value"]


def assert_as_pandas(result, events, users, spec, experiment, arm="treatment", end=END):
    users = users[users["experiment"] == experiment]
    whole = literal.levels(events, users, spec, end=end)
    assert overall(result, experiment=experiment, arm=arm) == pytest.approx(literal.lift(whole, arm), abs=1e-9)
    by_unit = literal.levels(events, users, spec, ["advertiser_id"], end)
    rows = result.effects.query("experiment == @experiment and arm == @arm").set_index("advertiser_id")
    # A total stands for the users whose windows are over, whose number is estimated from their weights.
    tolerance = 0.1 if spec.bottom is None and spec.window else 1e-9
    for found, expected in (("control_value", by_unit["control"]), ("raw_estimate", by_unit[arm] - by_unit["control"])):
        expected = expected.replace([np.inf, -np.inf], np.nan)
        np.testing.assert_allclose(rows[found][expected.index], expected, rtol=tolerance, atol=1e-9)


@given(SPECS, st.integers(0, 5))
def test_every_kind_of_metric_is_that_of_pandas_by_unit_by_value_and_overall(spec, seed):
    events, users = literal.warehouse(seed)
    result = run(events, users, dimensions=["device", "country"], **spec.settings)
    for experiment, own in users.groupby("experiment"):
        assert_as_pandas(result, events, users, spec, experiment)
        for column in ("device", "country"):
            expected = literal.lift(literal.levels(events.fillna({"device": ""}), own, spec, [column]))
            found = by_value(result, column, experiment).rename(lambda value: value or "")
            expected = expected[np.isfinite(expected)]
            np.testing.assert_allclose(found[expected.index], expected, atol=1e-9)


@settings(max_examples=20)
@given(SPECS.filter(lambda spec: not isinstance(spec.cap, str) and spec.bottom and spec.window != 7))
def test_an_arm_that_ends_is_compared_with_the_control_as_that_stood_then(spec):
    events, users = literal.warehouse(1, 900, ("control", "treatment", "short"))
    end = START + 6 * DAY
    users = users[(users["arm"] != "short") | (users["exposed_at"] < end)]
    ends = pd.DataFrame({"experiment": "steady", "arm": ["short"], "end": [end]})
    result = run(events, users, experiments=ends, **spec.settings)
    assert_as_pandas(result, events, users, spec, "steady", "short", end)
    assert_as_pandas(result, events, users, spec, "steady")


@pytest.mark.parametrize("has_times", [False, True])
def test_a_log_that_carries_its_arms_has_them_too(has_times):
    log = joined(EVENTS, STEADY).drop(columns="exposed_at")
    spec, keywords = Spec("cost", "any clicks", 5.0, 2 if has_times else None), {"time": "ts"} if has_times else {}
    result = estimate_effects(log, user="user_id", dimensions="country", **spec.settings, **keywords)
    firsts = log.groupby("user_id")["ts"].transform("min")
    rows = log[(log["ts"] < firsts + 2 * DAY) & (firsts + 2 * DAY <= END)] if has_times else log
    by_user = rows.groupby(["arm", "user_id"])[["cost", "clicks"]].sum()
    levels = by_user["cost"].clip(upper=5).groupby("arm").sum() / (by_user["clicks"] > 0).groupby("arm").sum()
    assert overall(result) == pytest.approx(literal.lift(levels))


def test_the_results_do_not_depend_on_how_the_events_are_split(monkeypatch):
    given = ALL_KINDS | {"before_days": 3, "run_id": "a"}
    expected = run(EVENTS, USERS, **given)
    for name, size in {"SORTED_BYTES": 1, "SUMMED_EVENTS": 300, "CHUNK_ROWS": 99}.items():
        monkeypatch.setattr(f"aurora_spark.engines.local.by_user.{name}", size)
    monkeypatch.setattr("aurora_spark.engines.local.packed.CHUNK_ROWS", 2000)
    found = run(EVENTS.sample(frac=1, random_state=0), USERS[::-1], **given)
    assert_same_effects(found.effects, expected.effects)
    assert_same_small_tables(found.diagnostics, expected.diagnostics)


def test_a_metric_is_the_same_beside_any_others():
    together = run(EVENTS, USERS, **ALL_KINDS).effects
    for name, formula in ALL_KINDS["metrics"].items():
        rules = {keyword: ALL_KINDS[keyword] for keyword in ("caps", "windows") if name in ALL_KINDS[keyword]}
        assert_same_effects(
            run(EVENTS, USERS, metrics={name: formula}, **rules).effects, together.query("metric == @name")
        )


def test_the_run_says_what_a_cap_removed_from_each_arm():
    spec = Spec("cost", cap="p95")
    result = run(EVENTS, STEADY, **spec.settings)
    totals = literal.counted(EVENTS, STEADY, Spec("cost"))[1].groupby(["arm", "user_id"])["cost"].sum()
    limit = totals[totals != 0].quantile(0.95)
    assert said(result, "cap", "limit")["value"].item() == pytest.approx(limit)
    removed = 1 - literal.levels(EVENTS, STEADY, spec) / literal.levels(EVENTS, STEADY, Spec("cost"))
    for arm, label in (("control", "control"), ("treated", "treatment")):
        assert said(result, "cap", f"removed_{arm}")["value"].item() == pytest.approx(removed[label])
        assert said(result, "cap", f"users_{arm}")["value"].item() == (totals[label] > limit).sum()
    assert f"removed {removed['control']:.1%} of the control's total" in " ".join(result.summary()["notes"])


def test_a_cap_is_in_the_numerators_own_units_whatever_its_factor_or_its_millionths():
    expected = run(EVENTS, STEADY, **Spec("cost", cap=4.0).settings)
    micros = EVENTS.assign(cost_micros=EVENTS["cost"] * 1e6).drop(columns="cost")
    found = run(micros, STEADY, metrics={"m": "100*cost/count(users)"}, caps="m=4")
    np.testing.assert_allclose(found.effects["raw_estimate"], 100 * expected.effects["raw_estimate"])
    assert said(found, "cap", "limit")["value"].item() == pytest.approx(4)


def test_open_windows_are_counted_and_end_with_the_data_or_the_last_day():
    stray = EVENTS[:1].assign(ts=END + 30 * DAY)
    for events, until, end in ((pd.concat([EVENTS, stray]), None, END), (EVENTS, "2026-03-15", START + 7 * DAY)):
        result = run(events, STEADY, until=until, **Spec("clicks", window=3).settings)
        exposed = STEADY["exposed_at"][STEADY["exposed_at"] < end]
        assert said(result, "window", "open")["value"].item() == (exposed + 3 * DAY > end).sum()
        assert_as_pandas(result, EVENTS, STEADY, Spec("clicks", window=3), "steady", end=end)


def test_a_window_of_days_holds_that_many_daily_rows():
    events, users = EVENTS.assign(ts=EVENTS["ts"].dt.date), STEADY.assign(exposed_at=STEADY["exposed_at"].dt.floor("D"))
    spec = Spec("clicks", window=2)
    assert_as_pandas(run(events, users, **spec.settings), EVENTS, users, spec, "steady")


def test_a_metric_whose_windows_are_all_open_has_no_figures_and_spares_the_others():
    metrics = {"m": "clicks/count(users)", "other": "clicks/count(users)"}
    result = run(
        EVENTS, STEADY, metrics=metrics, windows={"m": 30}, guardrails={"m": -0.9}, method="auto", dimensions="country"
    )
    assert result.effects.query("metric == 'm'")["estimate"].isna().all()
    assert said(result, "overall_lift", None)["metric"].tolist() == ["other"]
    assert "has had that long yet" in said(result, "window", "open")["message"].item()
    assert (len(said(result, "guardrail", "unclear")), result.warnings) == (1, [])
    assert "m has no figures yet" in result.summary()["lead"][0]


def test_converters_get_no_sum_of_units_and_no_trend():
    events, users = literal.warehouse(2, 4000)
    is_treated = events["user_id"].isin(users.query("experiment == 'steady' and arm != 'control'")["user_id"])
    events = events.assign(
        clicks=events["clicks"] * (~is_treated | (events.index % 2 == 0)), kind=events["advertiser_id"] % 2
    )
    metrics = {"m": "count_users_if(clicks > 0)/count(users)", "sum": "clicks/count(*)"}
    result = run(events, users.query("experiment == 'steady'"), metrics=metrics, method="auto", segments="kind")
    rows = result.diagnostics.assign(is_part=result.diagnostics["segment_column"].notna())
    has = {name: set(zip(own["diagnostic"], own["is_part"], strict=True)) for name, own in rows.groupby("metric")}
    sums = {
        ("overall_lift", True),
        *((name, False) for name in ("lift_from_rate", "lift_from_mix", "called_effect", "trend")),
    }
    assert (sums <= has["sum"], sums & has["m"]) == (True, set())
    assert {("clear_change", False), ("lift_quantile", True), ("converters", False)} <= has["m"]
    effects = result.effects.query("metric == 'm'")
    assert effects["contribution"].isna().all()
    # Half the clicks are gone, which costs each advertiser far more of its converters than it does the whole.
    assert effects["lift"].max() < -0.3 < overall(result, metric="m") < -0.05
    assert effects["estimate"].sum() == pytest.approx(effects["raw_estimate"].sum(), rel=0.1)


@pytest.mark.parametrize("spec", [CONVERTERS, Spec("cost", cap="p99"), Spec("clicks", window=4)])
def test_an_earlier_period_narrows_each_kind_alike_from_either_table(spec):
    events, users = literal.warehouse(3, 5000)
    users = users.query("experiment == 'steady'")
    given = spec.settings | {"dimensions": "country", "method": "auto"}
    plain, adjusted = run(events, users, **given), run(events, users, before_days=30, **given)
    from_own_table = run(events, users, before=events, **given)
    widths = [said(one, "overall_lift", None).eval("ci_upper - ci_lower").item() for one in (plain, adjusted)]
    assert widths[1] < 0.99 * widths[0]
    assert_same_effects(adjusted.effects, from_own_table.effects)
    pd.testing.assert_series_equal(
        by_value(adjusted, "country", "steady"), by_value(from_own_table, "country", "steady")
    )


def test_each_kind_has_guardrails_sequential_intervals_and_aa_tests():
    given = ALL_KINDS | {"guardrails": dict.fromkeys(ALL_KINDS["metrics"], -0.9)}
    single, sequential = (run(EVENTS, STEADY, sequential=own, **given) for own in (False, True))
    assert len(said(sequential, "guardrail", "passed")) == 4
    lower = [one.diagnostics.query("diagnostic == 'overall_lift'")["ci_lower"].dropna() for one in (single, sequential)]
    assert (lower[1].to_numpy() <= lower[0].to_numpy()).all()
    assert (
        said(sequential, "overall_lift", None)["ci_lower"].to_numpy()
        < said(single, "overall_lift", None)["ci_lower"].to_numpy()
    ).all()
    calls = aa_test(
        EVENTS, assignments=STEADY, user="user_id", time="ts", exposed_at="exposed_at", splits=3, **ALL_KINDS
    )
    assert (calls["splits"].tolist(), calls["called_share"].max() < 0.2) == ([3] * 4, True)


@pytest.mark.parametrize("formula", ["cost/count(users)", "1000*cost/count(*)"])
def test_a_user_who_carries_the_variance_is_noticed_and_the_cap_given_helps(formula):
    events, users = literal.warehouse(4, 4000)
    users = users.query("experiment == 'steady'")
    assert said(run(events, users, metrics={"m": formula}), "heavy_user", "share").empty
    whale = events[:1].assign(user_id=users["user_id"].iloc[0], cost=3000.0)
    result = run(events := pd.concat([events, whale]), users, metrics={"m": formula})
    note, cap = said(result, "heavy_user", "share"), said(result, "heavy_user", "cap")["value"].item()
    capped = run(events, users, metrics={"m": formula}, caps={"m": cap})
    before, after = (said(one, "overall_effect", None)["std_error"].item() for one in (result, capped))
    assert (note["value"].item() > 0.9, note["warning"].item()) == (True, False)
    promised = float(note["message"].item().rpartition("by about ")[2].partition("%")[0]) / 100
    assert 1 - after / before == pytest.approx(promised, abs=0.05)
    assert said(capped, "heavy_user", "share").empty


def test_no_cap_is_proposed_for_a_user_whose_weight_is_in_the_denominator():
    events, users = literal.warehouse(4, 4000)
    users = users.query("experiment == 'steady'")
    bot = events[:1].assign(user_id=users["user_id"].iloc[0], cost=0.0, clicks=2000)
    result = run(pd.concat([events, bot]), users, metrics={"m": "cost/clicks"})
    assert "A cap would not help" in said(result, "heavy_user", "share")["message"].item()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        *(({"caps": {"m": cap}}, "must be a positive number") for cap in ("many", 0, -1, "nan", "inf", True, None)),
        *(({"caps": {"m": cap}}, "or a percentile from p50") for cap in ("p100", "p0.999", "99%", "p")),
        *(({"windows": {"m": days}}, "days above 0") for days in (0, -7, "week", 20260601, "nan")),
        ({"caps": {"other": 5}}, "`caps=` names 'other'"),
        ({"windows": {"other": 5}}, "`windows=` names 'other'"),
        ({"windows": {"m": 5}, "exposed_at": None}, "Name its column with `exposed_at=`"),
        ({"windows": {"m": 5}, "exposed_at": None, "time": None}, "`windows=` needs each row's time"),
        ({"caps": {"m": 5}, **CONVERTERS.settings}, "needs no cap"),
        *(
            ({"metrics": {"m": text}}, "Percentiles are not supported")
            for text in (
                "median(cost)",
                "percentile(cost, 0.9)",
                "P95(cost)",
                "sum(approx_percentile(cost, 0.5))/clicks",
            )
        ),
    ],
)
def test_what_cannot_be_meant_is_refused_before_any_row_is_read(given, message):
    with pytest.raises(SettingsError, match=message):
        run(EVENTS.assign(ts="no time"), STEADY, **Spec("cost").settings | given)


def test_rows_of_buckets_have_no_users_to_cap_or_count(traffic):
    for keywords in ({"caps": {"cpc": 5}}, {"metrics": {"m": "count_users_if(clicks > 0)"}}, {"dimensions": "day"}):
        with pytest.raises(SettingsError, match="Name their column with `user=`"):
            estimate_effects(traffic, **keywords)


def test_a_column_may_be_called_a_median_and_a_capped_denominator_is_still_checked():
    result = run(EVENTS.rename(columns={"clicks": "median(x)"}), STEADY, metrics={"m": "median(x)/count(users)"})
    assert_as_pandas(result, EVENTS, STEADY, Spec("clicks"), "steady")
    with pytest.raises(DataError, match="negative one in a denominator"):
        run(EVENTS, STEADY, **Spec("clicks", "cost", cap=3.0).settings)
