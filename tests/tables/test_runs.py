"""Listing, deleting and expiring runs, through failures and beside other jobs."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

import aurora_spark
from aurora_spark import DataError, SettingsError, estimate_effects, list_runs
from aurora_spark.engines.local.destination import LocalDestination
from aurora_spark.simulate.ads import AdTraffic
from aurora_spark.tables import lock, provenance, removal
from aurora_spark.tables.destination import SMALL_TABLES, FitKey
from aurora_spark.tables.schema import FORMAT_VERSION, TABLES
from aurora_spark.tables.stored import read_run
from tests.support import NASTY, ROOT, engine_named, fits, fits_in, read_delta, renamed

UNITS = 60
# The runs of the `out` fixture, in the order of publishing.
PUBLISHED = {"b": {"1"}, "c": {"2"}, "a": {"3"}}


@pytest.fixture(scope="module")
def rows():
    return AdTraffic(UNITS, seed=7).tables()[0].to_pandas()


@pytest.fixture(scope="module")
def result(rows):
    return estimate_effects(rows, method="mean", shares={"control": 9, "treatment": 1})


@pytest.fixture
def runs(cli, out):
    """Runs the command on `out`."""
    return lambda *flags: cli("runs", "--output", out, *flags)


def local(folder):
    return engine_named("local").destination(folder, None)


def only(*run_ids):
    """Returns what `fits` gives when just these of the three runs remain."""
    return [{run_id: PUBLISHED[run_id] for run_id in run_ids}] * 3


def versions(folder):
    return [DeltaTable(folder / table).version() for table in TABLES]


def leave_rows(folder, result, run_id, fit_id, hours_ago=0, tables=SMALL_TABLES):
    """Writes what a job does before it publishes, and returns its run."""
    run = renamed(result, run_id, fit_id)
    time = (datetime.now(UTC) - timedelta(hours=hours_ago)).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    run = replace(run, models=provenance.with_time(run.models, time))
    for table in tables:
        local(folder).write(table, run, None)
    return run


def before_call(monkeypatch, method, table, action):
    """Makes something happen once, just before the local engine's next such operation on a table."""
    real, pending = getattr(LocalDestination, method), [action]

    def interrupted(self, name, *arguments):
        if name == table and pending:
            pending.pop()()
        return real(self, name, *arguments)

    monkeypatch.setattr(LocalDestination, method, interrupted)


def edit_added_files(table, edit):
    """Changes each file's entry in a table's log."""
    for commit in (table / "_delta_log").glob("*.json"):
        actions = [json.loads(line) for line in commit.read_text().splitlines()]
        for action in actions:
            if "add" in action:
                edit(action["add"])
        commit.write_text("\n".join(map(json.dumps, actions)))


def assert_whole(folder, result, run_id):
    run = read_run(local(folder), run_id)
    assert [len(getattr(run, table)) for table in TABLES] == [len(getattr(result, table)) for table in TABLES]


def test_the_list_describes_each_run_newest_first(out, result):
    found = list_runs(out)
    assert found[["run_id", "fit_id"]].values.tolist() == [["a", "3"], ["c", "2"], ["b", "1"]]
    facts = [aurora_spark.__version__, "mean", UNITS, len(result.warnings)]
    assert result.warnings and found[["release", "method", "units", "warnings"]].values.tolist() == [facts] * 3
    assert found["published_at"].is_monotonic_decreasing
    assert timedelta(0) < datetime.now(UTC) - found["published_at"][0] < timedelta(hours=1)


def test_listing_changes_nothing_and_says_how_to_remove_leftovers(runs, out, result):
    assert "--tidy" not in runs()[1]
    leave_rows(out, result, "killed", "9")
    files = sorted(out.rglob("*"))
    status, printed = runs()
    table = [line.split() for line in printed.splitlines() if line.startswith("  ")]
    assert [row[0] for row in table[1:]] == ["a", "c", "b"]
    assert table[1][3:] == [aurora_spark.__version__, "mean", str(UNITS), str(len(result.warnings))]
    assert (status, "1 fit (under 'killed')" in printed, "--tidy" in printed) == (0, True, True)
    assert sorted(out.rglob("*")) == files


def test_a_run_that_has_lost_its_other_rows_is_listed_with_nulls(out):
    for table in SMALL_TABLES:
        DeltaTable(out / table).delete("run_id = 'a'")
    last = list_runs(out).iloc[-1]
    assert last.dropna().to_dict() == {"run_id": "a", "fit_id": "3"}


def test_tables_that_a_killed_first_job_left_hold_no_runs(cli, out, tmp_path):
    local(tmp_path / "new").create("effects", local(out).columns("effects"))
    empty = list_runs(tmp_path / "new")
    assert (len(empty), empty.dtypes.to_dict()) == (0, list_runs(out).dtypes.to_dict())
    assert "holds 0 runs" in cli("runs", "--output", tmp_path / "new")[1]
    assert "nothing to remove" in cli("runs", "--output", tmp_path / "new", "--keep", 1)[1]


@pytest.mark.parametrize("flags", [[], ["--tidy"], ["--keep", 1], ["--delete", "a"]])
def test_a_folder_that_does_not_exist_is_not_created(cli, tmp_path, flags):
    status, printed = cli("runs", "--output", tmp_path / "absent", *flags)
    assert (status, "does not exist" in printed, list(tmp_path.iterdir())) == (2, True, [])


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({}, SettingsError, "exactly one"),
        ({"output": "absent"}, DataError, "does not exist"),
        ({"output_schema": "results"}, SettingsError, "session as `spark=`"),
        ({"output": "results", "spark": "local"}, SettingsError, "must be a SparkSession"),
    ],
)
def test_list_runs_names_what_it_needs(keywords, error, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(error, match=message):
        list_runs(**keywords)


@pytest.mark.parametrize(
    ("flags", "left"),
    [
        (["--delete", "c"], "ab"),
        (["--delete", "a", "--delete", "b", "--delete", "c"], ""),
        (["--keep", 2], "ac"),
        (["--keep", 4], "abc"),
        (["--tidy"], "abc"),
    ],
)
def test_each_removal_takes_its_runs_and_the_leftovers_unless_it_is_a_dry_run(runs, out, result, flags, left):
    leave_rows(out, result, "a", "8")
    leave_rows(out, result, "killed", "9", tables=["diagnostics"])
    files = sorted(out.rglob("*"))
    status, planned = runs(*flags, "--dry-run")
    assert (status, "Would remove" in planned, sorted(out.rglob("*"))) == (0, True, files)
    status, printed = runs(*flags)
    assert (status, "--vacuum" in printed, fits(out)) == (0, True, only(*left))
    for text in (planned, printed):
        assert {line.strip() for line in text.splitlines() if line.startswith("  ")} == set(PUBLISHED) - set(left)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--delete", "a", "--delete", "nope"], "no run 'nope'. Runs there: 'a', 'c', 'b'."),
        (["--delete", ""], "no run ''"),
        (["--keep", 0], "at least 1"),
        (["--keep", 1, "--delete", "a"], "not both"),
        (["--dry-run"], "--dry-run needs"),
        (["--cells", "cells"], "needs --vacuum"),
        (["--keep", 1, "--vacuum", "--cells", "absent"], "does not exist"),
        (["--output-schema", "results"], "exactly one"),
    ],
)
def test_bad_arguments_change_nothing(runs, out, result, flags, message):
    leave_rows(out, result, "killed", "9")
    before, (status, printed) = versions(out), runs(*flags)
    assert (status, message in printed, versions(out)) == (2, True, before), printed


@pytest.mark.parametrize("table", TABLES)
def test_an_append_only_table_is_refused_before_any_commit(runs, out, table):
    DeltaTable(out / table).alter.set_table_properties({"delta.appendOnly": "true"})
    before, (status, printed) = versions(out), runs("--keep", 1)
    assert (status, f"{table} is append-only" in printed, versions(out)) == (2, True, before)


def test_a_run_in_a_non_ascii_folder_is_left_to_spark_before_any_commit(runs, out, result):
    renamed(result, "été", "4").write(out)
    # Spark 3.5 and 4.0 do not percent-encode the folder's name.
    os.rename(out / "models" / f"run_id={quote('été')}", out / "models" / "run_id=été")
    edit_added_files(out / "models", lambda file: file.update(path=file["path"].replace(quote(quote("été")), "été")))
    before, (status, printed) = versions(out), runs("--delete", "été", "--engine", "local")
    assert (status, "non-ASCII folder" in printed, versions(out)) == (2, True, before)


def test_ids_stay_text_in_sql_and_on_the_terminal(runs, out, result):
    odd = [NASTY, "x' OR '1'='1", "x\\", "a\u202eb"]
    for run_id in odd:
        # The fit id is also that of a run which stays.
        renamed(result, run_id, "1").write(out)
    printed = runs()[1] + runs(*(f"--delete={run_id}" for run_id in odd))[1]
    assert (printed.count(r"a\u202eb"), "\u202e" in printed, fits(out)) == (2, False, only(*PUBLISHED))


@pytest.mark.parametrize("group", ["test", "the test"])
def test_a_file_that_holds_two_fits_loses_only_the_leftovers(cli, rows, tmp_path, group):
    # A space in a key's name turns on column mapping.
    result = estimate_effects(rows.assign(**{group: 1}), by=group, method="mean")
    renamed(result, "a", "1").write(tmp_path)
    killed = leave_rows(tmp_path, result, "a", "2", tables=[])
    both = {table: pd.concat([getattr(renamed(killed, "a", one), table) for one in "12"]) for table in SMALL_TABLES}
    for table in SMALL_TABLES:
        local(tmp_path).write(table, replace(killed, **both), {"run_id": "a"})
    assert (cli("runs", "--output", tmp_path, "--tidy")[0], fits(tmp_path)) == (0, [{"a": {"1"}}] * 3)
    assert_whole(tmp_path, result, "a")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_each_format_is_listed_and_emptied_without_an_upgrade(cli, tmp_path, version):
    folder = shutil.copytree(ROOT / "tests" / "fixtures" / f"format-{version}", tmp_path / "tables")
    (run,) = list_runs(folder).to_dict("records")
    assert [run[name] for name in ("run_id", "method", "units", "warnings")] == [f"version-{version}", "auto", 60, 0]
    assert pd.isna(run["published_at"]) == pd.isna(run["release"]) == (version < 3)
    assert f"version-{version}" in cli("runs", "--output", folder)[1]
    assert (cli("runs", "--output", folder, "--delete", run["run_id"])[0], fits(folder)) == (0, [{}] * 3)
    assert {local(folder).properties(table)["aurora.formatVersion"] for table in os.listdir(folder)} == {str(version)}


def test_a_year_of_runs_expires_in_one_commit_on_each_table(runs, out, result):
    days = [f"{day:%Y-%m-%d}" for day in pd.date_range("2020-01-01", periods=365)]
    for table in TABLES:
        one = read_delta(out / table).query("run_id == 'a'")
        one = one[one["component"] == provenance.COMPONENT] if table == "models" else one.head(1)
        year = pd.concat([one.assign(run_id=day, fit_id=f"fit-{day}") for day in days], ignore_index=True)
        if table == "models":
            year.loc[year["term"] == provenance.PUBLISHED_AT, "setting"] = [f'"{day}T03:00:00.0Z"' for day in days]
        columns = pa.schema(DeltaTable(out / table).schema().to_arrow())
        write_deltalake(out / table, pa.Table.from_pandas(year, columns), mode="append")
    before = versions(out)
    assert runs("--keep", 5)[0] == 0
    assert [set(table) for table in fits(out)] == [{*PUBLISHED, *days[-2:]}] * 3
    assert versions(out) == [version + 1 for version in before]


@pytest.mark.parametrize("locks", [True, False], ids=["locked", "no lock"])
@pytest.mark.parametrize("flags", [["--delete", "b", "--delete", "c"], ["--keep", 1]], ids=["delete", "keep"])
@pytest.mark.parametrize("table", TABLES)
def test_a_failure_before_any_commit_leaves_runs_whole_or_invisible_and_a_rerun_finishes(
    runs, out, result, request, monkeypatch, table, flags, locks
):
    def fail():
        raise PermissionError(13, "Denied")

    if not locks:
        request.getfixturevalue("no_locks")
    before_call(monkeypatch, "delete_fits", table, fail)
    untouched = table in ("scorecard", "effects")
    assert runs(*flags)[0] == (2 if table == "scorecard" else 1)
    assert fits_in(out / "scorecard") == fits(out)[0]
    assert list(list_runs(out)["run_id"]) == (["a", "c", "b"] if untouched else ["a"])
    for run_id in fits(out)[0]:
        assert_whole(out, result, run_id)
    assert (runs(*flags)[0], fits(out)) == (0, only("a"))


@pytest.mark.usefixtures("no_locks")
def test_without_a_lock_only_old_leftovers_go(runs, out, result):
    leave_rows(out, result, "old", "6", hours_ago=removal.GRACE_HOURS + 1)
    leave_rows(out, result, "old, untimed", "7", tables=["diagnostics"])
    edit_added_files(out / "diagnostics", lambda file: file.update(modificationTime=0))
    leave_rows(out, result, "b", "8", hours_ago=removal.GRACE_HOURS - 1)
    leave_rows(out, result, "untimed", "9", tables=["diagnostics"])
    status, printed = runs("--delete", "b")
    assert (status, "2 fits (under 'b', 'untimed'). These tables have no lock" in printed) == (0, True)
    kept = only("a", "c")[0]
    assert fits(out) == [kept, kept | {"b": {"8"}}, kept | {"b": {"8"}, "untimed": {"9"}}]


def test_a_removal_waits_for_the_job_that_holds_the_lock(out, result):
    with ThreadPoolExecutor(1) as pool:
        with lock.locked(str(out)):
            run = leave_rows(out, result, "new", "4")
            tidying = pool.submit(removal.remove, local(out))
            with pytest.raises(TimeoutError):
                tidying.result(timeout=0.3)
            local(out).write("effects", run, None)
        assert tidying.result().leftovers == set()
    assert_whole(out, result, "new")


@pytest.mark.usefixtures("no_locks")
@pytest.mark.parametrize("flags", [["--delete", "b"], ["--keep", 2]], ids=["delete", "keep"])
@pytest.mark.parametrize("method", ["fits", "delete_fits"])
@pytest.mark.parametrize("table", TABLES)
def test_a_fit_that_is_published_meanwhile_is_not_harmed(runs, out, result, monkeypatch, table, method, flags):
    # Before the tables have been read, a rerun would itself be the run to delete.
    run_id = "b" if method == "delete_fits" else "new"
    before_call(monkeypatch, method, table, lambda: renamed(result, run_id, "4").write(out))
    assert runs(*flags)[0] == 0
    effects, models, diagnostics = fits(out)
    assert (effects[run_id], effects.get("b") == {"1"}, effects == models == diagnostics) == ({"4"}, False, True)
    assert_whole(out, result, run_id)


@pytest.mark.usefixtures("no_locks")
def test_a_job_whose_rows_were_taken_for_leftovers_writes_them_again(out, result, monkeypatch):
    monkeypatch.setattr(removal, "GRACE_HOURS", 0)
    removals = []
    before_call(monkeypatch, "write", "effects", lambda: removals.append(removal.remove(local(out))))
    renamed(result, "new", "4").write(out)
    assert removals[0].leftovers == {FitKey("new", "4")}
    assert_whole(out, result, "new")
    assert list_runs(out)["run_id"][0] == "new"


@pytest.mark.usefixtures("no_locks")
def test_a_job_whose_run_was_deleted_at_once_leaves_no_rows(out, result, monkeypatch):
    before_call(monkeypatch, "history", "models", lambda: removal.remove(local(out), delete=["new"]))
    renamed(result, "new", "4").write(out)
    assert fits(out) == only(*PUBLISHED)


@pytest.mark.parametrize("table", SMALL_TABLES)
def test_a_removal_restores_the_rows_of_a_job_that_the_lock_did_not_reach(runs, out, result, monkeypatch, table):
    run = leave_rows(out, result, NASTY, "4", tables=[table])

    def publish():
        leave_rows(out, result, NASTY, "4", tables=set(SMALL_TABLES) - {table})
        local(out).write("effects", run, None)

    before_call(monkeypatch, "delete_fits", table, publish)
    status, printed = runs("--tidy")
    assert (status, "restoring its rows" in printed, "nothing to remove" in printed) == (0, True, True), printed
    assert_whole(out, result, NASTY)


def test_spark_lists_and_removes_runs_in_a_catalog_schema(spark, cli, out, result):
    renamed(result, NASTY, "4").write(out)
    # A killed removal has unpublished one run, and a job is about to publish another.
    for table in ("scorecard", "effects"):
        local(out).delete_fits(table, [FitKey("c", "2")])
    leave_rows(out, result, "b", "5")
    spark.sql("CREATE SCHEMA expiring")
    for table in TABLES:
        spark.sql(f"CREATE TABLE expiring.{table} USING delta LOCATION '{out / table}'")
    pd.testing.assert_frame_equal(list_runs(output_schema="expiring", spark=spark), list_runs(out))
    status, printed = cli("runs", "--output-schema", "expiring", "--delete", NASTY, "--delete", "b")
    assert status == 0, printed
    assert fits(out) == [{"a": {"3"}}, *[{"a": {"3"}, "b": {"5"}}] * 2]


@pytest.mark.parametrize("dated_by", ["until", "last event", "run id"])
def test_keeping_the_newest_runs_goes_by_their_data_and_not_by_a_backfill(cli, rows, tmp_path, dated_by):
    for number, day in enumerate(["2026-06-13", "2026-06-14", "2026-06-05", "2026-06-06"]):
        settings = {"run_id": f"night {day}"} if dated_by == "run id" else {"run_id": f"run {number}", "time": "day"}
        settings |= {"until": day} if dated_by == "until" else {}
        estimate_effects(rows.assign(day=day), method="mean", **settings).write(tmp_path)
    assert cli("runs", "--output", tmp_path, "--keep", 2)[0] == 0
    assert list_runs(tmp_path)["last_day"].tolist() == ["2026-06-14", "2026-06-13"]


@pytest.mark.parametrize(
    "engine", ["local", pytest.param("spark", marks=[pytest.mark.jvm, pytest.mark.slow])], indirect=True
)
def test_vacuum_frees_the_files_of_removed_runs_and_no_others(engine, runs, out):
    def n_files():
        return len([*out.glob("*/*/*.parquet")])

    assert (runs("--keep", 1, "--vacuum", "--dry-run")[0], n_files()) == (0, 12)
    status, printed = runs("--keep", 1, "--vacuum", "--engine", engine)
    assert (status, n_files(), fits(out)) == (0, 4, only("a")), printed


@pytest.mark.parametrize("step", ["read_small", "stream"])
def test_a_report_whose_run_is_removed_meanwhile_is_worth_a_retry(cli, out, tmp_path, monkeypatch, step):
    read = getattr(LocalDestination, step)

    def after_a_removal(*arguments):
        monkeypatch.setattr(LocalDestination, step, read)
        removal.remove(local(out), delete=["a"])
        return read(*arguments)

    monkeypatch.setattr(LocalDestination, step, after_a_removal)
    status, printed = cli("report", "--output", out, "--report", tmp_path / "page.html")
    assert (status, "Try again" in printed, (tmp_path / "page.html").exists()) == (1, True, False)
