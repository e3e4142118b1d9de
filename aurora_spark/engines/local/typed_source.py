"""Reads Parquet, ORC and JSON files, whose columns have types, as one table."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import partial

import pyarrow as pa
from pyarrow import parquet

from aurora_spark.engines.local.files import open_file, text_size
from aurora_spark.engines.local.limits import Limits
from aurora_spark.engines.local.opened import Opened
from aurora_spark.errors import NeedsSparkError
from aurora_spark.input import types
from aurora_spark.input.files import whole_files
from aurora_spark.input.files.file_system import on_disk
from aurora_spark.input.files.folders import folder_table
from aurora_spark.input.files.json_text import read_json
from aurora_spark.input.files.location import Found
from aurora_spark.input.schemas import merged, spelling
from aurora_spark.input.times import DAY, EPOCH, FIRST_POSSIBLE, MICROSECOND
from aurora_spark.packing.rows import CHUNK_ROWS
from aurora_spark.settings import Settings

# JSON is parsed whole to find its columns, so its text and its values are held together.
JSON_COPIES = 2
# As Python's objects, the values take about this many times their text.
PYTHON_JSON_COPIES = 10
# The microseconds in one step of the numbers that Parquet stores for each kind of time.
STORED_STEPS = {"Date": DAY, "milliseconds": 1000, "microseconds": 1, "nanoseconds": 0.001}


def _ends_before(group: parquet.RowGroupMetaData, name: str, least: datetime) -> bool:
    """Says whether a row group's statistics show that a column has only possible times from before a bound."""
    columns = (group.column(number) for number in range(group.num_columns))
    known = next((column.statistics for column in columns if column.path_in_schema == name), None)
    if known is None or not (known.has_min_max and known.has_null_count) or known.null_count:
        return False
    # The stored numbers are compared, since Python's own times end with the year 9999.
    kind = json.loads(known.logical_type.to_json())
    if (step := STORED_STEPS.get(kind.get("timeUnit", kind["Type"]))) is None:
        return False
    return bool(known.min_raw * step >= FIRST_POSSIBLE and (known.max_raw + 1) * step <= (least - EPOCH) // MICROSECOND)


def _parquet(path: str) -> Opened:
    def opened() -> parquet.ParquetFile:
        return parquet.ParquetFile(on_disk(path), coerce_int96_timestamp_unit="us", pre_buffer=False)

    def read(wanted: list[str], groups: list[int] | None = None) -> Iterator[pa.Table]:
        with opened() as file:
            for batch in map(pa.table, file.iter_batches(CHUNK_ROWS, groups, columns=wanted)):
                yield batch if is_as_read else batch.cast(pa.schema(map(columns.field, batch.column_names)))

    def read_since(name: str, least: datetime, wanted: list[str]) -> Iterator[pa.Table]:
        with opened() as file:
            groups = [
                n for n in range(file.num_row_groups) if not _ends_before(file.metadata.row_group(n), name, least)
            ]
        return read(wanted, groups) if groups else iter(())

    with opened() as file:
        columns = types.parquet_schema(file)
        is_as_read = columns.types == file.schema_arrow.types
        return Opened(columns, file.metadata.num_rows, read, read_since)


def _orc(path: str) -> Opened:
    from pyarrow import orc

    def read(wanted: list[str]) -> Iterator[pa.Table]:
        for field in map(columns.field, wanted):
            if pa.types.is_timestamp(field.type) or b"timestamp_ntz" in (field.metadata or {}).values():
                raise NeedsSparkError(f"the column {field.name!r} holds ORC timestamps, whose zone Arrow does not keep")
        with pa.OSFile(on_disk(path)) as stream:
            file = orc.ORCFile(stream)
            yield from (pa.table(file.read_stripe(stripe, wanted)) for stripe in range(file.nstripes))

    with pa.OSFile(on_disk(path)) as stream:
        file = orc.ORCFile(stream)
        columns = file.schema
        return Opened(columns, file.nrows, read)


def _json(path: str, limits: Limits) -> Opened:
    with open_file(path) as stream:
        content = stream.read()
    require_room = partial(limits.require_memory, len(content) * PYTHON_JSON_COPIES, f"the values of {on_disk(path)}")
    table = read_json(content, on_disk(path), require_room)
    return Opened(table.schema, len(table), lambda wanted: map(pa.table, table.select(wanted).to_batches(CHUNK_ROWS)))


def _require_room_for_json(found: Found, limits: Limits) -> None:
    n_bytes = 0.0
    for entry in found.entries:
        if (size := text_size(entry)) > whole_files.LARGEST_BYTES:
            raise NeedsSparkError(
                f"{on_disk(entry.path)} holds over {whole_files.LIMIT} of JSON, the limit for one file"
            )
        n_bytes += size
        limits.require_memory(n_bytes * JSON_COPIES, "the JSON files")


def _merged(files: list[Opened], folders: dict[str, pa.Array]) -> pa.Schema:
    """Every column that any file has, and then the folders', which displace any of the same name."""
    own = [field for field in merged(file.columns for file in files) if spelling(field.name, list(folders)) is None]
    return pa.schema(own + [pa.field(name, values.type) for name, values in folders.items()])


def _read(files: list[Opened], folders: dict[str, pa.Array], wanted: list[str]) -> Iterator[pa.Table]:
    for number, file in enumerate(files):
        spelt = {name: None if name in folders else spelling(name, file.columns.names) for name in wanted}
        constants = {name: values[number] for name, values in folders.items()}
        # Some column must be read, to count the rows.
        for chunk in file.read([own for own in spelt.values() if own] or file.columns.names[:1]):
            yield pa.table(
                {name: chunk[own] if own else pa.repeat(constants.get(name), len(chunk)) for name, own in spelt.items()}
            )


def open_typed(found: Found, settings: Settings, limits: Limits) -> Opened:
    """A column that a file lacks is null in its rows. A file with no rows has no say in the types."""
    if found.format == "json":
        _require_room_for_json(found, limits)
    readers: dict[str, Callable[[str], Opened]] = {
        "parquet": _parquet,
        "orc": _orc,
        "json": partial(_json, limits=limits),
    }
    files = {path: readers[found.format](path).with_leaves() for path in found.paths}
    files = {path: file for path, file in files.items() if file.n_rows} or files
    folders, kept = folder_table(list(files), found.roots, settings), list(files.values())

    def read_since(name: str, least: datetime, wanted: list[str]) -> Iterator[pa.Table]:
        return _read(kept if name in folders else [file.skipping(name, least) for file in kept], folders, wanted)

    n_rows = sum(file.n_rows for file in kept)
    return Opened(_merged(kept, folders), n_rows, partial(_read, kept, folders), read_since)
