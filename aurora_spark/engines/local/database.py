"""DuckDB, as the local engine uses it: over rows that it is handed, with no access to files or to the network."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import TYPE_CHECKING

import pyarrow as pa

from aurora_spark.engines.local.limits import Limits
from aurora_spark.engines.local.packed import RowStream
from aurora_spark.engines.local.threads import MAX_THREADS, n_cores
from aurora_spark.errors import NeedsSparkError
from aurora_spark.packing.rows import CHUNK_ROWS
from aurora_spark.runtime.libraries import require_libraries

if TYPE_CHECKING:
    import duckdb

# DuckDB's joins and sums may take this share of the memory. The rest is for their result, and for the readers.
MEMORY_SHARE = 0.5


def connect(threads: int, memory: float | None = None) -> duckdb.DuckDBPyConnection:
    """Returns a database in memory. Only the runs that need it pay for its import."""
    require_libraries("duckdb")
    import duckdb

    config: dict[str, str | bool | int | float | list[str]] = {
        "threads": threads,
        "temp_directory": "",
        "autoinstall_known_extensions": False,
        "python_enable_replacements": False,
        # It cannot know the size of a stream, and would take that for the small side of a join.
        "disabled_optimizers": "join_order,build_side_probe_side",
    }
    connection = duckdb.connect(config=config | ({} if memory is None else {"memory_limit": f"{memory:.0f}B"}))
    connection.execute(
        "SET GLOBAL TimeZone = 'UTC'; SET enable_progress_bar = false; SET enable_external_access = false"
    )
    return connection


class _Stream:
    """Rows for DuckDB to read. An error of theirs ends the stream and is kept, since DuckDB would reduce it to text.

    DuckDB reads a PyArrow reader through a scanner that runs ahead without bound. It reads this class directly.
    """

    def __init__(self, rows: RowStream, errors: list[BaseException]) -> None:
        self._rows, self._errors = rows, errors

    def _batches(self) -> Iterator[pa.RecordBatch]:
        try:
            for chunk in self._rows.chunks():
                yield from chunk.to_batches()
        except Exception as error:
            self._errors.append(error)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return pa.RecordBatchReader.from_batches(self._rows.schema, self._batches()).__arrow_c_stream__()


@cache
def _for_types() -> duckdb.DuckDBPyConnection:
    return connect(threads=1)


def schema(sql: str, tables: Mapping[str, pa.Schema]) -> pa.Schema:
    """Returns the columns of a query's result. Opening a database takes far longer, so these queries share one."""
    with _for_types().cursor() as connection:
        for name, columns in tables.items():
            connection.register(name, _Stream(RowStream.of(columns.empty_table()), []))
        return connection.sql(sql).to_arrow_reader(CHUNK_ROWS).schema


def query(sql: str, tables: Mapping[str, RowStream], limits: Limits) -> Iterable[pa.Table]:
    """Yields the result in chunks, of which the first is empty. Raises a NeedsSparkError if memory runs out."""
    memory = None if limits.memory is None else limits.memory * MEMORY_SHARE
    errors: list[BaseException] = []
    with connect(min(n_cores(), MAX_THREADS), memory) as connection:
        import duckdb

        try:
            connection.execute("SET preserve_insertion_order = false")
            for name, rows in tables.items():
                connection.register(name, _Stream(rows, errors))
            reader: pa.RecordBatchReader = connection.sql(sql).to_arrow_reader(CHUNK_ROWS)
            yield reader.schema.empty_table()
            yield from (pa.table(batch) for batch in reader if not errors)
        except (duckdb.OutOfMemoryException, OSError) as error:
            if "Out of Memory" not in str(error):
                raise
            raise NeedsSparkError("the join of the tables does not fit in memory") from None
    if errors:
        raise errors[0]
