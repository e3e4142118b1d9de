"""DuckDB, as the local engine uses it: over rows that it is handed, with no access to files or to the network."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from queue import Empty, SimpleQueue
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


def _connect(threads: int, disabled_optimizers: str) -> duckdb.DuckDBPyConnection:
    """Returns a database in memory. Only the runs that need it pay for its import."""
    require_libraries("duckdb")
    import duckdb

    database = duckdb.connect(
        config={
            "threads": threads,
            "temp_directory": "",
            "autoinstall_known_extensions": False,
            "python_enable_replacements": False,
            "disabled_optimizers": disabled_optimizers,
        }
    )
    database.execute("SET GLOBAL TimeZone = 'UTC'; SET enable_external_access = false")
    return database


def _cursor(database: duckdb.DuckDBPyConnection) -> duckdb.DuckDBPyConnection:
    return database.cursor().execute("SET enable_progress_bar = false")


@cache
def _without_threads() -> duckdb.DuckDBPyConnection:
    # Simplifying a user's arithmetic would hide an overflow, which Spark may wrap round.
    return _connect(1, "expression_rewriter")


def in_this_thread() -> duckdb.DuckDBPyConnection:
    """Returns a connection for small queries, which the caller's own thread runs."""
    return _cursor(_without_threads())


@cache
def _idle(process_id: int) -> SimpleQueue[duckdb.DuckDBPyConnection]:
    """Returns the databases that no query is using. A forked process has none of its parent's threads."""
    return SimpleQueue()


@contextmanager
def _own_database(limits: Limits) -> Iterator[duckdb.DuckDBPyConnection]:
    """Gives a connection to a database that no other query is using, since a query's streams may be queries too.

    Opening a database takes longer than most of a stage's queries, so it is used again.
    """
    try:
        database = _idle(os.getpid()).get_nowait()
    except Empty:
        # It cannot know the size of a stream, and would take that for the small side of a join.
        database = _connect(min(n_cores(), MAX_THREADS), "join_order,build_side_probe_side")
    memory = None if limits.memory is None else f"SET memory_limit = '{limits.memory * MEMORY_SHARE:.0f}B'"
    with _cursor(database) as connection:
        yield connection.execute(f"{memory or 'RESET memory_limit'}; SET preserve_insertion_order = false")
    _idle(os.getpid()).put(database)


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


def schema(sql: str, tables: Mapping[str, pa.Schema]) -> pa.Schema:
    """Returns the columns of a query's result."""
    with in_this_thread() as connection:
        for name, columns in tables.items():
            connection.register(name, _Stream(RowStream.of(columns.empty_table()), []))
        return connection.sql(f"{sql} LIMIT 0").to_arrow_reader(CHUNK_ROWS).schema


def query(sql: str, tables: Mapping[str, RowStream], limits: Limits) -> Iterable[pa.Table]:
    """Yields the result in chunks, of which the first is empty. Raises a NeedsSparkError if memory runs out."""
    errors: list[BaseException] = []
    with _own_database(limits) as connection:
        import duckdb

        try:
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
