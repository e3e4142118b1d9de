"""The table of `exports`, in formats that have types. Each form gives its path, and the type of its column `test`."""

import gzip
import json
from datetime import date, datetime
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
from deltalake import write_deltalake
from pyarrow import orc, parquet

from tests.input.exports import ROWS
from tests.support import saved

TABLE = pa.Table.from_pandas(ROWS, preserve_index=False).replace_schema_metadata()
HALVES = TABLE[:100], TABLE[100:]
NOON = datetime(2026, 5, 1, 12)


def with_test(value, kind=None):
    return TABLE.append_column("test", pa.array([value] * len(TABLE), kind))


def as_json(table):
    return "".join(json.dumps(row) + "\n" for row in table.to_pylist()).encode()


def save(table, path, kind="parquet", **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if kind == "json":
        path.write_bytes(as_json(table))
    else:
        {"parquet": parquet, "orc": orc}[kind].write_table(table, path, **options)
    return path


def typed_key(value, kind, name, **options):
    return lambda folder: (save(with_test(value, kind), folder / "in", **options), name)


def in_folders(kind, value, name):
    def write(folder):
        for bucket in range(4):
            rows = TABLE.filter(pa.compute.field("bucket") == bucket).drop_columns("bucket")
            save(rows, folder / "in" / f"test={value}" / f"bucket={bucket}" / "part", kind)
        saved(folder, "in/_SUCCESS", b"done")
        return folder / "in", name

    return write


def several_files(folder):
    save(HALVES[0], folder / "in" / "a")
    capitalised = HALVES[1].rename_columns([name.replace("cost", "Cost") for name in TABLE.column_names])
    save(capitalised.append_column("later", HALVES[1]["arm"]), folder / "in" / "b")
    save(TABLE, folder / "in" / "archive" / "c")
    return folder / "in", None


def globbed(folder):
    for name, rows in zip("abc", (*HALVES, TABLE), strict=True):
        save(rows, folder / f"{name}1.parquet")
    return folder / "{a,b}[^2].*", None


def mixed_json(folder):
    rows = [row | {"test": 7 if number % 2 else "7", "x": [number]} for number, row in enumerate(TABLE.to_pylist())]
    return saved(folder, "in.json", json.dumps(rows).encode()), "string"


def delta(folder):
    write_deltalake(folder / "in", with_test(date(2026, 5, 1)), partition_by=["test", "arm"])
    return folder / "in", "date"


def partition_of_delta(folder):
    write_deltalake(folder / "in", with_test(7)[:200], partition_by=["test"])
    write_deltalake(folder / "in", pa.concat_tables([with_test(7), with_test(8)]), mode="overwrite")
    return folder / "in" / "test=7", "bigint"


def differing_files(kind):
    def write(folder):
        floats = HALVES[1].set_column(3, "impressions", HALVES[1]["impressions"].cast("double"))
        for day, rows in enumerate(
            [HALVES[0].append_column("x", HALVES[0]["arm"]), floats.append_column("x", floats["cost"])]
        ):
            save(rows, folder / "in" / f"day={day}" / "part", kind)
        if kind == "parquet":
            save(pa.table({name: pa.nulls(0) for name in TABLE.column_names}), folder / "in" / "day=2" / "part")
        return folder / "in", None

    return write


def odd_unused_columns(folder):
    odd = {"day": pa.timestamp("ns"), "hour": pa.time64("ns"), "wait": pa.duration("s"), "x": pa.int8(), "X": pa.int8()}
    odd["bignumeric"] = pa.decimal256(76, 38)
    table = TABLE.append_column("amounts", pa.array([[1]] * len(TABLE), pa.list_(odd["bignumeric"])))
    for name, kind in odd.items():
        table = table.append_column(name, pa.array([1] * len(TABLE), kind))
    return save(table, folder / "in"), None


def indented_json(folder):
    saved(folder, "in/test=7/a.json", json.dumps(HALVES[0].to_pylist(), indent=2).encode("utf-16"))
    saved(folder, "in/test=7/b.json", "".join(json.dumps(row, indent=2) for row in HALVES[1].to_pylist()).encode())
    saved(folder, "in/test=7/c.json", b"[]")
    return folder / "in", "int"


FORMS = {
    **{f"{kind} in folders": in_folders(kind, "007", "string") for kind in ("parquet", "orc", "json")},
    "integer folders": in_folders("parquet", "7", "int"),
    "long folders": in_folders("parquet", 2**40, "bigint"),
    "date folders": in_folders("parquet", "2026-05-01", "date"),
    "time folders": in_folders("parquet", "2026-05-01 12%3A00%3A00", "timestamp"),
    "escaped folders": in_folders("parquet", "a%2Fb c", "string"),
    "several files": several_files,
    "glob": globbed,
    "delta": delta,
    "partition of delta": partition_of_delta,
    **{f"differing {kind} files": differing_files(kind) for kind in ("parquet", "orc")},
    "odd unused columns": odd_unused_columns,
    "indented json": indented_json,
    **({"uuid": typed_key(UUID(int=2**127 + 10).bytes, pa.uuid(), "string")} if hasattr(pa, "uuid") else {}),
    "nanoseconds": typed_key(NOON, pa.timestamp("ns"), "timestamp_ntz"),
    "instant in nanoseconds": typed_key(NOON, pa.timestamp("ns", "UTC"), "timestamp"),
    "dates in json": lambda folder: (
        saved(folder, "a.json.gz", gzip.compress(as_json(with_test("2026-05-01")))),
        "string",
    ),
    "huge integers in json": lambda folder: (
        saved(folder, "a.json", as_json(with_test(2**64 - 1, pa.uint64()))),
        "decimal(20,0)",
    ),
    "mixed json in an array": mixed_json,
    "byte": typed_key(7, pa.int8(), "tinyint"),
    "unsigned": typed_key(2**32 - 1, pa.uint32(), "bigint"),
    "unsigned long": typed_key(2**64 - 1, pa.uint64(), "decimal(20,0)"),
    "float": typed_key(1.5, pa.float32(), "float"),
    "decimal": typed_key(Decimal("1.50"), pa.decimal128(9, 2), "decimal(9,2)"),
    "boolean": typed_key(True, None, "boolean"),
    "binary": typed_key(b"\xff\x00", None, "binary"),
    "category": typed_key("a", pa.dictionary(pa.int8(), pa.string()), "string"),
    "instant": typed_key(NOON, pa.timestamp("ms", "Asia/Tokyo"), "timestamp"),
    "instant as Spark writes it": typed_key(
        NOON, pa.timestamp("us", "UTC"), "timestamp", use_deprecated_int96_timestamps=True
    ),
    "time in no zone": typed_key(NOON, pa.timestamp("us"), "timestamp_ntz"),
}


def write(form, folder):
    """The path, the settings to read it by, and the types of the group columns."""
    path, kind = FORMS[form](folder)
    return (path, {"by": "test"}, {"test": kind}) if kind else (path, {}, {})
