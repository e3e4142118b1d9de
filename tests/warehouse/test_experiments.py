"""Experiments and arms that end, with and without a table that says so."""

import numpy as np
import pandas as pd
import pytest

from aurora_spark import DataError, SettingsError, estimate_effects
from aurora_spark.checks import enrolment
from tests.support import assert_same_effects
from tests.warehouse.support import DAY, FLAGS, LOOSE, SETTINGS, START, doubts, held_back, joined, raw, run, said

END = START + pd.Timedelta(days=3, hours=14, minutes=30)


@pytest.fixture(scope="module")
def auction(assignments):
    return assignments.query("experiment == 'auction'")


@pytest.fixture(scope="module")
def three_arms(auction):
    return auction.assign(arm=auction["arm"].mask(auction["user_id"] % 3 == 0, "short"))


def before(rows, end=END):
    return rows[rows["ts" if "ts" in rows else "exposed_at"] < end]


def lifts(result, arm):
    rows = result.diagnostics.query("diagnostic == 'overall_lift' and arm == @arm and segment_column != 'unit_size'")
    return rows[["value", "ci_lower", "ci_upper"]].to_numpy()


def test_events_count_from_the_start_and_before_the_end(estimate, events, assignments, auction):
    launched = auction.assign(arm="treatment", exposed_at=END)
    table = pd.DataFrame({"experiment": [" Auction", "layout"], "start": [START + DAY, pd.NaT], "end": [END, pd.NaT]})
    result = estimate(events, pd.concat([assignments, launched]), experiments=table)
    expected = run(before(events[events["ts"] >= START + DAY]), before(auction))
    assert_same_effects(result.effects.query("experiment == 'auction'"), expected.effects)
    assert_same_effects(
        result.effects.query("experiment != 'auction'"), run(events, assignments.drop(auction.index)).effects
    )
    assert (result.warnings, said(result, "experiments", "unlisted")["value"].item()) == ([], 1)


@pytest.mark.parametrize("more", [{}, {"before_days": 3}])
def test_an_arm_that_ends_is_compared_with_the_control_until_then(estimate, events, three_arms, more):
    moved = three_arms.query("arm == 'short'").assign(
        arm="control", exposed_at=lambda rows: rows["exposed_at"].clip(END)
    )
    rows = pd.concat([three_arms[(three_arms["arm"] != "short") | (three_arms["exposed_at"] < END)], moved])
    table = pd.DataFrame({"experiment": "auction", "arm": ["SHORT"], "end": END})
    result = estimate(events, rows, experiments=table, **more)
    expected = run(before(events), before(three_arms), **more)
    right = raw(expected).xs("short", level="arm", drop_level=False)
    np.testing.assert_allclose(raw(result)[right.index], right, atol=1e-12)
    if not more:
        np.testing.assert_allclose(lifts(result, "short")[:, 0], lifts(expected, "short")[:, 0], atol=1e-12)
        overall = (said(one, "overall_lift", None, arm="short")[["ci_lower", "ci_upper"]] for one in (result, expected))
        np.testing.assert_allclose(*overall, atol=1e-12)
    assert len(lifts(result, "treatment")) > 2 * len(lifts(result, "short"))
    assert not {subject for *_, subject in doubts(result)} - {"treated_share"}


def test_a_log_ends_too(events, auction):
    table, settings = pd.DataFrame({"experiment": ["auction"], "end": END}), SETTINGS | {"exposed_at": None}
    log = joined(events, auction)
    assert_same_effects(
        estimate_effects(log, experiments=table, **settings).effects, estimate_effects(before(log), **settings).effects
    )


def test_an_experiment_that_stops_getting_users_passes_no_guardrail(estimate, events, assignments, auction):
    stragglers = auction[auction["exposed_at"] > END + 3 * DAY][:2]
    rows = pd.concat([assignments.drop(auction.index), before(auction), stragglers])
    result = estimate(events, rows, **LOOSE)
    assert (doubts(result), held_back(result)) == ({("auction", "", "stopped")}, {("auction", "treatment")})
    assert "at about 2026-03-12 1" in result.warnings[0] and "`experiments=`" in result.warnings[0]
    assert "keeps it from passing in auction" in result.summary()["lead"][0]


def test_an_arm_that_stops_holds_back_only_its_own_comparison(estimate, events, three_arms):
    rows = three_arms[(three_arms["arm"] != "short") | (three_arms["exposed_at"] < END)]
    result = estimate(events, rows, **LOOSE)
    assert (doubts(result), held_back(result)) == ({("auction", "short", "stopped")}, {("auction", "short")})


def test_what_shows_that_an_experiment_goes_on_settles_the_doubt(events, auction):
    closed, running = before(auction), pd.DataFrame({"experiment": ["auction"], "end": [None]})
    seen_again = pd.concat([closed, closed[::2].assign(exposed_at=START + 12 * DAY)])
    a_list = auction.assign(exposed_at=START + pd.to_timedelta(auction["user_id"] % 300, "min"))
    for rows, settings in (
        (closed, {"experiments": running}),
        (closed, {"accept": "stopped"}),
        (seen_again, {}),
        (a_list, {}),
    ):
        result = run(events, rows, **LOOSE | settings)
        assert (result.warnings, held_back(result)) == ([], set())


@pytest.mark.parametrize(
    ("rate", "stops"),
    [
        (lambda day: 500.0 * (day < 5), True),
        (lambda day: 30.0 * (day < 10), True),
        (lambda day: 3000 * np.exp(-day / 3) * (day < 6), True),
        (lambda day: 9000.0 * (day < 0.3), True),
        (lambda day: 9000 * np.exp(-2 * day), False),
        (lambda day: 3000 * np.maximum(1 - day / 6, 0), False),
        (lambda day: 500 * np.exp(-np.maximum(day - 7, 0)), False),
        (lambda day: 500.0 * (day % 7 < 5), False),
        (lambda day: np.where(day < 7, 5000, 100), False),
    ],
)
def test_a_stop_is_abrupt_and_a_tail_a_weekend_or_a_ramp_down_is_not(rate, stops):
    hours, traffic = np.arange(21 * 24.0), enrolment.Traffic(np.array([0, 21 * 24]), np.array([0, 10**6]))
    for seed in range(20):
        users = np.random.default_rng(seed).poisson(rate(hours / 24) / 24)
        assert (
            enrolment.of_experiment(hours[users > 0], users[users > 0], traffic, 21 * 24, True) is not None
        ) == stops


@pytest.mark.parametrize(
    ("end", "settings", "is_sequential"),
    [
        (None, {}, True),
        ("2026-04-30", {}, True),
        ("2026-03-23", {}, False),
        ("2026-03-20", {"until": "2026-03-15"}, True),
        (None, {"sequential": False}, False),
    ],
)
def test_a_run_of_a_running_experiment_is_sequential_by_default(events, auction, end, settings, is_sequential):
    table = pd.DataFrame({"experiment": ["auction", "another"], "end": [end, None]})
    assert run(events, auction, experiments=table, **settings).summary()["sequential"] is is_sequential


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"experiment": ["auction"], "until": ["2026-03-12"]}, "needs the columns 'experiment', 'end'"),
        ({"experiment": ["auction", "AUCTION"], "end": ["2026-03-12", None]}, "different times for 'auction'"),
        ({"experiment": ["auction"], "start": ["2026-03-12"], "end": ["2026-03-12"]}, "not after its start"),
        ({"experiment": ["auction"], "end": ["soon"]}, "table of experiments: The column 'end' holds 'soon'"),
        ({"experiment": ["auction"], "end": ["2026-01-01"]}, "Every exposure is from its experiment's end on"),
        ({"experiment": ["auction"], "start": ["2026-09-01"], "end": [None]}, "outside their experiments' times"),
        ({"experiment": "auction", "arm": ["control"], "start": "2026-03-12", "end": None}, "Give all arms one start"),
    ],
)
def test_a_table_that_cannot_be_right_is_refused(events, auction, rows, message):
    with pytest.raises(DataError, match=message):
        run(events, auction, experiments=pd.DataFrame(rows))


def test_settings_that_cannot_serve_are_refused(events, auction, traffic):
    with pytest.raises(SettingsError, match="needs `user=` and `time=`"):
        estimate_effects(traffic, experiments=pd.DataFrame({"end": [None]}))
    with pytest.raises(SettingsError, match="It takes these warnings: stopped"):
        run(events, auction, accept="stop")


@pytest.mark.parametrize(
    "text",
    [
        "experiment,end\nauction,2026-03-13\nlayout,\nplacebo_1,\n",
        "Our experiments\n\nExperiment;Owner;End\r\nAuction;ads team;2026/03/13 00:00\r\n;;\r\n"
        "layout;;\r\nplacebo_1;web;NULL\r\n",
    ],
)
def test_the_table_may_be_typed_by_hand(job, events, assignments, tmp_path, text):
    events.to_parquet("events")
    assignments.to_parquet("assignments")
    (tmp_path / "ends.csv").write_bytes(text.encode())
    summary = job("events", "--assignments", "assignments", "--experiments", "ends.csv", *FLAGS, "--dry-run")
    table = pd.DataFrame({"experiment": ["auction", "layout", "placebo_1"], "end": ["2026-03-13", None, None]})
    expected = run(events, assignments, experiments=table).summary()
    assert [summary[name] for name in ("lead", "sequential", "warnings")] == [expected["lead"], True, []]
    assert not any("has no row" in note for note in summary["notes"])
