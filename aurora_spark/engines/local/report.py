"""Runs a report's queries in this process, on a run in memory or in a Delta table."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

import pyarrow as pa

from aurora_spark.packing.rows import CHUNK_ROWS
from aurora_spark.packing.streams import gather_batches
from aurora_spark.report.query import Query


class Rows(Protocol):
    """What a query needs of `effects`. An Arrow table has it, and so has `delta.StoredRows`."""

    @property
    def column_names(self) -> list[str]:
        """The names of the columns."""

    def select(self, columns: list[str]) -> Rows:
        """Returns the same rows with just these columns."""

    def to_batches(self, max_chunksize: int) -> Iterable[pa.RecordBatch]:
        """Returns the rows in batches of at most this size."""


def run_query(effects: Rows, query: Query) -> pa.Table:
    """Returns the query's result. It holds one chunk of `effects` at a time."""
    columns = {alias: name for alias, name in query.columns.items() if name in effects.column_names}
    batches = effects.select([*columns.values()]).to_batches(CHUNK_ROWS)
    chunks = (chunk.rename_columns([*columns]) for chunk in gather_batches(batches))
    return pa.concat_tables([query.schema.empty_table(), *query.over(chunks)])
