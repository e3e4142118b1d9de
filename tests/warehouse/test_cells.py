"""Night after night with `--cells`, against one full run."""

import json
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from aurora_spark.pipeline.cell_table import CellTable
from tests.support import assert_same_effects, read_delta
from tests.warehouse.support import FLAGS, START, joined

DAY = pd.Timedelta(days=1)
# A change to these needs a new format version.
FORMAT_3_COLUMNS = (
    "day_number record grain is_total outcome stratum_id fold age sampled k1 m0 m1 m2 "
    "n_rows n_repeats weights squares fractions"
)
FORMAT_3_RECORD = "day write previous n_events is_over settings checksums has_total"


class Nights:
    """A warehouse in a folder, whose tables hold what has arrived by the end of a night."""

    def __init__(self, job, folder, events, assignments):
        self.job, self.folder, self.assignments, self.flags = job, folder, assignments, [*FLAGS]
        # One event in ten comes up to three days late.
        delay = np.arange(len(events)) % 30
        self.events = events.assign(arrives=events["ts"] + DAY * np.where(delay <= 3, delay, 0))

    def arrive(self, night):
        end = START + night * DAY
        self.events[self.events["arrives"] < end].to_parquet(self.folder / "events.parquet", index=False)
        if self.assignments is not None:
            self.assignments[self.assignments["exposed_at"] < end].to_parquet(self.folder / "assignments.parquet")

    def run(self, *flags, status=0):
        tables = [] if self.assignments is None else ["--assignments", "assignments.parquet"]
        summary = self.job("events.parquet", *tables, *self.flags, "--run-id", "night", *flags)
        assert summary["exit_status"] == status, summary["printed"]
        return summary

    def __call__(self, night, *flags, status=0):
        self.arrive(night)
        return self.run("--cells", "cells", *flags, status=status)

    def published(self):
        rows = read_delta(self.folder / "out" / "diagnostics")
        rows = rows[rows["diagnostic"].isin(["overall_lift", "trend", "days_needed"])]
        keys = ["experiment", "arm", "metric", "diagnostic", "subject", "segment_column", "segment_value"]
        rows = rows.sort_values(keys)[[*keys, "value", "ci_lower", "ci_upper"]].reset_index(drop=True)
        return read_delta(self.folder / "out" / "effects"), rows

    def assert_as_full_run(self, *flags, found=None):
        effects, lifts = found or self.published()
        self.run(*flags)
        expected = self.published()
        assert_same_effects(effects, expected[0])
        pd.testing.assert_frame_equal(lifts, expected[1], rtol=1e-7, atol=1e-11)

    @property
    def version(self):
        return DeltaTable(str(self.folder / "cells")).version()


@pytest.fixture
def nights(job, tmp_path, events, assignments):
    return Nights(job, tmp_path, events, assignments)


@pytest.fixture
def log_nights(job, tmp_path, events, assignments):
    log = joined(events, assignments.query("experiment != 'placebo_1'"))
    return Nights(job, tmp_path, log, None)


def records(folder):
    return sorted(read_delta(folder / "cells")["record"].dropna().map(json.loads), key=lambda record: record["day"])


def said(summary):
    return " ".join(summary["notes"])


@pytest.mark.parametrize("flags", [[], ["--before-days", "4", "--time-zone", "America/New_York", "--method", "auto"]])
def test_nights_with_late_events_give_one_full_run(nights, flags):
    for night in (6, 7, 8, 9, 9, 13):
        summary = nights(night, *flags)
    # In New York each night's last day is unfinished, so one more is read.
    assert f"read the events from 2026-03-{14 if flags else 15} on" in said(summary)
    assert "Rebuilt" not in said(summary)
    nights.assert_as_full_run(*flags)


@pytest.mark.parametrize("names_exposure", [True, False])
def test_a_log_keeps_its_users_in_the_cells_too(log_nights, names_exposure):
    if not names_exposure:
        log_nights.flags = [word for word in FLAGS if word not in ("--exposed-at", "exposed_at")]
    for night in (6, 7, 12, 13):
        log_nights(night)
    every, log_nights.events = log_nights.events, log_nights.events[log_nights.events["ts"] >= START + 10 * DAY]
    assert "Took 10 days" in said(log_nights(14))
    found, log_nights.events = log_nights.published(), every
    log_nights.arrive(14)
    log_nights.assert_as_full_run(found=found)


def test_an_event_later_than_the_lookback_is_missed_until_a_longer_one_reads_it(nights):
    nights(12)
    before = nights.published()
    late = nights.events[nights.events["ts"].between(START + 5 * DAY, START + 6 * DAY)][:500]
    nights.events = pd.concat([nights.events, late])
    assert "came late are missed" in said(nights(12))
    assert_same_effects(nights.published()[0], before[0])
    assert "Took 5 days" in said(nights(12, "--lookback", "7"))
    nights.assert_as_full_run()


@pytest.mark.parametrize(
    "flags",
    [["--where", "user_id % 3 > 0"], ["--buckets", "6"], ["--metric", "n=count(*)"], ["--time-zone", "Asia/Tokyo"]],
    ids=lambda flags: flags[0],
)
def test_a_changed_setting_rebuilds_and_is_named(nights, flags):
    nights(9)
    assert f"Rebuilt the cells, since {flags[0]} changed" in said(nights(10, *flags))
    assert "Rebuilt" not in said(nights(11, *flags))
    nights.assert_as_full_run(*flags)


def test_settings_of_the_fit_and_an_experiment_that_has_gone_rebuild_nothing(nights):
    nights(10)
    flags = "--sequential", "--threshold", "0.05", "--assignments-where", "experiment <> 'auction'"
    assert "Took 7 days" in said(nights(11, *flags))
    nights.assert_as_full_run(*flags)
    assert "Rebuilt the cells from 2026-03-16 on" in said(nights(12))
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
    assert "Rebuilt the cells from 2026-03-13 on, since the users" in said(nights(12))
    nights.assert_as_full_run()


def test_a_day_with_a_wrong_clock_does_not_shorten_the_lookback(nights):
    stray = nights.events[-4:].assign(ts=START + DAY * np.arange(900, 904), arrives=START)
    nights.events = pd.concat([nights.events, stray])
    nights(8)
    assert "from 2026-03-14 on" in said(nights(9))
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
    refused = nights(10, "--buckets", "5", "--fail-on-warning", status=2)
    assert "The cells had events on '2026-03-09', '2026-03-10', '2026-03-11'" in refused["error"]
    nights.events.loc[nights.events.index[nights.events["ts"] >= START + 8 * DAY][:200], "cost"] = np.inf
    assert "infinite" in nights(10, status=2)["error"]
    assert nights.version == version


def test_the_table_has_a_format_version_and_a_later_one_is_refused(nights, tmp_path):
    nights(5)
    table = DeltaTable(str(tmp_path / "cells"))
    assert table.metadata().configuration.items() >= {"aurora.table": "cells", "aurora.formatVersion": "3"}.items()
    assert set(read_delta(tmp_path / "cells")) == set(FORMAT_3_COLUMNS.split())
    assert set(records(tmp_path)[0]) == set(FORMAT_3_RECORD.split())
    table.alter.set_table_properties({"aurora.formatVersion": "4"}, raise_if_not_exists=False)
    assert "has format version 4" in nights(6, status=2)["error"]


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--lookback", "2"], "Name its folder with --cells"),
        (["--cells", "cells", "--lookback", "-1"], "at least 0"),
        (["--cells", "out"], "--output overlap"),
        (["--cells", "out/effects/inside"], "--output overlap"),
        (["--cells", "events.parquet"], "--input overlap"),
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


@pytest.mark.parametrize("kind", ["delta", "parquet"])
@pytest.mark.parametrize("as_time", [lambda ts: ts, lambda ts: ts.dt.tz_localize(None), lambda ts: ts.dt.date])
def test_the_files_of_the_days_that_are_taken_are_not_read(job, tmp_path, events, assignments, kind, as_time):
    events = events.assign(ts=as_time(events["ts"]), day=events["ts"].dt.day)
    assignments.to_parquet("assignments.parquet")
    if kind == "delta":
        write_deltalake("events", pa.table(events), partition_by="day")
    else:
        events.to_parquet("events", partition_cols=["day"])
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
    monkeypatch.setattr("aurora_spark.warehouse.cell_days.DAYS_BETWEEN_TOTALS", 3)
    for night in (6, 8, 9, 14, 14):
        nights(night)
    assert [number for number, record in enumerate(records(tmp_path), 1) if record["has_total"]] == [3, 6, 11]
    nights.assert_as_full_run()


def test_the_engines_share_the_cells(spark, nights, tmp_path):
    flags = "--time-zone", "Europe/Paris", "--before-days", "2"
    nights(8, *flags, "--buckets", "4")
    assert "Rebuilt" in said(nights(10, *flags, "--engine", "spark"))
    assert "from 2026-03-16 on" in said(nights(11, *flags))
    assert "from 2026-03-17 on" in said(nights(12, *flags, "--engine", "spark"))
    nights.assert_as_full_run(*flags)
    assert len({record["write"] for record in records(tmp_path)}) == 3
