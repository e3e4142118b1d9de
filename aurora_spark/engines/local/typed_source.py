"""Reads Parquet, ORC and JSON files, whose columns have types, as one table."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import pyarrow as pa
from pyarrow import parquet

from aurora_spark.engines.local.files import open_file, text_size
from aurora_spark.engines.local.limits import Limits
from aurora_spark.engines.local.opened import Opened, Skippable
from aurora_spark.errors import NeedsSparkError
from aurora_spark.input import types
from aurora_spark.input.files import whole_files
from aurora_spark.input.files.file_system import on_disk
from aurora_spark.input.files.folders import folder_table
from aurora_spark.input.files.json_text import read_json
from aurora_spark.input.files.location import Found
from aurora_spark.input.schemas import merged, spelling
from aurora_spark.packing.rows import CHUNK_ROWS
from aurora_spark.settings import Settings

# JSON is parsed whole to find its columns, so its text and its values are held together.
JSON_COPIES = 2
# As Python's objects, the values take about this many times their text.
PYTHON_JSON_COPIES = 10


def _needed_groups(path: str, columns: pa.Schema, skippable: Skippable | None) -> list[int] | None:
    """Returns the row groups of a Parquet file whose statistics do not rule them out, or None for all."""
    if skippable is None or skippable.name not in columns.names:
        return None
    if not (pa.types.is_timestamp(kind := columns.field(skippable.name).type) or pa.types.is_date(kind)):
        return None
    # It is slow to import, and few runs skip rows.
    from pyarrow import dataset

    time, (first, end) = dataset.field(skippable.name), (pa.scalar(one, kind) for one in skippable.bounds(kind))
    with pa.OSFile(on_disk(path)) as file:
        needed = dataset.ParquetFileFormat().make_fragment(file).subset(time.is_null() | (time < first) | (time >= end))
        return [group.id for group in needed.row_groups]


def _parquet(path: str) -> Opened:
    def opened() -> parquet.ParquetFile:
        return parquet.ParquetFile(on_disk(path), coerce_int96_timestamp_unit="us", pre_buffer=False)

    def read(wanted: list[str], skippable: Skippable | None) -> Iterator[pa.Table]:
        if (groups := _needed_groups(path, stored, skippable)) == []:
            return
        with opened() as file:
            for batch in map(pa.table, file.iter_batches(CHUNK_ROWS, groups, columns=wanted)):
                yield batch if is_as_read else batch.cast(pa.schema(map(columns.field, batch.column_names)))

    with opened() as file:
        columns, stored = types.parquet_schema(file), file.schema_arrow
        is_as_read = columns.types == stored.types
        return Opened(columns, file.metadata.num_rows, read)


def _orc(path: str) -> Opened:
    from pyarrow import orc

    def read(wanted: list[str], _: Skippable | None) -> Iterator[pa.Table]:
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
    return Opened(
        table.schema, len(table), lambda wanted, _: map(pa.table, table.select(wanted).to_batches(CHUNK_ROWS))
    )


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


def _read(
    files: list[Opened], folders: dict[str, pa.Array], wanted: list[str], skippable: Skippable | None
) -> Iterator[pa.Table]:
    skippable = None if skippable and skippable.name in folders else skippable
    for number, file in enumerate(files):
        spelt = {name: None if name in folders else spelling(name, file.columns.names) for name in wanted}
        constants = {name: values[number] for name, values in folders.items()}
        # Some column must be read, to count the rows.
        for chunk in file.read([own for own in spelt.values() if own] or file.columns.names[:1], skippable):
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
    return Opened(_merged(kept, folders), sum(file.n_rows for file in kept), partial(_read, kept, folders))
