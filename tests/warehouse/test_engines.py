"""The warehouse from files and frames, on both engines."""

import json

import numpy as np
import pandas as pd
import pytest

from aurora_spark import DataError
from aurora_spark.engines.interface import Selection
from aurora_spark.engines.local.engine import LocalEngine
from aurora_spark.engines.local.limits import Limits
from aurora_spark.errors import NeedsSparkError
from aurora_spark.input.times import TimeColumn
from aurora_spark.methods.registry import choose
from aurora_spark.packing.conversion import TIME, Conversion
from aurora_spark.run.fitting import fit
from aurora_spark.run.opening import Openers, open_inputs
from aurora_spark.run.packing import pack
from aurora_spark.settings import Settings
from tests.support import NASTY, assert_same_effects, assert_same_small_tables, engine_named, persisted, read_delta
from tests.warehouse.support import DAY, FLAGS, LOOSE, METRICS, SECOND, SETTINGS, START, as_spark, doubts, joined, run


@pytest.fixture(scope="module")
def awkward(events, assignments, advertisers):
    """With null times, a user in two arms, an empty experiment, one very heavy user, and mixed types."""
    position = np.arange(len(events))
    events = events.assign(
        ts=events["ts"].mask(position % 999 == 0), user_id=events["user_id"].mask(position % 10 == 0, 7)
    )
    empty = assignments[:9].assign(experiment=NASTY, user_id=-1 - np.arange(9))
    assignments = pd.concat([assignments, assignments[:3].assign(arm="other"), empty])
    naive = assignments["exposed_at"].dt.tz_localize(None).mask(np.arange(len(assignments)) % 500 == 7)
    assignments = assignments.assign(user_id=assignments["user_id"].astype(str), exposed_at=naive)
    return {"events": events, "assignments": assignments, "advertisers": advertisers[2:].astype({"advertiser_id": str})}


def estimate(cli, folder, ending, *flags):
    places = ["--input", folder / f"events{ending}", "--assignments", folder / f"assignments{ending}"]
    status, printed = cli("estimate", *places, "--attributes", folder / f"advertisers{ending}", *FLAGS, *flags)
    assert status == 0, printed


@pytest.mark.parametrize("ending", [".csv", ".json"])
def test_text_files_give_the_librarys_result(cli, awkward, tmp_path, ending):
    for name, rows in awkward.items():
        if ending == ".csv":
            (tmp_path / f"{name}.csv").write_text(f"Export of {name}\n{rows.to_csv(index=False)}\nEnd of report\n")
        else:
            rows.to_json(tmp_path / f"{name}.json", orient="records", lines=True, date_format="iso", date_unit="us")
    flags = [
        "--explain",
        "bidding",
        "--where",
        "coalesce(cost, 0) < 5",
        "--assignments-where",
        "experiment <> 'layout'",
    ]
    estimate(cli, tmp_path, ending, "--output", tmp_path / "out", "--engine", "local", *flags)
    assignments, settings = (
        awkward["assignments"].query("experiment != 'layout'"),
        {"where": flags[3], "method": "auto"},
    )
    expected = run(awkward["events"], assignments, attributes=awkward["advertisers"], explain="bidding", **settings)
    effects = read_delta(tmp_path / "out" / "effects").astype({"advertiser_id": int})
    assert_same_effects(effects, expected.effects, 1e-5)
    recorded = read_delta(tmp_path / "out" / "models").query("component == 'settings'").set_index("term")["setting"]
    assert json.loads(recorded["assignments_input"]).endswith(f"assignments{ending}")
    assert json.loads(recorded["metrics"]) == METRICS


def test_the_engines_agree(spark, awkward, tmp_path):
    from aurora_spark.engines.spark.overrides import temporarily
    from aurora_spark.input.files.location import Location

    awkward["events"].to_parquet(tmp_path / "events", index=False)
    awkward["assignments"].to_parquet(tmp_path / "assignments", index=False)
    awkward["advertisers"].assign(age=lambda t: t.index % 41).to_csv(tmp_path / "advertisers", index=False)
    given = {"method": "auto", "explain": ["bidding", "age"], "before_days": 3, "until": "2026-03-20", "run_id": "a"}
    given["goals"] = dict.fromkeys(SETTINGS["metrics"], "up")
    settings, runs = Settings.of(**SETTINGS | given), []
    for engine in map(engine_named, ("local", "spark")):
        opens = [lambda own, e=engine, name=name: e.open(Location(str(tmp_path / name)), own) for name in awkward]
        # The session's zone has no say.
        with temporarily(spark, {"spark.sql.session.timeZone": "America/Los_Angeles"}):
            held = persisted(spark)
            packed_input = pack(open_inputs(Openers(opens[0], None, *opens[1:]), settings))
            assert len(persisted(spark) - held) <= 1
            runs.append(fit(packed_input, choose(settings)))
    assert_same_effects(runs[0].effects, runs[1].effects, 1e-6)
    assert_same_small_tables(runs[0].diagnostics, runs[1].diagnostics)
    packed_input.release()


def test_the_engines_agree_on_every_kind_of_fault(spark, events, assignments):
    from aurora_spark.engines.spark.overrides import temporarily

    auction, end = assignments.query("experiment == 'auction'"), START + 4.5 * DAY
    third = auction.assign(experiment="third", arm=np.array(["control", "treatment", "short"])[auction["user_id"] % 3])
    late = auction["exposed_at"] + (auction["arm"] == "control") * 4 * SECOND
    parts = [assignments.drop(auction.index), auction.assign(exposed_at=late), third]
    parts += [auction[auction["exposed_at"] < end].assign(experiment="twin")]
    parts += [third[::9].assign(experiment="Third", arm="control", exposed_at=START + 13.99 * DAY)]
    users = pd.concat([*parts, auction[::7].assign(exposed_at=pd.Timestamp(0, tz="UTC"))])
    position = np.arange(len(events))
    rows = events.assign(
        ts=events["ts"].dt.floor("s").mask(position % 50 == 0, pd.Timestamp("2099-01-01", tz="UTC")),
        user_id=np.array(["U", "u", "u", "u", "member"])[position % 5] + events["user_id"].astype(str),
        event_type=events["event_type"].mask(position % 99 == 0, "Click"),
        experiment=np.where(position % 11, None, "layout"),
    )
    frames = {"events": rows, "assignments": users.assign(user_id="u" + users["user_id"].astype(str))}
    frames["experiments"] = pd.DataFrame({"experiment": "third", "arm": [None, "short"], "end": [pd.NaT, end]})
    local = run(**frames, run_id="a", **LOOSE)
    # With this many partitions, the sums over all units are merged on the executors.
    many = {"spark.sql.shuffle.partitions": "5", "spark.sql.adaptive.coalescePartitions.enabled": "false"}
    with temporarily(spark, many):
        on_spark = run(**{n: as_spark(spark, one) for n, one in frames.items()}, run_id="a", **LOOSE)
    assert_same_effects(local.effects, on_spark.effects)
    assert_same_small_tables(*(one.diagnostics.drop(columns="message") for one in (local, on_spark)))
    on_spark.release()
    kinds = "stopped uneven_before_exposure pile_up untimed_events stray_ids users_in_several_arms arms_go_together"
    assert {subject for *_, subject in doubts(local)} == {*kinds.split(), "other_spelling", "no_time"}


def test_the_engines_agree_on_a_log_with_times_as_text(spark, events, assignments):
    from aurora_spark import estimate_effects

    log = joined(events[::3], assignments.query("experiment != 'auction'")).drop(columns="exposed_at")
    log, settings = log.assign(ts=log["ts"].astype(str)), SETTINGS | {"exposed_at": None, "time_zone": "Asia/Kolkata"}
    on_spark = estimate_effects(spark.createDataFrame(log), **settings)
    assert_same_effects(on_spark.effects, estimate_effects(log, **settings).effects)
    on_spark.release()
    with pytest.raises(DataError, match="'ts' holds 'noon', which is not a time"):
        estimate_effects(spark.createDataFrame(log[:5].assign(ts="noon")), **settings)


@pytest.mark.parametrize("zone", ["UTC", "Europe/Paris"])
def test_spark_reads_each_type_of_time_as_the_local_engine_does(spark, tmp_path, zone):
    from aurora_spark.engines.spark.overrides import temporarily

    # Los Angeles skips the first of these, and Paris the second.
    naive = pd.Series(
        pd.to_datetime(["2026-03-08 02:30:00.000001", "2026-03-29 02:30:00.0", None, "2026-05-01 00:00:00.0"])
    )
    rows = pd.DataFrame({"a": naive.astype("datetime64[us]"), "b": naive.dt.tz_localize("UTC"), "c": naive.dt.date})
    rows.to_parquet(tmp_path / "in", coerce_timestamps="us")
    tables = [engine_named("local").open_frame(rows, Settings())]
    with temporarily(spark, {"spark.sql.session.timeZone": "America/Los_Angeles"}):
        tables.append(engine_named("spark").open_frame(spark.read.parquet(str(tmp_path / "in")), Settings()))
        for name in rows:
            conversion = Conversion(
                {}, ".", TimeColumn(name, zone, True).of_past(), 0, pd.Timestamp("2026-04-30").value // 1000
            )
            found = (
                table.select(Selection({TIME: name}, {}, (), None, True)).converted(conversion) for table in tables
            )
            local, on_spark = (one.to_arrow()[TIME].to_pylist() for one in found)
            assert (local, len(local)) == (on_spark, 3)


def test_a_join_that_does_not_fit_in_memory_is_left_to_spark(events, assignments):
    engine = LocalEngine(Limits(10**6))
    openers = Openers(lambda own: engine.open_frame(events, own), None, lambda own: engine.open_frame(assignments, own))
    with pytest.raises(NeedsSparkError, match="memory"):
        pack(open_inputs(openers, Settings.of(**SETTINGS)))


def test_a_config_file_takes_the_tables_dates_and_nested_shares(job, events, assignments, tmp_path):
    events.to_parquet(tmp_path / "events")
    assignments.to_parquet(tmp_path / "assignments")
    lines = ['assignments = "assignments"', "until = 2026-03-15", "[share.layout]", "control = 9", "treatment = 1"]
    (tmp_path / "a.toml").write_text("\n".join(lines))
    summary = job("events", "--config", "a.toml", *FLAGS)
    assert (summary["status"], summary["warnings"]) == ("succeeded", [])
    assert summary["assignments_input"].endswith("/assignments")


def test_the_report_may_not_overwrite_the_assignments(cli, assignments, traffic_file, tmp_path):
    assignments.to_csv(tmp_path / "a.csv")
    flags = ["--assignments", tmp_path / "a.csv", "--report", tmp_path / "a.csv", "--output", tmp_path / "out", *FLAGS]
    status, printed = cli("estimate", "--input", traffic_file, *flags)
    assert (status, "what --assignments reads" in printed) == (2, True)


@pytest.mark.parametrize("form", ["delta", "csv", "json"])
def test_simulate_writes_a_warehouse_that_can_be_analysed(cli, tmp_path, form):
    size = ["--units", 20, "--users", 500, "--format", form, "--truth", tmp_path / "truth"]
    assert cli("simulate", "--warehouse", "--output", tmp_path, *size)[0] == 0
    estimate(cli, tmp_path, "", "--output", tmp_path / "out", "--method", "aggregate")
    assert len(read_delta(tmp_path / "out" / "effects")) == 20 * 3 * len(METRICS)
    assert cli("simulate", "--warehouse", "--output", tmp_path)[0] == 2
    assert "--large does not apply" in cli("simulate", "--warehouse", "--large", "--output", tmp_path / "b")[1]
