import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from aurora_spark import DataError, SettingsError, aa_test, estimate_effects, evaluate
from tests.support import assert_same_effects
from tests.warehouse.support import METRICS, SETTINGS, START, UNTIMED, assert_post_stratified, joined, raw, run, said


@pytest.fixture(scope="module")
def plain(events, assignments):
    return run(events, assignments)


def test_events_count_from_first_exposure_in_every_experiment_and_within_cohorts(plain, events, assignments):
    for experiment in ("auction", "layout", "placebo_1"):
        assert_post_stratified(plain, events, assignments, experiment)
    assert plain.warnings == []
    assert said(plain, "input_rows", "read")["value"].item() == len(
        events[(events["ts"] >= START) & events["user_id"].isin(assignments["user_id"])]
    )


def test_one_cohort_gives_the_result_of_the_same_rows_joined_by_hand(events, assignments):
    at_once, ratios = (
        assignments.query("experiment == 'auction'").assign(exposed_at=START),
        dict([*METRICS.items()][:2]),
    )
    by_hand = estimate_effects(joined(events, at_once), **UNTIMED | {"method": "auto", "metrics": ratios})
    assert_same_effects(run(events, at_once, method="auto", metrics=ratios).effects, by_hand.effects)


def test_events_before_exposure_change_nothing_and_one_at_that_moment_counts(plain, events, assignments):
    own = assignments.query("experiment == 'auction'")
    exposed = events["user_id"].map(own.set_index("user_id")["exposed_at"])
    spoilt = run(events.assign(cost=events["cost"].mask(events["ts"] < exposed, 1e6)), own)
    assert_same_effects(spoilt.effects, plain.effects.query("experiment == 'auction'"))
    n_counted, n_early = (said(spoilt, "exposure", name)["value"].item() for name in ("events", "events_before"))
    assert (n_counted, n_early) == ((events["ts"] >= exposed).sum(), events["ts"].between(START, exposed, "left").sum())
    assert (events["ts"] == exposed).any()


def test_repeated_assignments_take_the_earliest_whatever_their_spelling(plain, events, assignments):
    again = assignments.iloc[::3]
    again = again.assign(exposed_at=again["exposed_at"] + pd.Timedelta(days=2), arm=" " + again["arm"].str.upper())
    result = run(events, pd.concat([again, assignments, again[::2]]))
    assert_same_effects(result.effects, plain.effects)
    assert result.warnings == []


def test_users_in_two_arms_at_once_are_left_out_of_that_experiment_alone(events, assignments):
    mixed = assignments.query("experiment == 'auction' and arm == 'control'")[:50]
    result = run(events, pd.concat([assignments, mixed.assign(arm="treatment")]))
    assert_same_effects(result.effects, run(events, assignments.drop(mixed.index)).effects)
    (warning,) = result.warnings
    assert warning.startswith("experiment=auction: Of ") and "50 are left out" in warning


@pytest.mark.parametrize("spell", [str, float, "{:07d}".format, " {}.0".format])
def test_ids_match_whatever_their_type(plain, events, assignments, spell):
    result = run(events, assignments.assign(user_id=assignments["user_id"].map(spell)))
    assert_same_effects(result.effects, plain.effects)


def test_a_poor_match_is_a_warning_and_none_is_an_error(events, assignments):
    ids = assignments["user_id"]
    (warning,) = run(events, assignments.assign(user_id=ids.where(ids % 2 == 0, ids + 10**6))).warnings
    assert "The tables match poorly" in warning
    with pytest.raises(DataError, match=r"none is of an assigned user.*'user_id'"):
        run(events, assignments.assign(user_id="u" + ids.astype(str)))


def test_a_small_experiment_or_rare_events_alone_are_no_poor_match(events, assignments):
    assert run(events, assignments.query("user_id % 5 == 0 and experiment == 'auction'")).warnings == []
    rare = run(events, assignments, where="event_type = 'conversion'", metrics={"sales": "count(*)/count(users)"})
    assert (said(rare, "exposure", "users_with_events")["value"].item() < 0.3, rare.warnings) == (True, [])


def test_users_count_whether_or_not_they_have_events(events, assignments):
    own = assignments.query("experiment == 'auction'")
    doubled = pd.concat([own, own.assign(user_id=own["user_id"] + 10**6)])
    totals = {"metrics": {"per_user": "cost/count(users)", "total": "cost"}}
    once, twice = (raw(run(events, users, **totals)).unstack() for users in (own, doubled))
    np.testing.assert_allclose(twice, once * [0.5, 1], atol=1e-12)
    np.testing.assert_allclose(once["total"], once["per_user"] * len(own), atol=1e-9)


def test_a_log_that_carries_its_arms_counts_its_own_users(events, assignments):
    log = joined(events, assignments.query("experiment == 'auction'"))
    sums = (
        log.groupby(["advertiser_id", "arm"])["cost"].sum().unstack().fillna(0)
        / log.groupby("arm")["user_id"].nunique()
    )
    result = estimate_effects(log, user="user_id", metrics={"spend": "cost/count(users)"}, method="aggregate")
    np.testing.assert_allclose(result.effects["raw_estimate"], sums["treatment"] - sums["control"], atol=1e-12)


@pytest.mark.parametrize(
    ("table", "column", "subject"),
    [
        ("events", "ts", "no_time"),
        ("events", "user_id", "no_user"),
        ("events", "advertiser_id", "no_unit"),
        ("assignments", "exposed_at", "no_time"),
        ("assignments", "user_id", "no_user"),
        ("assignments", "arm", "no_arm"),
        ("assignments", "experiment", "no_group"),
    ],
)
def test_rows_that_lack_a_key_or_a_time_are_left_out_and_counted(plain, events, assignments, table, column, subject):
    frames = {"events": events, "assignments": assignments}
    extra = (joined(events, assignments)[events.columns] if table == "events" else assignments)[-7:]
    frames[table] = pd.concat([frames[table], extra.assign(**{column: extra[column].where([False] * 7)})])
    result = run(**frames)
    assert_same_effects(result.effects, plain.effects)
    found = said(result, "input_rows" if table == "events" else "assignments_input_rows", subject)
    assert (found["value"].item(), len(result.warnings)) == (7, 1)


def test_an_empty_experiment_is_warned_of_and_spoils_no_other(plain, events, assignments):
    empty = assignments[:200].assign(experiment="empty", user_id=np.arange(200) + 10**6, exposed_at=START)
    result = run(events, pd.concat([assignments, empty]))
    assert_same_effects(result.effects, plain.effects)
    assert result.warnings == ["experiment=empty: No event counts for any of these 200 users, so they have no effects."]


def test_an_arm_whose_users_do_nothing_loses_all_of_a_total(events, assignments):
    own = assignments.query("experiment == 'auction'")
    result = run(events[~events["user_id"].isin(own.query("arm == 'treatment'")["user_id"])], own)
    assert said(result, "overall_lift", None, metric="spend")["value"].item() == -1
    assert any("No event counts for the users of 'treatment'" in warning for warning in result.warnings)


def test_one_user_with_a_tenth_of_the_events_widens_the_intervals_and_calls_nothing(events, assignments):
    own = assignments.query("experiment == 'placebo_1'")
    heavy = own.query("arm == 'treatment'").sort_values("exposed_at")["user_id"].iloc[0]
    skewed = events.assign(user_id=events["user_id"].mask(np.arange(len(events)) % 10 == 0, heavy))
    result = run(skewed, own, method="auto")
    assert_post_stratified(result, skewed, own, "placebo_1")
    lift = said(result, "overall_lift", None, metric="spend").iloc[0]
    assert lift["ci_lower"] < 0 < 0.1 < lift["value"]
    assert not result.effects["verdict"].isin(["up", "down"]).any()


def test_until_gives_the_run_that_its_night_would_have(events, assignments):
    end = pd.Timestamp("2026-03-13", tz="Asia/Kolkata")
    moved = assignments[:50].assign(arm="other", exposed_at=end)
    later = run(events, pd.concat([assignments, moved]), until="2026-03-12", time_zone="Asia/Kolkata")
    then = events[events["ts"] < end], assignments[assignments["exposed_at"] < end]
    assert_post_stratified(later, *then, "auction", zone="Asia/Kolkata")
    assert said(later, "input", "users_in_several_arms")["value"].tolist() == [0] * 3


def test_before_days_are_those_before_each_users_exposure(events, assignments):
    rng, own = np.random.default_rng(0), assignments.query("experiment == 'auction'").assign(exposed_at=START)
    rows = events.assign(cost=events["cost"] * rng.lognormal(0, 1, 4000)[events["user_id"]])
    settings = {"metrics": {"cpc": METRICS["cpc"], "seen": "count(*)/count(users)"}, "method": "auto"}
    window = rows[rows["ts"].between(START - pd.Timedelta(days=5), START, "left")]
    result = run(rows, own, before_days=5, **settings)
    assert_same_effects(result.effects, run(rows, own, before=window, **settings).effects)
    assert_same_effects(result.effects, run(rows, own, before=window.drop(columns="ts"), **settings).effects)
    assert said(result, "before", "variance_removed")["value"].max() > 0.02
    cpc = {"metrics": {"cpc": METRICS["cpc"]}, "method": "auto"}
    by_hand = estimate_effects(joined(rows, own), before=window.merge(own), **UNTIMED | cpc)
    assert_same_effects(result.effects.query("metric == 'cpc'"), by_hand.effects)


def test_assignments_with_no_time_count_every_event_and_say_so(events, assignments):
    result = estimate_effects(events, assignments=assignments, **UNTIMED)
    assert_post_stratified(result, events, assignments.assign(exposed_at=events["ts"].min()), "auction")
    assert any("time of first exposure is not known" in warning for warning in result.warnings)


@pytest.mark.parametrize("convert", [pa.table, pl.from_pandas, lambda rows: pl.from_pandas(rows).lazy()])
def test_any_frame_serves_and_the_effects_are_of_the_events_kind(plain, events, assignments, convert):
    effects = run(convert(events), pl.from_pandas(assignments)).effects
    assert type(effects) is type(convert(events))
    assert_same_effects(effects.collect() if isinstance(effects, pl.LazyFrame) else effects, plain.effects)


def test_a_a_tests_and_scoring_take_assignments(events, assignments):
    settings = SETTINGS | {"method": "auto", "assignments": assignments.query("experiment == 'layout'")}
    calls = aa_test(events, splits=2, **settings)
    assert (calls["splits"].tolist(), calls["called_share"].max() <= 0.05) == ([2, 2, 2], True)
    scores = evaluate(events[::2], events[1::2], **settings)
    assert (scores.query("method == 'auto' and metric != 'spend'")["percent_change"] < 0).tolist() == [True] * 2


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"user": None, "exposed_at": None}, SettingsError, "joined by user"),
        ({"time": None}, SettingsError, "`exposed_at=` needs each row's time"),
        ({"arm": "variant"}, DataError, "table of assignments has no column 'variant'"),
        ({"exposed_at": "first"}, DataError, "table of assignments has no column 'first'"),
        ({"time": "event_type"}, DataError, "'event_type' holds 'impression', which is not a time"),
        ({"exposed_at": "arm"}, DataError, "In the table of assignments: The column 'arm' holds"),
        ({"until": "2026-03-01"}, DataError, "No rows are left"),
        ({"until": "yesterday"}, SettingsError, "must be a date"),
        ({"time_zone": "Mars/Olympus"}, SettingsError, "must name a zone"),
        ({"before_days": 0}, SettingsError, "whole number from 1"),
        ({"where": "cost < 0"}, DataError, "No event counts"),
        ({"metrics": {"m": "count(users)"}}, SettingsError, "only be a denominator"),
        ({"metrics": {"m": "cost/sum(-cost)"}}, DataError, "negative one in a denominator"),
        ({"metrics": {"m": "event_type"}}, DataError, "'event_type' holds 'impression'"),
    ],
)
def test_mistakes_get_a_clear_error(events, assignments, settings, error, message):
    with pytest.raises(error, match=message):
        run(events, assignments, **settings)


def test_an_experiment_whose_users_are_all_in_two_arms_spoils_no_other(plain, events, assignments):
    result = run(events, pd.concat([assignments, assignments.query("experiment == 'auction'").assign(arm="other")]))
    assert_same_effects(result.effects, plain.effects.query("experiment != 'auction'"))
    assert len(result.warnings) == 1
