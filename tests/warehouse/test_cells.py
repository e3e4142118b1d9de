"""Night after night with `--cells`, against one full run."""

import re
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from aurora_spark.warehouse.cells.table import CellTable
from tests.support import assert_same_effects, read_delta
from tests.warehouse.nights import records, said
from tests.warehouse.support import DAY, FLAGS, SECOND, START, joined

# A change to these needs a new format version.
COLUMNS = (
    "day_number record grain is_total outcome stratum_id fold age sampled lag lag_fold suspect k1 m0 m1 m2 "
    "n_rows n_repeats weights squares fractions"
)
RECORD = "day write previous n_events settings checksums has_total day_count sketches ledger has_grains"


@pytest.mark.parametrize("flags", [[], ["--before-days", "4", "--time-zone", "America/New_York", "--method", "auto"]])
def test_nights_with_late_events_give_one_full_run(nights, flags):
    for night in (6, 7, 8, 9, 9, 13):
        summary = nights(night, *flags)
    assert f"read the events from 2026-03-{16 if flags else 17} on" in said(summary)
    nights.assert_as_full_run(*flags)


@pytest.mark.parametrize("names_exposure", [True, False])
def test_a_log_keeps_its_users_in_the_cells_too(log_nights, names_exposure):
    if not names_exposure:
        log_nights.flags = [word for word in FLAGS if word not in ("--exposed-at", "exposed_at")]
    for night in (6, 7, 12, 13):
        log_nights(night)
    every, log_nights.events = log_nights.events, log_nights.events[log_nights.events["ts"] >= START + 10 * DAY]
    assert "2026-03-09 to 2026-03-18 have expired" in said(log_nights(14))
    found, log_nights.events = log_nights.published(), every
    log_nights.arrive(14)
    log_nights.assert_as_full_run(found=found)


def test_an_event_is_found_however_late_it_comes(nights):
    nights(12)
    late = nights.events[nights.events["ts"].between(START + 5 * DAY, START + 6 * DAY)][:500]
    nights.events = pd.concat([nights.events, late.assign(arrives=START + 12.5 * DAY)])
    assert "from 2026-03-14 on, since the events of 2026-03-14 changed" in said(nights(13))
    nights.assert_as_full_run()
    assert "Took 12 days" in said(nights(13))
    assert "Took 6 days" in said(nights(13, "--lookback", "7"))


def test_a_run_with_cells_is_sequential_unless_that_is_turned_off(nights, tmp_path):
    (tmp_path / "a.toml").write_text("sequential = false")
    flags = [], ["--no-sequential"], ["--config", "a.toml"]
    assert [nights(3, *own, "--dry-run")["sequential"] for own in flags] == [True, False, False]


def test_the_checks_see_across_nights_what_a_full_run_sees(nights):
    rows = nights.assignments.query("user_id % 4 > 0")
    nights.assignments = rows.assign(
        exposed_at=rows["exposed_at"] + 9 * 3600 * SECOND * (rows["experiment"] == "auction")
    )
    for night in (2, 3, 4, 5, 6):
        summary = nights(night)
    assert "pile up about 9 hours before exposure" in summary["warnings"][0]
    share = int(re.search(r"(\d+)% of the events found no user", said(summary))[1])
    nights.assert_as_full_run()
    assert share == pytest.approx(
        int(re.search(r"(\d+)% of the events found", said(nights.run("--dry-run")))[1]), abs=6
    )


def test_ends_that_are_given_later_rebuild_from_their_day(nights, tmp_path):
    rows = nights.assignments
    nights.assignments = rows.assign(
        arm=rows["arm"].mask((rows["user_id"] % 3 == 0) & (rows["experiment"] == "auction"), "short")
    )
    nights(9)
    (tmp_path / "ends.csv").write_text("experiment,arm,end\nauction,short,2026-03-14 10:00\nlayout,,2026-03-17\n")
    assert "Rebuilt the cells from 2026-03-13 on" in said(nights(10, "--experiments", "ends.csv"))
    assert "Took 9 days" in said(nights(11, "--experiments", "ends.csv"))
    nights.assert_as_full_run("--experiments", "ends.csv")


@pytest.mark.parametrize(
    "flags",
    [["--where", "user_id % 3 > 0"], ["--buckets", "6"], ["--metric", "n=count(*)"], ["--time-zone", "Asia/Tokyo"]],
    ids=lambda flags: flags[0],
)
def test_a_changed_setting_rebuilds_and_is_named(nights, flags):
    nights(9)
    assert f"Rebuilt the cells, since {flags[0]} changed" in said(nights(10, *flags))
    assert "Took 9 days" in said(nights(11, *flags))
    nights.assert_as_full_run(*flags)


def test_settings_of_the_fit_and_an_experiment_that_has_gone_rebuild_nothing(nights):
    nights(10)
    flags = "--threshold", "0.05", "--assignments-where", "experiment <> 'auction'"
    assert "Took 9 days" in said(nights(11, *flags))
    nights.assert_as_full_run(*flags)
    assert "Rebuilt the cells from 2026-03-17 on" in said(nights(12))
    nights.assert_as_full_run()


CHANGES = {
    "another arm": lambda rows, row: rows.assign(arm=rows["arm"].mask(rows.index == row.name, "other")),
    "two arms": lambda rows, row: pd.concat([rows, rows.loc[[row.name]].assign(arm="other")]),
    "removed": lambda rows, row: rows.drop(row.name),
    "a second later": lambda rows, row: rows.assign(
        exposed_at=rows["exposed_at"] + pd.Timedelta(seconds=1) * (rows.index == row.name)
    ),
    "a new experiment": lambda rows, row: pd.concat(
        [rows, rows[rows["exposed_at"] >= START + 4 * DAY].query("experiment == 'auction'").assign(experiment="new")]
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_assignments_that_change_the_past_rebuild_from_that_day(nights, change):
    nights(11)
    rows = nights.assignments
    nights.assignments = CHANGES[change](rows, rows[rows["exposed_at"].dt.day == 13].iloc[0])
    assert "Rebuilt the cells from 2026-03-12 on, since the users who were exposed by 2026-03-13" in said(nights(12))
    nights.assert_as_full_run()


def test_a_day_with_a_wrong_clock_hides_no_later_night(nights):
    stray = nights.events[-4:].assign(ts=pd.date_range(START + 100 * DAY, periods=4), arrives=START)
    nights.events = pd.concat([nights.events, stray])
    nights(8)
    assert "from 2026-03-16 on" in said(nights(9))
    nights.assert_as_full_run()


def test_a_backfill_leaves_the_later_days(nights):
    nights(12)
    version = nights.version
    assert "are left as they are" in said(nights(12, "--until", "2026-03-13"))
    assert nights.version == version
    nights.assert_as_full_run("--until", "2026-03-13")


def test_a_day_that_was_removed_or_doubled_is_rebuilt(nights, tmp_path):
    nights(12)
    day = (START + 6 * DAY - pd.Timestamp(0, tz="UTC")).days
    for damage in (
        lambda table: table.delete(f"day_number = {day}"),
        lambda table: write_deltalake(table, table.scan(predicate=f"day_number = {day}"), mode="append"),
    ):
        damage(DeltaTable(str(tmp_path / "cells")))
        assert "does not follow from the day before it" in said(nights(12))
        nights.assert_as_full_run()


@pytest.mark.parametrize("other", [(7, []), (12, []), (10, ["--buckets", "4"]), (10, ["--metric", "n=count(*)"])])
def test_a_job_that_writes_while_another_runs_leads_to_no_wrong_sum(nights, monkeypatch, tmp_path, other):
    """The other job's table is put in place between this one's reading and its writing."""
    nights(other[0], *other[1])
    shutil.move(tmp_path / "cells", tmp_path / "others")
    nights(10)
    replace_days = CellTable.replace_days

    def after_the_other(table, *arguments):
        shutil.rmtree(tmp_path / "cells")
        shutil.move(tmp_path / "others", tmp_path / "cells")
        replace_days(table, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(CellTable, "replace_days", after_the_other)
        nights(11)
    nights(13)
    nights.assert_as_full_run()


@pytest.mark.parametrize("step", ["_create", "_write"])
def test_a_job_that_dies_after_a_commit_leaves_usable_cells(nights, monkeypatch, step):
    from aurora_spark.engines.local.cell_table import LocalCellTable

    commit = getattr(LocalCellTable, step)

    def die(*arguments):
        commit(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(LocalCellTable, step, die)
        assert not nights(8, status=130)["published"]
    nights(9)
    nights.assert_as_full_run()


def test_a_run_that_publishes_nothing_saves_nothing(nights, tmp_path):
    nights(9, "--dry-run")
    assert not (tmp_path / "cells").exists()
    nights(9)
    version, nights.events = nights.version, nights.events[nights.events["ts"] >= START + 3 * DAY]
    assert "That would lose 2026-03-09 to 2026-03-11" in nights(10, "--buckets", "5", status=2)["error"]
    assert "were dropped" in nights(10, "--buckets", "5", "--drop-expired", "--fail-on-warning", status=2)["error"]
    nights.events.loc[nights.events.index[nights.events["ts"] >= START + 8 * DAY][:200], "cost"] = np.inf
    assert "infinite" in nights(10, status=2)["error"]
    assert nights.version == version


def test_the_table_has_a_format_version_and_a_later_one_is_refused(nights, tmp_path):
    nights(5)
    table = DeltaTable(str(tmp_path / "cells"))
    assert table.metadata().configuration.items() >= {"aurora.table": "cells", "aurora.formatVersion": "4"}.items()
    assert set(read_delta(tmp_path / "cells")) == set(COLUMNS.split())
    assert set(records(tmp_path)[0]) == set(RECORD.split())
    table.alter.set_table_properties({"aurora.formatVersion": "5"}, raise_if_not_exists=False)
    assert "has format version 5" in nights(6, status=2)["error"]


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--drop-expired"], "Name its folder with --cells"),
        (["--lookback", "2"], "Name its folder with --cells"),
        (["--cells", "cells", "--lookback", "-1"], "at least 0"),
        (["--cells", "out"], "--output overlap"),
        (["--cells", "out/effects/inside"], "--output overlap"),
        (["--cells", "events"], "--input overlap"),
        (["--cells", "papers"], "holds files that are not ours. Choose another --cells"),
        (["--cells", "table"], "is not a table of cells"),
        (["--cells", "cells", "--report", "cells/report.html"], "the table of --cells"),
    ],
)
def test_a_place_or_a_flag_that_cannot_serve_is_refused(nights, tmp_path, flags, message):
    nights.arrive(3)
    write_deltalake(tmp_path / "table", pa.table({"day_number": [1]}))
    for name in ("papers", "cells"):
        (tmp_path / name).mkdir()
    (tmp_path / "papers" / "notes.txt").write_text("mine")
    assert message in nights.run(*flags, status=2)["error"]
    assert not (tmp_path / "out").exists()


def test_rows_of_buckets_are_told_what_cells_need(job, traffic_file):
    assert "needs --user and --time" in job(traffic_file, "--cells", "cells")["error"]


@pytest.mark.parametrize("as_time", [lambda ts: ts, lambda ts: ts.dt.tz_localize(None), lambda ts: ts.dt.date])
def test_the_files_of_the_days_that_are_taken_are_not_read(job, tmp_path, events, assignments, as_time):
    events = events.assign(ts=as_time(events["ts"]), day=events["ts"].dt.day)
    assignments.to_parquet("assignments.parquet")
    write_deltalake("events", pa.table(events), partition_by="day")
    flags = "--assignments", "assignments.parquet", *FLAGS, "--cells", "cells", "--run-id", "night"
    job("events", *flags)
    expected = read_delta(tmp_path / "out" / "effects")
    # A file's statistics are at its end, and its rows cannot be read without its start.
    for path in tmp_path.glob("events/day=1[0-8]/*.parquet"):
        content = path.read_bytes()
        path.write_bytes(content[:4] + bytes(2000) + content[2004:])
    assert job("events", *flags)["exit_status"] == 0
    assert_same_effects(read_delta(tmp_path / "out" / "effects"), expected)


def test_running_totals_build_on_one_another(nights, tmp_path, monkeypatch):
    monkeypatch.setattr("aurora_spark.warehouse.cells.days.DAYS_BETWEEN_TOTALS", 3)
    for night in (6, 8, 9, 14, 14):
        nights(night)
    assert sum(record["has_total"] for record in records(tmp_path)) >= 2
    nights.assert_as_full_run()


def test_a_logs_cells_keep_the_names_that_the_format_has_always_had(log_nights, tmp_path):
    log_nights(10)
    assert {*records(tmp_path)[-1]["settings"]["assignments"]} == {"k0", "arm", "bucket", "micros"}
    assert read_delta(tmp_path / "cells")["bucket"].notna().any()


def test_cells_of_text_files_follow_the_order_of_the_dates(job, tmp_path, events, assignments):
    log = joined(events, assignments.query("experiment == 'auction'"))
    (tmp_path / "log").mkdir()
    # The second file alone could have the month first.
    days, flags = log["ts"].dt.day, [*FLAGS, "--cells", "cells"]
    log = log.assign(ts=log["ts"].mask(days == 20, log["ts"] + 12 * DAY))
    for name, rows in (("a", log[days < 20]), ("b", log[days == 20])):
        rows.to_csv(tmp_path / "log" / f"{name}.csv", index=False, date_format="%d/%m/%Y %H:%M:%S")
        summary = job("log", *flags)
    assert "Took" in said(summary) and "no day" not in said(summary)
    assert summary["answers"][0]["overall_lift"] == pytest.approx(
        job("log", *FLAGS, "--sequential")["answers"][0]["overall_lift"]
    )
