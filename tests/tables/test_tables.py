import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from pyspark.sql import functions as F

from aurora_spark import AuroraError, OutputError, estimate_effects
from aurora_spark.tables import commits, publish
from tests.support import NASTY, assert_same_effects, engine_named, fits, fits_in, read_delta, renamed, saved


@pytest.fixture(scope="module")
def results(traffic):
    """Gives the same run from pandas or from Spark."""

    @cache
    def fit(engine):
        rows = traffic if engine == "local" else engine_named(engine).spark.createDataFrame(traffic)
        return estimate_effects(rows, method="ccl", run_id="first")

    return fit


@pytest.fixture
def result(results, engine):
    return results(engine)


@pytest.fixture(scope="module")
def written(results, tmp_path_factory):
    """Gives the folder to which an engine has written that run. Tests take a copy."""

    @cache
    def write(engine):
        results(engine).write(folder := tmp_path_factory.mktemp("written"))
        return folder

    return write


def test_a_rerun_replaces_its_own_run_and_no_other(engine, result, written, tmp_path):
    shutil.copytree(written(engine), tmp_path, dirs_exist_ok=True)
    for run_id, fit_id in ((NASTY, "2"), (NASTY, "3"), ("x' OR '1'='1", "4"), ("x\\", "5")):
        renamed(result, run_id, fit_id).write(tmp_path)
    assert fits(tmp_path) == [{"first": {result.fit_id}, NASTY: {"3"}, "x' OR '1'='1": {"4"}, "x\\": {"5"}}] * 3
    assert fits_in(tmp_path / "scorecard") == fits(tmp_path)[0]
    assert_same_effects(read_delta(tmp_path / "effects").query("fit_id == '3'"), result.effects)
    assert DeltaTable(tmp_path / "models").metadata().configuration["aurora.formatVersion"] == "4"


def test_odd_names_and_ids_come_back_unchanged(spark, traffic, tmp_path):
    unit, code, group = "unit `id`.x; 広告", 'the "code"', "it's/<b>"
    rows = traffic.assign(**{unit: traffic["advertiser_id"] + 2**62 + 1, code: "007", group: 2**53 + 1})
    rows = rows.replace({"arm": {"treatment": NASTY}})
    settings = {"unit": [unit, code], "by": group, "method": "ccl"}
    estimate_effects(spark.createDataFrame(rows), **settings).write(folder := tmp_path / "o'u`t [1] 広告")
    effects = spark.read.format("delta").load(str(folder / "effects"))
    assert_same_effects(effects, estimate_effects(rows, **settings).effects)
    assert {tuple(row) for row in effects.select('`the "code"`', "arm").collect()} == {("007", NASTY)}
    assert {row[2] for row in spark.read.format("delta").load(str(folder / "models")).collect()} == {None, 2**53 + 1}

    # The independent reader sees the large ids, the zeros and the spaced names too.
    effects = read_delta(folder.rename(tmp_path / "plain") / "effects")
    assert set(effects[unit]) == set(rows[unit])
    assert set(effects[code]) == {"007"}


def test_tables_in_a_catalog_schema(spark, cli, traffic):
    spark.createDataFrame(traffic).write.format("delta").saveAsTable("traffic")
    for method in ("mean", "ccl"):
        assert (
            cli(
                "estimate",
                "--input-table",
                "traffic",
                "--output-schema",
                "results",
                "--run-id",
                NASTY,
                "--method",
                method,
            )[0]
            == 0
        )
    assert_same_effects(spark.table("results.effects"), estimate_effects(traffic, method="ccl").effects)
    small = spark.sql("SELECT fit_id FROM results.models UNION SELECT fit_id FROM results.scorecard")
    assert (small.count(), spark.table("results.scorecard").count()) == (1, 2)


def test_refuses_what_is_not_ours_before_reading_any_rows(engine, cli, result, traffic, traffic_file, tmp_path):
    (tmp_path / "files" / "models").mkdir(parents=True)
    (tmp_path / "files" / "models" / "mine.txt").write_text("keep")
    (tmp_path / "file").write_text("keep")
    write_deltalake(tmp_path / "delta" / "effects", pa.table({"id": [1]}))
    estimate_effects(traffic.astype({"advertiser_id": str}), method="mean").write(tmp_path / "keys")
    before = sorted(tmp_path.rglob("*"))
    for output, message in {
        "files": "not ours",
        "file": "is a file",
        "delta": "not an aurora-spark table",
        "delta/effects": "itself a Delta table",
        "keys": "(advertiser_id string), and this run has (advertiser_id bigint)",
    }.items():
        status, printed = cli("estimate", "--engine", engine, "--input", traffic_file, "--output", tmp_path / output)
        assert (status, message in printed, "Reading" in printed) == (2, True, False)
    assert sorted(tmp_path.rglob("*")) == before

    newer = {"aurora.formatVersion": "5"}
    DeltaTable(tmp_path / "keys" / "effects").alter.set_table_properties(newer, raise_if_not_exists=False)
    with pytest.raises(OutputError, match="format version 5"):
        result.write(tmp_path / "keys")


def test_a_failure_while_effects_are_written_leaves_the_earlier_run(spark, results, written, tmp_path):
    result = results("spark")
    shutil.copytree(written("spark"), tmp_path, dirs_exist_ok=True)
    second = renamed(result, "first", "doomed")
    failing = second.effects.where(F.when(F.col("advertiser_id") == 1400, F.raise_error("disk full")).isNull())
    doomed = replace(second, effects=failing)
    for _ in range(2):
        with pytest.raises(Exception, match="disk full"):
            doomed.write(tmp_path)
    assert len(read_delta(tmp_path / "models")) == 2 * len(result.models)
    assert fits(tmp_path)[0] == fits_in(tmp_path / "scorecard") == {"first": {result.fit_id}}
    assert_same_effects(read_delta(tmp_path / "effects"), result.effects)


def test_writers_that_do_not_take_turns_retry_their_conflicts(engine, result, tmp_path, monkeypatch):
    # As over NFS, where a lock may not reach other hosts.
    monkeypatch.setattr("fcntl.flock", lambda handle, how: None)

    def write(fit_id):
        destination = engine_named(engine).destination(tmp_path, None)
        own = renamed(result, "same", fit_id)
        publish.publish(replace(own, effects=engine_named(engine).own_effects(own)), destination)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, "abc"))
    effects, models, diagnostics = (table["same"] for table in fits(tmp_path))
    assert len(effects) == 1 and fits_in(tmp_path / "scorecard") == {"same": effects}
    assert effects <= models & diagnostics
    assert_same_effects(read_delta(tmp_path / "effects"), result.effects)


def test_retries_are_bounded_and_only_for_conflicts():
    calls = []

    def fail(message):
        calls.append(message)
        raise RuntimeError(message)

    def is_conflict(error):
        return str(error) == "conflict"

    with pytest.raises(AuroraError, match="after 2 conflicts"):
        commits.retrying("writing", lambda: fail("conflict"), is_conflict, attempts=2)
    with pytest.raises(RuntimeError, match="disk"):
        commits.retrying("writing", lambda: fail("disk"), is_conflict)
    assert len(calls) == 3


def test_writing_a_result_twice_changes_nothing(results, tmp_path):
    results("local").write(tmp_path)
    before = sorted(tmp_path.rglob("*"))
    results("local").write(tmp_path)
    assert sorted(tmp_path.rglob("*")) == before


def test_the_draft_of_a_killed_first_commit_is_not_a_table(results, tmp_path):
    saved(tmp_path, f"effects/_delta_log/{0:020}.json#1", b"{")
    results("local").write(tmp_path)
    assert fits(tmp_path) == [{"first": {results("local").fit_id}}] * 3
