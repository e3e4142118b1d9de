"""Which files of a folder are read: not a table format's, not an export's sidecars, and not our own output."""

import json

import pyarrow as pa
import pytest
from deltalake import write_deltalake

from aurora_spark import DataError, estimate_effects
from aurora_spark.input.files.location import Location
from aurora_spark.settings import Settings
from tests.input import exports, typed
from tests.support import assert_same_effects, engine_named, finding, fit_files, saved

CSV, PARQUET = exports.CLEAN.encode(), exports.ROWS.to_parquet(index=False)
ICEBERG = "t/metadata/00002-0a1b.metadata.json"
# A file that marks the table, one of its data files, the paths that a user might give, and the format's name.
TABLE_FORMATS = [
    (ICEBERG, "t/data/a.parquet", ["t", "t/data", "t/data/a.parquet", "t/data/*.parquet", "."], "Iceberg"),
    ("t/metadata/v3.gz.metadata.json", "t/data/01/10/day=1/a.parquet", ["t/data/01/10/day=1"], "Iceberg"),
    ("t/.hoodie/hoodie.properties", "t/2026/05/a.parquet", ["t", "t/2026/05", "t/*/*"], "Hudi"),
    ("t/snapshot/snapshot-4", "t/bucket-0/a.parquet", ["t/bucket-0"], "Paimon"),
    ("t/base_0000001/a", "t/delta_0000002_0000002_0000/a", ["t", "t/base_0000001", "t/*"], "transactional Hive"),
]


@pytest.fixture(scope="module")
def clean():
    return estimate_effects(exports.ROWS, method="ccl").effects


def opened(engine, path, **location):
    return engine_named(engine).open(Location(str(path), **location), Settings())


@pytest.mark.parametrize(("marker", "data", "paths", "name"), TABLE_FORMATS)
def test_the_files_of_a_table_format_are_refused_with_the_way_to_read_them(engine, tmp_path, marker, data, paths, name):
    saved(tmp_path, marker, b"{}" if "metadata" in marker else PARQUET)
    saved(tmp_path, data, PARQUET)
    for path in paths:
        with pytest.raises(DataError, match=f"belong to the {name} table.*--input-table"):
            opened(engine, tmp_path / path)


def test_a_link_into_a_table_is_refused_and_an_export_beside_its_files_is_not(tmp_path, clean):
    saved(tmp_path, ICEBERG, b"{}")
    (tmp_path / "link").symlink_to(saved(tmp_path, "t/data/a.parquet", PARQUET).parent)
    with pytest.raises(DataError, match="Iceberg"):
        opened("local", tmp_path / "link")
    assert_same_effects(fit_files("local", saved(tmp_path, "t/export.csv", CSV)).effects, clean)


def test_a_delta_tables_files_are_read_only_while_its_log_vouches_for_all(engine, tmp_path):
    table = tmp_path / "day=1"
    write_deltalake(table, typed.TABLE)
    assert "without its log" in opened(engine, table / "*.parquet").notes[0].message
    write_deltalake(table, typed.TABLE, mode="overwrite")
    for path, location in ((table / "*.parquet", {}), (table, {"format": "parquet"}), (tmp_path, {})):
        with pytest.raises(DataError, match=r"belong to the Delta table.*the table's own folder"):
            opened(engine, path, **location)


def urls(*names):
    return json.dumps({"entries": [{"url": f"s3://bucket/unload/{name}"} for name in names]}, indent=2).encode()


def stream_log(name):
    return b"v1\n" + json.dumps({"path": f"file:///elsewhere/{name}", "action": "add"}).encode()


# The files of each folder, and the subjects of its warnings. Its rows are those of one file.
EXPORTS = {
    "Athena": (
        {
            "q.csv": CSV,
            "q.csv.metadata": b"\n\x1b2026\x00",
            "q-manifest.csv": b"s3://bucket/q.csv\n",
            "README.md": b"Hi",
        },
        set(),
    ),
    "Redshift": ({"0000_part_00.parquet": PARQUET, "manifest": urls("0000_part_00.parquet"), "a.md5": b"1"}, set()),
    "Redshift, over an older unload": (
        {"b_000": PARQUET, "b_001": PARQUET, "b_manifest": urls("b_000", "b_002")},
        {"unlisted_files", "missing_files"},
    ),
    "a stream with a failed batch": (
        {"part-1.parquet": PARQUET, "part-2.parquet": PARQUET, "_spark_metadata/0": stream_log("part-2.parquet")},
        set(),
    ),
    "Databricks, overwritten": (
        {
            "part-0-tid-1.csv": CSV,
            "part-0-tid-2.csv": CSV,
            "_committed_1": b'{"added": ["part-0-tid-1.csv"], "removed": []}',
            "_committed_2": b'{"added": ["part-0-tid-2.csv"], "removed": ["part-0-tid-1.csv"]}',
        },
        set(),
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_is_read_without_its_sidecars_and_leftovers(engine, tmp_path, clean, name):
    files, warned = EXPORTS[name]
    for path, content in files.items():
        saved(tmp_path, path, content)
    result = fit_files(engine, tmp_path)
    assert_same_effects(result.effects, clean)
    assert result.summary()["input_rows"]["read"] == len(exports.ROWS)
    assert set(finding(result, "input").query("warning")["subject"]) == warned
    assert any("Passed over" in message for message in result.diagnostics["message"].dropna())


@pytest.mark.parametrize("name", ["a stream with a failed batch", "Databricks, overwritten"])
def test_a_glob_passes_over_leftovers_too(tmp_path, name):
    for path, content in (EXPORTS[name][0] | {"_temporary/0/part-9.csv": CSV}).items():
        saved(tmp_path, path, content)
    assert fit_files("local", tmp_path / "*").summary()["input_rows"]["read"] == len(exports.ROWS)


def test_data_in_a_file_called_manifest_is_data(tmp_path):
    for name in ("a.csv", "shipping_manifest.csv"):
        saved(tmp_path, name, CSV)
    assert fit_files("local", tmp_path).summary()["input_rows"]["read"] == 2 * len(exports.ROWS)


@pytest.mark.parametrize(
    ("name", "content"),
    [("z.csv", CSV), ("z.parquet", PARQUET), ("z.json", typed.as_json(typed.TABLE))],
    ids=["csv", "parquet", "json"],
)
def test_a_job_that_writes_into_its_input_folder_works_every_night(cli, tmp_path, name, content):
    saved(tmp_path, name, content)
    for night in range(3):
        beside = ["--report", tmp_path / "report.html", "--summary-json", summary := tmp_path / f"{night}.json"]
        status, printed = cli(
            "estimate", "--input", tmp_path, "--output", tmp_path / "out", "--method", "mean", *beside
        )
        assert (status, json.loads(summary.read_text())["input_rows"]["read"]) == (0, len(exports.ROWS)), printed


def test_spark_passes_over_the_output_in_a_partitioned_input_too(spark, tmp_path, clean):
    path, settings, _ = typed.write("integer folders", tmp_path)
    estimate_effects(exports.ROWS, method="mean").write(path / "out")
    assert_same_effects(fit_files("spark", path, **settings).effects.drop("test"), clean)


def test_a_format_that_is_not_read_is_named(engine, tmp_path):
    with pa.ipc.new_file(tmp_path / "a.feather", typed.TABLE.schema) as file:
        file.write(typed.TABLE)
    saved(tmp_path, "a.avro", b"Obj\x01\x04\x14avro.codec\x08null\xff")
    for name, kind in (("a.avro", "Avro"), ("a.feather", "Arrow IPC")):
        with pytest.raises(DataError, match=f"is {kind}.*Save it as Parquet"):
            opened(engine, tmp_path / name)
