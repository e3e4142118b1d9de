"""Opens Delta tables with the `deltalake` package, and knows what it lacks."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError, DeltaProtocolError

from aurora_spark.errors import NeedsSparkError
from aurora_spark.input import types
from aurora_spark.input.files.file_system import on_disk
from aurora_spark.input.files.table_formats import DELTA_LOG
from aurora_spark.wording import first_line, listing

# The table features that it is trusted with. A table with any other is left to Spark.
READS = {"columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint"}
WRITES = READS | {"appendOnly", "changeDataFeed", "checkConstraints", "invariants"}
# It fails on a path with one of these, or takes it for another path.
_MISREAD = re.compile(r"[\[\]|\\\x00-\x1f\x7f]|%[0-9A-Fa-f]{2}")


def table_uri(path: str) -> str:
    """A qualified path as `deltalake` takes it."""
    real = Path(on_disk(path)).resolve()
    if odd := _MISREAD.search(real.as_posix()):
        raise NeedsSparkError(f"the deltalake package cannot open a path with {odd[0]!r} in it, as in {str(real)!r}")
    return real.as_uri()


def _require(path: str, features: Sequence[str] | None, known: set[str]) -> None:
    if lacking := sorted(set(features or ()) - known):
        raise NeedsSparkError(f"{on_disk(path)} has the Delta feature {listing(lacking)}, which the local engine lacks")


def open_table(path: str, version: int | None = None) -> DeltaTable:
    """The table at one version, by default its latest."""
    try:
        table = DeltaTable(table_uri(path), version)
    except DeltaProtocolError as error:
        raise NeedsSparkError(f"the deltalake package cannot open {on_disk(path)} ({first_line(error)})") from None
    _require(path, table.protocol().reader_features, READS)
    return table


def require_writable(path: str) -> None:
    """Raises a NeedsSparkError if only Spark may commit to the table."""
    _require(path, open_table(path).protocol().writer_features, WRITES)


def arrow_schema(table: DeltaTable) -> pa.Schema:
    """The table's columns."""
    return pa.schema(table.schema().to_arrow())


def column_types(columns: pa.Schema) -> dict[str, str]:
    """Returns each column's type in Spark SQL."""
    return {field.name: types.type_name(field.type) for field in columns}


def schema_of(columns: Mapping[str, str]) -> pa.Schema:
    """Returns the Arrow schema of columns whose types have their names in Spark SQL."""
    return pa.schema([(name, types.named_type(kind)) for name, kind in columns.items()])


def drop_stale_checksum(path: str) -> None:
    """Removes Spark's checksum of `_last_checkpoint`, which a commit may outdate. Spark would wait and retry."""
    Path(on_disk(path), DELTA_LOG, "._last_checkpoint.crc").unlink(missing_ok=True)


def scan(table: DeltaTable, columns: list[str] | None = None, condition: str | None = None) -> pa.RecordBatchReader:
    """Rows in any order, through DataFusion. The package's PyArrow reader can abort the process at exit."""
    return pa.RecordBatchReader.from_stream(table.scan(columns, condition))


def in_plain_types(rows: pa.Table | pa.RecordBatch) -> pa.Table:
    """Returns scanned rows without the views and dictionaries that some of Arrow's functions lack kernels for."""
    return pa.table([types.cast(one, types.plain(one.type)) for one in rows.columns], rows.column_names)


class StoredRows(NamedTuple):
    """The rows of one version of a table that meet a condition. They are read each time they are asked for."""

    table: DeltaTable
    column_names: list[str]
    condition: str

    def select(self, columns: list[str]) -> StoredRows:
        """Returns the same rows with just these columns."""
        return self._replace(column_names=columns)

    def to_batches(self, max_chunksize: int) -> Iterator[pa.RecordBatch]:
        """Yields the rows in batches of at most this size."""
        for batch in scan(self.table, self.column_names, self.condition):
            yield from in_plain_types(batch).to_batches(max_chunksize)


def data_files(table: DeltaTable) -> pa.Table:
    """A row for each file, with `size_bytes`, `modification_time`, `num_records` and `partition.NAME`."""
    # The package's own flattening fails if only some files have deletion vectors.
    return pa.table(table.get_add_actions(flatten=False)).flatten()


def whole_files(path: str) -> set[str]:
    """Returns what `Files.delta_files` does. A log that cannot be read vouches for no file."""
    try:
        table = open_table(path)
    except DeltaError:
        return set()
    if "deletionVectors" in (table.protocol().reader_features or ()):
        return set()
    return {unquote(uri.rpartition("/")[2]) for uri in table.file_uris()}
