"""Reads Parquet, ORC and JSON files, whose columns have types, as one table."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import pyarrow as pa
from pyarrow import parquet

from aurora_spark.errors import DataError, NeedsSparkError
from aurora_spark.local import types
from aurora_spark.local.files import on_disk, open_file, text_size
from aurora_spark.local.folders import below, folder_table
from aurora_spark.local.json_lines import read_json
from aurora_spark.local.limits import Limits
from aurora_spark.local.opened import Opened
from aurora_spark.packing.rows import CHUNK_ROWS
from aurora_spark.read.location import Found

# JSON is parsed whole to find its columns, so its text and its values are held together.
JSON_COPIES = 2


def _parquet(path: str) -> Opened:
    def opened() -> parquet.ParquetFile:
        return parquet.ParquetFile(on_disk(path), coerce_int96_timestamp_unit="us", pre_buffer=False)

    def read(wanted: list[str]) -> Iterator[pa.Table]:
        with opened() as file:
            yield from map(pa.table, file.iter_batches(CHUNK_ROWS, columns=wanted))

    with opened() as file:
        # This is how Spark stores an instant. Arrow would take it for a time in no zone.
        instants = {column.path for column in file.schema if column.physical_type == "INT96"}
        fields = [
            one.with_type(pa.timestamp("us", "UTC")) if one.name in instants else one for one in file.schema_arrow
        ]
        return Opened(pa.schema(fields), file.metadata.num_rows, read)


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


def _json(path: str) -> Opened:
    with open_file(path) as stream:
        table = read_json(stream.read(), on_disk(path))
    return Opened(table.schema, len(table), lambda wanted: map(pa.table, table.select(wanted).to_batches(CHUNK_ROWS)))


READERS = {"parquet": _parquet, "orc": _orc, "json": _json}


def _spelling(name: str, names: list[str]) -> str | None:
    """As in Spark, files may differ in the case of a column's name."""
    return name if name in names else next((other for other in names if other.lower() == name.lower()), None)


def _merged(files: list[Opened], folders: dict[str, pa.Array]) -> pa.Schema:
    """Every column that any file has, and then the folders', which displace any of the same name."""
    kinds: dict[str, list[pa.DataType]] = {}
    for file in files:
        earlier = [name for name in kinds if name not in file.columns.names]
        for field in file.columns:
            if _spelling(field.name, list(folders)) is None:
                kinds.setdefault(_spelling(field.name, earlier) or field.name, []).append(field.type)
    own = [(name, types.common(found)) for name, found in kinds.items()]
    return pa.schema(own + [(name, values.type) for name, values in folders.items()])


def _read(files: list[Opened], folders: dict[str, pa.Array], wanted: list[str]) -> Iterator[pa.Table]:
    for number, file in enumerate(files):
        spelt = {name: None if name in folders else _spelling(name, file.columns.names) for name in wanted}
        constants = {name: values[number] for name, values in folders.items()}
        # Some column must be read, to count the rows.
        for chunk in file.read([own for own in spelt.values() if own] or file.columns.names[:1]):
            yield pa.table(
                {name: chunk[own] if own else pa.repeat(constants.get(name), len(chunk)) for name, own in spelt.items()}
            )


def open_typed(found: Found, paths: list[str], limits: Limits) -> Opened:
    """A column that a file lacks is null in its rows."""
    if not (folders := folder_table(paths, found.roots)):
        # Spark goes into a subfolder only for its columns.
        paths = [path for path in paths if "/" not in below(path, found.roots)]
    if not paths:
        raise DataError(f"The input {found.path} has data only in subfolders. Name one, or several with a glob.")
    if found.format == "json":
        n_bytes = sum(map(text_size, paths))
        limits.require_memory(n_bytes * JSON_COPIES, "the JSON files")
    files = [READERS[found.format](path) for path in paths]
    return Opened(_merged(files, folders), sum(file.n_rows for file in files), partial(_read, files, folders))
