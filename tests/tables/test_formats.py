"""Tables of each format version open whole, and older ones are upgraded by their first write."""

import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pandas as pd
import pytest
from deltalake import DeltaTable, Field, Schema
from deltalake.exceptions import CommitFailedError

from aurora_spark import estimate_effects, load_run
from aurora_spark.engines.local import mapped_columns
from aurora_spark.tables import publish, schema
from aurora_spark.tables.schema import ADDED, TABLES
from tests.support import (
    PROGRAMS,
    ROOT,
    assert_same_effects,
    engine_named,
    fits,
    fits_in,
    page_text,
    read_delta,
    renamed,
    run,
    to_pandas,
)

# Columns are added to two tables, three versions are marked, one table is created, and three are written.
UPGRADE_COMMITS = 9
SLOW_JVM = [pytest.mark.jvm, pytest.mark.slow]
FIRST_TABLES = ("effects", "models", "diagnostics")


def fixture(version, tmp_path):
    """A copy, and its rows."""
    folder = shutil.copytree(ROOT / "tests" / "fixtures" / f"format-{version}", tmp_path / "tables")
    return folder, {table: read_delta(folder / table) for table in TABLES if (folder / table).exists()}


def versions(folder):
    return {DeltaTable(table).metadata().configuration["aurora.formatVersion"] for table in folder.iterdir()}


def assert_kept(folder, old):
    for table, rows in old.items():
        now = read_delta(folder / table)
        now = now[now["run_id"] == rows["run_id"][0]].reset_index(drop=True)
        assert now[rows.columns].equals(rows)
        assert now.drop(columns=rows.columns).isna().all(axis=None)


@pytest.mark.parametrize(
    ("engine", "version"),
    [
        *(("local", version) for version in range(1, schema.FORMAT_VERSION + 1)),
        # Versions 1 and 3 have the longest upgrade and the commonest.
        *(pytest.param("spark", version, marks=pytest.mark.jvm) for version in (1, 3)),
        *(pytest.param("spark", version, marks=SLOW_JVM) for version in (2, 4)),
    ],
    indirect=["engine"],
)
def test_each_version_opens_whole_and_takes_new_runs_and_reruns(engine, cli, traffic, traffic_file, tmp_path, version):
    (folder, old), run_id = fixture(version, tmp_path), f"version-{version}"
    assert old["effects"].groupby("run_id").size().to_dict() == {run_id: 120}
    common = ["--engine", engine, "--output", folder]
    report = ["report", *common, "--run-id", run_id, "--report"]

    files = sorted(folder.rglob("*"))
    assert cli(*report, tmp_path / "before.html")[0] == 0
    loaded = load_run(folder, spark=getattr(engine_named(engine), "spark", None))
    loaded.report(tmp_path / "loaded.html")
    effects = to_pandas(loaded.effects)
    assert_same_effects(effects[old["effects"].columns], old["effects"])
    assert [*effects.columns[3:]] == [*schema.own_columns("effects", [])] and loaded.summary()["lead"][0] in page_text(
        tmp_path / "loaded.html"
    )
    assert (sorted(folder.rglob("*")), versions(folder)) == (files, {str(version)})

    assert cli("estimate", *common, "--input", traffic_file, "--run-id", "new")[0] == 0
    assert (versions(folder), fits_in(folder / "scorecard")) == ({"4"}, fits(folder)[0])
    assert_kept(folder, old)
    pd.testing.assert_frame_equal(load_run(folder, run_id).scorecard, loaded.scorecard)
    assert_same_effects(read_delta(folder / "effects").query("run_id == 'new'"), estimate_effects(traffic).effects)
    assert cli(*report, tmp_path / "after.html")[0] == 0
    page = page_text(tmp_path / "after.html")
    assert page == page_text(tmp_path / "before.html") == page_text(tmp_path / "loaded.html")
    assert ("Largest effects" in page, "Advertisers called up or down" in page) == (version == 1, version > 1)

    assert cli("estimate", *common, "--input", traffic_file, "--method", "ccl", "--run-id", run_id)[0] == 0
    effects, models, diagnostics = fits(folder)
    assert effects == models == diagnostics == fits_in(folder / "scorecard")
    assert not effects[run_id] & set(old["effects"]["fit_id"])


@pytest.mark.parametrize(
    ("killed", "commits"),
    [
        *(("local", n) for n in range(1, UPGRADE_COMMITS)),
        *(pytest.param("spark", n, marks=SLOW_JVM) for n in (1, 2, 4, 6)),
    ],
)
def test_a_job_killed_during_the_upgrade_loses_nothing(cli, traffic, traffic_file, tmp_path, killed, commits):
    folder, old = fixture(1, tmp_path)
    flags = ["--input", traffic_file, "--output", folder, "--method", "ccl", "--run-id", "new"]
    status, printed = run(sys.executable, PROGRAMS / "die_after.py", commits, "--engine", killed, *flags)
    assert status == -signal.SIGKILL, printed
    assert_kept(folder, old)
    assert set(fits(folder)[0]) == {"version-1"}
    assert cli("report", "--output", folder, "--report", tmp_path / "page.html")[0] == 0

    assert cli("estimate", *flags)[0] == 0
    assert versions(folder) == {"4"}
    assert_kept(folder, old)
    new = read_delta(folder / "effects").query("run_id == 'new'")
    assert_same_effects(new, estimate_effects(traffic, method="ccl").effects)


@pytest.mark.slow
def test_tables_in_a_catalog_schema_are_upgraded(spark, traffic, tmp_path):
    folder, old = fixture(1, tmp_path)
    spark.sql("CREATE SCHEMA released")
    for table in FIRST_TABLES:
        spark.sql(f"CREATE TABLE released.{table} USING delta LOCATION '{folder / table}'")
    estimate_effects(spark.createDataFrame(traffic), run_id="new").write(output_schema="released")
    assert versions(folder) == {"4"}
    assert_kept(folder, old)
    assert spark.table("released.scorecard").groupBy("run_id").count().count() == 2
    assert_same_effects(spark.table("released.effects").where("run_id = 'new'"), estimate_effects(traffic).effects)


def test_a_dry_run_and_a_refused_run_upgrade_nothing(cli, traffic_file, tmp_path):
    folder, _ = fixture(1, tmp_path)
    files, flags = sorted(folder.rglob("*")), ["estimate", "--input", traffic_file, "--output", folder]
    assert (cli(*flags, "--dry-run")[0], cli(*flags, "--unit", "clicks")[0]) == (0, 2)
    assert sorted(folder.rglob("*")) == files


@pytest.mark.parametrize("engine", ["local", pytest.param("spark", marks=SLOW_JVM)], indirect=True)
def test_writers_that_do_not_take_turns_upgrade_together(engine, traffic, tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", lambda handle, how: None)
    (folder, old), used = fixture(1, tmp_path), engine_named(engine)
    result = estimate_effects(traffic if engine == "local" else used.spark.createDataFrame(traffic), method="ccl")

    def write(run_id):
        destination, own = used.destination(folder, None), renamed(result, run_id, run_id)
        publish.publish(replace(own, effects=used.own_effects(own)), destination)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, "abc"))
    assert [set(table) for table in fits(folder)] == [{"version-1", "a", "b", "c"}] * 3
    assert fits_in(folder / "scorecard") == fits(folder)[0]
    assert len(read_delta(folder / "scorecard")) == 4 * len(result.scorecard)
    assert_kept(folder, old)


def as_version_1(result, folder):
    """The tables that the first release wrote for these keys."""
    for table in FIRST_TABLES:
        rows = result.effects if table == "effects" else getattr(result, table)
        keys = schema.Keys(dict.fromkeys(result.by, "bigint"), dict.fromkeys(result.unit_columns, "bigint"))
        columns = dict(list(keys.columns(table).items())[: -len(ADDED[table]) or None])
        destination = engine_named("local").destination(folder, None)
        destination.create(table, columns)
        destination.set_property(table, "aurora.formatVersion", "1")
        destination.write(table, replace(result, **{table: rows[list(columns)]}), None)
    return {table: read_delta(folder / table) for table in FIRST_TABLES}


def test_spark_takes_a_table_with_column_mapping_that_the_local_engine_upgraded(spark, traffic, tmp_path):
    rows, settings = traffic.rename(columns={"advertiser_id": "Ad ID"}), {"unit": "Ad ID"}
    old = as_version_1(local := estimate_effects(rows, run_id="old", **settings), tmp_path)
    renamed(local, "local", "1").write(tmp_path)
    estimate_effects(spark.createDataFrame(rows), run_id="spark", **settings).write(tmp_path)
    effects = spark.read.format("delta").load(str(tmp_path / "effects"))
    for run_id in ("local", "spark"):
        assert_same_effects(effects.where(effects.run_id == run_id), local.effects)
    assert effects.where("run_id = 'old' AND lift IS NULL AND estimate IS NOT NULL").count() == len(old["effects"])
    assert spark.sql(f"DESCRIBE HISTORY delta.`{tmp_path}/effects`").where("operation = 'ADD COLUMNS'").count() == 1


def test_adding_mapped_columns_never_replaces_another_writers_commit(traffic, tmp_path):
    as_version_1(estimate_effects(traffic.rename(columns={"advertiser_id": "Ad ID"}), unit="Ad ID"), tmp_path)
    stale, destination = DeltaTable(tmp_path / "effects"), engine_named("local").destination(tmp_path, None)
    for _ in range(2):
        destination.add_columns("effects", {"first": "double"})
    with pytest.raises(CommitFailedError) as lost:
        mapped_columns.add_columns(stale, tmp_path / "effects", Schema([Field("second", "double")]))
    assert destination.is_conflict(lost.value)
    assert list(destination.columns("effects"))[-2:] == ["unit_size", "first"]


@pytest.mark.parametrize(
    ("engine", "by", "unit", "ours"),
    [
        ("local", "verdict", ["verdict_", "raw_lift"], ["lift", "verdict__", "raw_lift_"]),
        # The space turns on column mapping.
        ("local", "segment_value", ["Lift", "the shop"], ["lift_", "verdict", "raw_lift"]),
        pytest.param(
            "spark", "lift", ["verdict", "the shop"], ["lift_", "verdict_", "raw_lift"], marks=pytest.mark.jvm
        ),
    ],
    indirect=["engine"],
)
def test_keys_that_bear_the_new_columns_names_keep_them(engine, cli, traffic, tmp_path, by, unit, ours):
    folder = tmp_path / "out"
    rows = traffic.assign(**dict.fromkeys(unit, traffic["advertiser_id"]), **{by: 7})
    rows.to_parquet(tmp_path / "in.parquet")
    expected = estimate_effects(rows, by=by, unit=unit, run_id="old")
    old = as_version_1(expected, folder)
    flags = ["--input", tmp_path / "in.parquet", "--by", by, *(f"--unit={name}" for name in unit), "--run-id", "new"]
    assert cli("estimate", "--engine", engine, "--output", folder, *flags, "--report", tmp_path / "a.html")[0] == 0
    assert_kept(folder, old)
    new = read_delta(folder / "effects").query("run_id == 'new'")
    assert_same_effects(new, expected.effects)
    assert [new.columns[-12], new.columns[-8], new.columns[-7]] == ours
    assert set(new[unit[0]]) == set(rows[unit[0]])
    assert cli("report", "--engine", engine, "--output", folder, "--report", tmp_path / "b.html")[0] == 0
    assert (tmp_path / "b.html").read_text() == (tmp_path / "a.html").read_text()
    assert "called up or down" in page_text(tmp_path / "b.html")
