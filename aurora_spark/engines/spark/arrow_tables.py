"""Arrow tables that pass from one Python function to the next without becoming Spark's rows. It holds them as bytes."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from aurora_spark.core.passes import unchanged
from aurora_spark.engines.interface import Merges
from aurora_spark.engines.spark.parts import in_parts, whole
from aurora_spark.engines.spark.pickles import parcel
from aurora_spark.engines.spark.routes import n_hash_partitions
from aurora_spark.engines.spark.shipping import ship_package
from aurora_spark.engines.spark.tree import reduce_partials
from aurora_spark.engines.spark.udfs import PARTIALS
from aurora_spark.engines.spark.versions import arrow_type
from aurora_spark.packing.keyed_sums import all_merged, merged
from aurora_spark.packing.rows import CHUNK_ROWS
from aurora_spark.packing.streams import gather_batches

# The rows that hold tables of several kinds.
STORED = "kind int, part binary, ends boolean"
# The driver merges the totals of up to this many partitions itself. Each may take tens of megabytes.
FEW_PARTITIONS = 4

Batches = Iterable[pa.RecordBatch]
Reader = Callable[[Batches], Batches]


def as_bytes(tables: Iterable[tuple[int, pa.Table]]) -> Iterator[pa.RecordBatch]:
    """Yields rows in the schema STORED, from tables that each come after their kind."""
    for kind, table in tables:
        for batch in table.combine_chunks().to_batches(CHUNK_ROWS):
            stream = pa.BufferOutputStream()
            with pa.ipc.new_stream(stream, batch.schema) as writer:
                writer.write(batch)
            parts = in_parts([stream.getvalue().to_pybytes()])
            kinds = pa.repeat(pa.scalar(kind, pa.int32()), len(parts["part"]))
            yield pa.RecordBatch.from_pydict({"kind": kinds} | parts)
    # Arrow keeps what it has freed for itself, where the worker's next task could not use it for arrays.
    pa.default_memory_pool().release_unused()


def _from_bytes(batches: Batches) -> Iterator[pa.RecordBatch]:
    parts = (row for batch in batches for row in zip(batch["part"].to_pylist(), batch["ends"].to_pylist(), strict=True))
    for payload in whole(parts):
        yield from pa.ipc.open_stream(payload)


def _in_turn(functions: Sequence[Reader], batches: Batches) -> Iterator[pa.RecordBatch]:
    for function in functions:
        batches = function(batches)
    yield from batches


def _each(function: Callable[[pa.Table], pa.Table], columns: pa.Schema, batches: Batches) -> Iterator[pa.RecordBatch]:
    for rows in gather_batches(batches):
        yield from function(rows).cast(columns).to_batches()


@dataclass(frozen=True, eq=False)
class Tables:
    """Rows with these `columns`, which some `steps` of Python make of each partition of a `frame`."""

    frame: DataFrame
    columns: T.StructType
    steps: tuple[Reader, ...] = ()
    n_partitions: int | None = None  # if that is known

    @classmethod
    def of(cls, frame: DataFrame) -> Tables:
        """Returns a frame's own rows."""
        return cls(frame, frame.schema)

    @property
    def schema(self) -> pa.Schema:
        """The columns in Arrow's types."""
        return pa.schema((field.name, arrow_type(field.dataType)) for field in self.columns.fields)

    def of_kind(self, kind: int, columns: T.StructType) -> Tables:
        """Returns one kind of the tables in rows with the schema STORED."""
        return Tables(self.frame.where(F.col("kind") == kind), columns, (_from_bytes,), self.n_partitions)

    def then(self, function: Callable[[pa.Table], pa.Table], columns: T.StructType) -> Tables:
        """Returns the rows that a function makes of each table of these."""
        later = replace(self, columns=columns)
        return replace(later, steps=(*self.steps, partial(_each, function, later.schema)))

    def as_rows(self) -> DataFrame:
        """Returns the rows as Spark's own."""
        return self.mapped(iter, self.columns) if self.steps else self.frame

    def mapped(self, function: Reader, output: T.StructType | str) -> DataFrame:
        """Returns the rows that a function makes of each partition."""
        ship_package(self.frame.sparkSession)
        return self.frame.mapInArrow(partial(_in_turn, parcel([*self.steps, function])), output)

    def totals(self, function: Callable[[pa.Table], pa.Table], merges: Merges) -> pa.Table:
        """Returns the rows that a function makes of each table, all merged."""
        partials = self.mapped(partial(_partial_totals, function, merges), PARTIALS)
        n_partitions = self.n_partitions or n_hash_partitions(self.frame.sparkSession)
        found = reduce_partials(partials, n_partitions, {0: unchanged}, light=n_partitions <= FEW_PARTITIONS).get(0)
        return function(self.schema.empty_table()) if found is None else found.rows


@dataclass(frozen=True, eq=False)
class _Totals:
    """Merged rows, which add up as statistics do."""

    rows: pa.Table
    merges: Merges

    def __add__(self, other: _Totals) -> _Totals:
        return _Totals(merged(pa.concat_tables([self.rows, other.rows]), self.merges), self.merges)


def _partial_totals(
    function: Callable[[pa.Table], pa.Table], merges: Merges, batches: Batches
) -> Iterator[pa.RecordBatch]:
    for rows in all_merged(map(function, gather_batches(batches)), merges):
        zero, payload = pa.array([0], pa.int32()), pickle.dumps(_Totals(rows, merges), pickle.HIGHEST_PROTOCOL)
        yield pa.RecordBatch.from_pydict({"task": zero, "branch": zero, "payload": [payload]})
