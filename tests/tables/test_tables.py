import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from deltalake import DeltaTable
from pyspark.sql import functions as F

from aurora_spark import AuroraError, OutputError, estimate_effects
from aurora_spark.spark.destination import Destination
from aurora_spark.tables import publish
from aurora_spark.tables.schema import TABLES
from tests.support import ROOT, assert_same_effects, read_delta

NASTY = "a'b\"c`d\\e/../${x} %2F <script>広告"


def fits(folder):
    """For each table, the fit ids under each run id."""
    return [read_delta(folder / table).groupby("run_id")["fit_id"].agg(set).to_dict() for table in TABLES]


@pytest.fixture(scope="module")
def result(spark, traffic):
    return estimate_effects(spark.createDataFrame(traffic), method="ccl", run_id="first")


def renamed(result, run_id, fit_id):
    run = {"run_id": run_id, "fit_id": fit_id}
    effects = result.effects.withColumns({name: F.lit(value) for name, value in run.items()})
    return replace(
        result, effects=effects, models=result.models.assign(**run), diagnostics=result.diagnostics.assign(**run), **run
    )


def test_a_rerun_replaces_its_own_run_and_no_other(result, tmp_path):
    for run_id, fit_id in (("first", "1"), (NASTY, "2"), (NASTY, "3"), ("x' OR '1'='1", "4")):
        renamed(result, run_id, fit_id).write(tmp_path)
    assert fits(tmp_path) == [{"first": {"1"}, NASTY: {"3"}, "x' OR '1'='1": {"4"}}] * 3
    assert_same_effects(read_delta(tmp_path / "effects").query("fit_id == '3'"), result.effects)
    assert DeltaTable(tmp_path / "models").metadata().configuration["aurora.formatVersion"] == "1"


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


def test_the_independent_reader_sees_large_ids_zeros_and_spaced_names(spark, traffic, tmp_path):
    rows = traffic.assign(advertiser_id=traffic["advertiser_id"] + 2**53 + 1, **{"zip code": "00123"})
    estimate_effects(spark.createDataFrame(rows), unit=["advertiser_id", "zip code"], method="mean").write(tmp_path)
    effects = read_delta(tmp_path / "effects")
    assert set(effects["advertiser_id"]) == set(rows["advertiser_id"])
    assert set(effects["zip code"]) == {"00123"}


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
    assert spark.table("results.models").select("fit_id").distinct().count() == 1


def test_refuses_what_is_not_ours_before_reading_any_rows(spark, cli, result, traffic, traffic_file, tmp_path):
    (tmp_path / "files" / "models").mkdir(parents=True)
    (tmp_path / "files" / "models" / "mine.txt").write_text("keep")
    (tmp_path / "file").write_text("keep")
    spark.range(1).write.format("delta").save(str(tmp_path / "delta" / "effects"))
    estimate_effects(spark.createDataFrame(traffic.astype({"advertiser_id": str})), method="mean").write(
        tmp_path / "keys"
    )
    before = sorted(tmp_path.rglob("*"))
    for output, message in {
        "files": "not ours",
        "file": "is a file",
        "delta": "not an aurora-spark table",
        "delta/effects": "itself a Delta table",
        "keys": "(advertiser_id string), and this run has (advertiser_id bigint)",
    }.items():
        status, printed = cli("estimate", "--input", traffic_file, "--output", tmp_path / output)
        assert (status, message in printed, "Reading" in printed) == (2, True, False)
    assert sorted(tmp_path.rglob("*")) == before

    spark.sql(f"ALTER TABLE delta.`{tmp_path}/keys/effects` SET TBLPROPERTIES ('aurora.formatVersion' = '2')")
    with pytest.raises(OutputError, match="format version 2"):
        result.write(tmp_path / "keys")


def test_a_failure_while_effects_are_written_leaves_the_earlier_run(result, tmp_path):
    result.write(tmp_path)
    second = renamed(result, "first", "doomed")
    failing = second.effects.where(F.when(F.col("advertiser_id") == 1400, F.raise_error("disk full")).isNull())
    doomed = replace(second, effects=failing)
    for _ in range(2):
        with pytest.raises(Exception, match="disk full"):
            doomed.write(tmp_path)
    assert len(read_delta(tmp_path / "models")) == 2 * len(result.models)
    assert fits(tmp_path)[0] == {"first": {result.fit_id}}
    assert_same_effects(read_delta(tmp_path / "effects"), result.effects)


def test_writers_that_do_not_take_turns_retry_their_conflicts(spark, result, tmp_path):
    def write(fit_id):
        destination = Destination(spark, tmp_path, None)
        destination.is_local = False
        publish.publish(renamed(result, "same", fit_id), destination)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, "abc"))
    effects, models, diagnostics = (table["same"] for table in fits(tmp_path))
    assert len(effects) == 1
    assert effects <= models & diagnostics
    assert_same_effects(read_delta(tmp_path / "effects"), result.effects)


def test_retries_are_bounded_and_only_for_conflicts():
    calls = []

    def fail(message):
        calls.append(message)
        raise RuntimeError(message)

    with pytest.raises(AuroraError, match="after 2 conflicts"):
        publish.retrying("writing", lambda: fail("[DELTA_CONCURRENT_APPEND]"), attempts=2)
    with pytest.raises(RuntimeError, match="disk"):
        publish.retrying("writing", lambda: fail("disk"))
    assert len(calls) == 3


def test_format_version_1_opens_whole_and_takes_new_runs(cli, traffic_file, tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "fixtures" / "format-1", tmp_path / "tables")
    old = {table: read_delta(folder / table) for table in TABLES}
    assert old["effects"].groupby("run_id").size().to_dict() == {"version-1": 120}
    assert cli("estimate", "--input", traffic_file, "--output", folder, "--run-id", "new")[0] == 0
    assert cli("report", "--output", folder, "--run-id", "version-1", "--report", tmp_path / "old.html")[0] == 0
    for table, rows in old.items():
        now = read_delta(folder / table)
        assert set(now["run_id"]) == {"version-1", "new"}
        assert now[now["run_id"] == "version-1"].reset_index(drop=True).equals(rows)
