"""Events and assignments as teams really log them: the run gives the right result, or names the cause."""

import numpy as np
import pandas as pd
import pytest

from aurora_spark import DataError, estimate_effects
from benchmarks import audit, warehouses
from tests.support import assert_same_effects
from tests.warehouse.support import DAY, LOOSE, SECOND, START, doubts, held_back, joined, raw, run, said

HOUR = 3600 * SECOND


@pytest.fixture(scope="module")
def auction(assignments):
    return assignments.query("experiment == 'auction'")


@pytest.fixture(scope="module")
def plain(events, auction):
    return run(events, auction, **LOOSE)


def changed(rows, name, change):
    return rows.assign(**{name: change(rows[name])})


def test_sound_tables_pass_and_say_what_share_found_no_user(estimate, events, assignments):
    result = estimate(events, assignments.query("user_id % 3 > 0"), **LOOSE)
    assert (result.warnings, held_back(result)) == ([], set())
    assert said(result, "exposure", "assigned_events")["value"].item() == pytest.approx(2 / 3, abs=0.03)
    assert any("% of the events found no user" in note for note in result.summary()["notes"])


@pytest.mark.parametrize("seed", range(1000, 1003))
def test_sound_warehouses_of_any_shape_stay_quiet(seed):
    assert audit.doubts(warehouses.simulated(seed, users=3000)) == set()


def test_real_orders_stay_quiet(retail_path):
    assert audit.doubts(warehouses.orders(retail_path, 1000)) == set()


@pytest.mark.parametrize(
    ("step", "zone"), [("ms", "UTC"), ("s", "UTC"), ("15min", "UTC"), ("h", "Asia/Kolkata"), ("D", "UTC")]
)
def test_times_are_compared_at_the_coarser_precision(estimate, events, auction, step, zone):
    def cut(times):
        return times.dt.tz_convert(zone).dt.floor(step)

    result = estimate(changed(events, "ts", cut), auction, time_zone=zone)
    assert_same_effects(result.effects, run(events, changed(auction, "exposed_at", cut), time_zone=zone).effects)
    assert result.warnings == []


def test_days_stamped_at_midnight_count_as_dates_do_across_a_change_of_the_clocks(estimate, events, auction):
    # The clocks in Paris go forward on the third day of the experiment.
    events, auction = (
        changed(events, "ts", lambda ts: ts + 18 * DAY),
        changed(auction, "exposed_at", lambda ts: ts + 18 * DAY),
    )
    days = events["ts"].dt.tz_convert("Europe/Paris").dt.tz_localize(None).dt.normalize()
    ends = pd.DataFrame({"experiment": ["auction"], "end": ["2026-04-05 12:00"]})
    settings = {"time_zone": "Europe/Paris", "before_days": 2, "method": "auto"}
    as_dates = run(events.assign(ts=days.dt.date), auction, experiments=ends, **settings)
    assert_same_effects(
        estimate(events.assign(ts=days), auction, experiments=ends, **settings).effects, as_dates.effects, 1e-6
    )


def test_a_sorted_table_that_starts_at_midnight_is_not_taken_for_days(events, auction, monkeypatch):
    monkeypatch.setattr("aurora_spark.warehouse.precision.SAMPLED_ROWS", 500)
    seconds = changed(events, "ts", lambda ts: ts.dt.floor("s"))
    burst = seconds[:500].assign(ts=START + 2 * DAY)
    assert_same_effects(*(run(pd.concat(parts), auction).effects for parts in ([burst, seconds], [seconds, burst])))


def test_days_of_an_unknown_zone_are_a_doubt(events, auction):
    daily = changed(events, "ts", lambda ts: ts.dt.tz_convert("America/Denver").dt.normalize())
    assert doubts(run(daily, auction)) == {("", "", "daily_rows")}
    assert doubts(run(daily, auction, time_zone="America/Denver")) == set()


@pytest.mark.parametrize(
    ("is_late", "delay", "subjects", "words"),
    [
        ("arm == 'control' and user_id % 8 == 0", 4 * SECOND, {"uneven_before_exposure", "pile_up"}, "seconds before"),
        ("user_id >= 0", 2 * SECOND, {"pile_up"}, "in the 4 seconds before exposure"),
        ("user_id >= 0", 5.5 * HOUR, {"pile_up"}, "hours before exposure"),
        ("user_id >= 0", -HOUR, {"pile_up"}, "about 1 hour after exposure"),
    ],
)
def test_exposures_that_are_stamped_wrongly_pass_no_guardrail(
    estimate, events, auction, is_late, delay, subjects, words
):
    result = estimate(events, changed(auction, "exposed_at", lambda ts: ts + auction.eval(is_late) * delay), **LOOSE)
    assert ({subject for *_, subject in doubts(result)}, held_back(result)) == (subjects, {("auction", "treatment")})
    assert words in " ".join(result.warnings)


def test_browsing_that_leads_up_to_exposure_and_one_busy_robot_are_no_pile(events, auction):
    rng, at_exposure = np.random.default_rng(0), joined(events, auction).query("ts == exposed_at")[events.columns]
    lead_in = changed(at_exposure, "ts", lambda ts: ts - pd.to_timedelta(rng.uniform(0, 600, len(ts)), "s"))
    robot = changed(at_exposure.iloc[[-1] * 3000], "ts", lambda ts: ts - 3 * HOUR)
    assert run(pd.concat([events, lead_in, robot]), auction).warnings == []


def test_impossible_times_count_as_missing_ones(estimate, plain, events, auction):
    def stamped(rows, name, *years):
        return [rows[::5].assign(**{name: pd.Timestamp(f"{year}-01-01", tz="UTC")}) for year in years]

    result = estimate(
        pd.concat([events, *stamped(events, "ts", 1970, 2099)]),
        pd.concat([auction, *stamped(auction, "exposed_at", 1970, 2099)]),
        **LOOSE,
    )
    assert_same_effects(result.effects, plain.effects)
    assert said(result, "input_rows", "no_time")["value"].item() == 2 * len(events[::5])
    assert ("auction", "", "untimed_events") in doubts(result) and held_back(result)
    with pytest.raises(DataError, match="2026060114"):
        estimate(changed(events, "ts", lambda ts: ts.dt.strftime("%Y%m%d%H").astype(int)), auction)


def test_ids_and_groups_match_whatever_their_spelling(estimate, events, auction):
    events, auction = (changed(rows, "user_id", lambda ids: "User-" + ids.astype(str)) for rows in (events, auction))
    respelt = changed(events, "user_id", lambda ids: ids.str.upper().mask(ids.index % 3 == 0, "\t" + ids.str.lower()))
    groups = changed(auction, "experiment", lambda names: names.mask(names.index % 5 == 0, "Auction "))
    result = estimate(respelt, groups)
    assert_same_effects(result.effects, run(events, auction).effects)
    assert result.warnings == []


def test_ids_whose_case_tells_users_apart_stay_apart(estimate, plain, events, auction):
    def spelt(ids):
        return (ids // 2).astype(str) + np.where(ids % 2, "a", "A")

    result = estimate(changed(events, "user_id", spelt), changed(auction, "user_id", spelt))
    pd.testing.assert_series_equal(raw(result), raw(plain))
    assert result.warnings == []


def test_ids_that_a_float_has_rounded_are_refused(estimate, events, auction):
    with pytest.raises(DataError, match="floats too large to be exact"):
        estimate(
            changed(events, "user_id", lambda ids: ids + 1e16), changed(auction, "user_id", lambda ids: ids + 10**16)
        )


@pytest.mark.parametrize(
    ("strays", "prefix", "sign"),
    [
        ("index % 5 == 0", "member-", "where an assigned user has 'anon-"),
        ("user_id % 5 == 0", "anon-9999", "have no event"),
    ],
)
def test_the_same_people_under_other_ids_are_a_doubt(estimate, events, auction, strays, prefix, sign):
    ids = np.where(events.eval(strays), prefix, "anon-") + events["user_id"].astype(str)
    result = estimate(
        events.assign(user_id=ids), changed(auction, "user_id", lambda own: "anon-" + own.astype(str)), **LOOSE
    )
    assert (doubts(result), sign in result.warnings[0], len(held_back(result))) == ({("", "", "stray_ids")}, True, 1)


def test_ids_that_change_after_exposure_are_a_doubt_and_other_peoples_are_none(events, auction):
    traits = {
        "users": 10_000,
        "days": 14,
        "experiments": 1,
        "enrolment": "steady",
        "in experiment": 1.0,
        "weekend": 1.0,
    }
    tables = warehouses.simulated(0, precision="us", lifetime=np.inf, pages=0, **traits)
    assert audit.doubts(warehouses.FAULTS["A third change their ids after exposure"][0](tables)) == {"stray_ids"}
    ids = np.where(events["user_id"] % 3, "member-", "guest-") + events["user_id"].astype(str)
    members = changed(auction.query("user_id % 3 > 0"), "user_id", lambda own: "member-" + own.astype(str))
    assert run(events.assign(user_id=ids), members).warnings == []


@pytest.mark.parametrize(("every", "warns"), [(300, False), (10, True)])
def test_a_user_in_two_arms_keeps_the_first(estimate, plain, events, auction, every, warns):
    later = auction[::every].replace({"arm": {"control": "treatment", "treatment": "control"}})
    result = estimate(events, pd.concat([changed(later, "exposed_at", lambda ts: ts + SECOND), auction]), **LOOSE)
    assert_same_effects(result.effects, plain.effects)
    assert said(result, "input", "users_in_several_arms")["value"].item() == pytest.approx(len(later) / len(auction))
    assert (len(result.warnings), len(held_back(result))) == (warns, warns)


def test_experiments_whose_arms_go_together_are_named(estimate, events, assignments, auction):
    twin = auction.assign(experiment="twin", arm=auction["arm"].mask(auction["user_id"] % 2 == 0, "control"))
    result = estimate(events, pd.concat([assignments, twin]), shares={"twin:control": 3, "twin:treatment": 1}, **LOOSE)
    assert doubts(result) == {(name, "", "arms_go_together") for name in ("auction", "twin")}
    assert held_back(result) == {("auction", "treatment"), ("twin", "treatment")}
    assert "'auction' go together with those of 'twin'" in result.warnings[0]


def test_an_event_that_names_a_group_counts_for_no_other(estimate, events, auction):
    devices = events.assign(experiment=np.array(["Phone", "desktop", None, "tv"])[events.index % 4])
    result = estimate(devices, pd.concat([auction.assign(experiment=name) for name in ("phone", "desktop")]))
    expected = run(events[events.index % 4 != 1], auction.assign(experiment="phone"))
    assert_same_effects(result.effects.query("experiment == 'phone'"), expected.effects)
    assert result.warnings == []


def test_rows_that_sql_passes_over_are_a_doubt_of_their_metrics_alone(estimate, events, auction):
    rows = events.assign(
        event_type=events["event_type"].mask((events.index % 5 == 0) & (events["event_type"] == "click"), "Click"),
        fee=0.01,
    )
    metrics = {
        "cpc": "cost/count_if(event_type = 'click')",
        "net": "sum(cost - fee)/count(users)",
        "seen": "count(*)/count(users)",
    }
    result = estimate(rows, auction, metrics=metrics, guardrails=dict.fromkeys(metrics, 5.0))
    found = result.diagnostics.query("warning or (diagnostic == 'guardrail' and subject == 'passed')")
    assert {*zip(found["metric"], found["subject"], strict=True)} == {
        ("cpc", "other_spelling"),
        ("net", "null_term"),
        ("seen", "passed"),
    }
    mended = {
        "cpc": "cost/count_if(event_type IN ('click', 'Click'))",
        "net": "sum(coalesce(cost, 0) - fee)/count(users)",
    }
    assert run(rows, auction, metrics=mended).warnings == []


def test_filters_and_plain_logs_are_checked_for_spellings_too(events, auction):
    log = joined(events, auction)
    log = changed(log, "event_type", lambda kinds: kinds.mask(log.index % 9 == 0, kinds.str.upper()))
    for settings in ({"where": "event_type = 'impression'"}, {"metrics": {"n": "count_if(event_type = 'click')"}}):
        result = estimate_effects(log, **{"user": "user_id", "method": "mean", "metrics": {"n": "count(*)"}} | settings)
        assert result.diagnostics.query("warning")["subject"].tolist() == ["other_spelling"]
