"""What a stored run records of itself, which run is the latest, and runs that have lost rows."""

import shutil
from datetime import UTC, datetime

import pytest
from deltalake import DeltaTable

import aurora_spark
from aurora_spark import DataError, OutputError, estimate_effects
from aurora_spark.tables import provenance, schema
from aurora_spark.tables.stored import latest_runs, read_run
from tests.support import ROOT, assert_same_effects, engine_named, read_delta, renamed


@pytest.fixture(scope="module")
def result(traffic):
    return estimate_effects(traffic, method="mean", shares={"control": 9, "treatment": 1})


def stored(engine, folder, run_id=None):
    return read_run(engine_named(engine).destination(folder, None), run_id)


def test_a_run_stores_its_release_and_when_it_was_published(job, traffic_file, tmp_path):
    started, summary = datetime.now(UTC), job(traffic_file)
    facts = provenance.of(stored("local", tmp_path / "out").models)
    assert facts["release"] == summary["release"] == aurora_spark.__version__
    assert facts["published_at"] == summary["published_at"]
    assert started < datetime.fromisoformat(facts["published_at"]) < datetime.now(UTC)


def test_the_latest_run_is_the_one_published_last_whatever_became_of_the_files(engine, result, tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "fixtures" / "format-2", tmp_path / "tables")
    for run_id, fit_id in (("b", "1"), ("c", "2"), ("a", "3"), ("b", "4")):
        renamed(result, run_id, fit_id).write(folder)
    # As a job does that is killed before it publishes.
    killed = renamed(result, "c", "5")
    killed.models["setting"] = provenance.with_time(killed.models, provenance.now())["setting"]
    engine_named("local").destination(folder, None).write("models", killed, None)
    for run_id in ("c", "version-2"):
        DeltaTable(folder / "effects").delete(f"run_id = '{run_id}' AND advertiser_id = 3")
    DeltaTable(folder / "models").optimize.compact()
    assert [*latest_runs(engine_named(engine).destination(folder, None))] == ["b", "a", "c", "version-2"]


@pytest.mark.parametrize(("table", "rows"), [("diagnostics", "true"), ("diagnostics", "warning"), ("models", "true")])
def test_a_run_that_has_lost_rows_is_not_reported_as_sound(cli, result, tmp_path, table, rows):
    result.write(tmp_path)
    DeltaTable(tmp_path / table).delete(rows)
    status, printed = cli("report", "--output", tmp_path, "--report", tmp_path / "page.html")
    assert (status, "has lost" in printed, (tmp_path / "page.html").exists()) == (2, True, False), printed


def test_nor_is_one_from_before_the_count_was_kept(engine, tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "fixtures" / "format-2", tmp_path / "tables")
    DeltaTable(folder / "diagnostics").delete()
    with pytest.raises(DataError, match=r"has lost its rows in .*diagnostics"):
        stored(engine, folder)


def test_a_key_may_be_narrower_than_the_tables(engine, traffic, tmp_path):
    wide, narrow = (
        traffic.assign(test=1).astype(dict.fromkeys(["advertiser_id", "test"], kind)) for kind in ("int64", "int32")
    )
    expected = estimate_effects(wide, by="test", method="mean", run_id="wide")
    expected.write(tmp_path)
    rows = narrow if engine == "local" else engine_named(engine).spark.createDataFrame(narrow)
    estimate_effects(rows, by="test", method="mean", run_id="narrow").write(tmp_path)
    assert_same_effects(read_delta(tmp_path / "effects").query("run_id == 'narrow'"), expected.effects)
    with pytest.raises(OutputError, match="has the keys"):
        estimate_effects(wide.astype({"test": float}), by="test", method="mean").write(tmp_path)


@pytest.mark.parametrize(
    ("wide", "narrow"), [("bigint", "tinyint"), ("decimal(20,0)", "bigint"), ("decimal(12,2)", "decimal(9,2)")]
)
def test_only_a_wider_type_holds_another(wide, narrow):
    assert (schema.holds(wide, narrow), schema.holds(narrow, wide)) == (True, False)
