"""Shuffles rows by user, so that array code in the Python workers meets all of a user's rows in one partition.

Rows travel in chunks, as they do for packing. Each partition has a range of the users' positions, and reads its chunks
in the order of their first rows. So it holds only a stretch of that range at a time, however large it is.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame

from aurora_spark.core.batching import gather
from aurora_spark.engines.interface import Merges, Summed, Summing
from aurora_spark.engines.spark.arrow_tables import STORED, Batches, Tables, as_bytes
from aurora_spark.engines.spark.routes import n_hash_partitions, routes
from aurora_spark.packing.chunks import FIRST, HASH_PARTITION, SHUFFLE_CHUNK_BYTES, Cutter, SortedRun
from aurora_spark.packing.keyed_sums import merged
from aurora_spark.packing.user_order import POSITIONS, in_order

POSITION = "position"
# A worker sorts or sums this much at a time. With less it would make more sums, and with more it would near 1 GB.
HELD_BYTES = 16 << 20
# A batch of chunks can be several times that, so it is taken in slices. The last one overshoots by at most this share.
SLICE_SHARE = 1 / 4
# At one position, the chunks of the users come before those of the events.
USERS, EVENTS = SIDES = range(2)


def _gathered(batches: Batches) -> Iterator[pa.Table]:
    # Spark 3.5 bounds a batch only by its rows, and a slice's `nbytes` is its own part of the buffers.
    return map(pa.Table.from_batches, gather(filter(len, batches), lambda batch: batch.nbytes, HELD_BYTES))


class _Side(NamedTuple):
    """The users or the events, on their way through the shuffle. Any `merges` apply before they move."""

    number: int
    cutter: Cutter
    n_buckets: int
    merges: Merges | None

    @classmethod
    def of(
        cls, number: int, tables: Tables, names: Sequence[str] | None, n_buckets: int, merges: Merges | None = None
    ) -> _Side:
        """Returns the side that has these columns of the tables, or else all."""
        kinds = [field for field in tables.schema if names is None or field.name in names]
        kinds.append(pa.field(POSITION, pa.uint16(), nullable=False))
        partitions = routes(min(n_hash_partitions(tables.frame.sparkSession), POSITIONS))
        return cls(number, Cutter(pa.schema(kinds), POSITION, partitions, weighted=True), n_buckets, merges)

    @property
    def names(self) -> list[str]:
        """The names of the chunks' binary columns, which are this side's alone."""
        return [f"side_{self.number}_{name}" for name in self.cutter.names]

    def cut(self, batches: Batches) -> Iterator[pa.RecordBatch]:
        """Yields the chunks of a partition's rows."""
        kinds, partitions = self.cutter.kinds, np.array(self.cutter.hash_partitions, np.int32)
        for rows in _gathered(batches):
            rows = rows.select(kinds.names[:-1]).combine_chunks()
            rows = rows if self.merges is None else merged(rows, self.merges)
            order, positions = in_order(rows, self.n_buckets)
            starts = np.searchsorted(positions, np.arange(len(partitions)) * POSITIONS // len(partitions))
            is_used = np.diff(starts, append=len(rows)) > 0
            rows = rows.take(order).append_column(POSITION, pa.array(positions)).cast(kinds)
            partition, first, *parts = self.cutter.cut(SortedRun(rows, partitions[is_used], starts[is_used])).columns
            first = pa.array(first.to_numpy() * len(SIDES) + self.number)
            yield from pa.table([partition, first, *parts], [HASH_PARTITION, FIRST, *self.names]).to_batches()

    def chunks(self, tables: Tables) -> DataFrame:
        """Returns the chunks of all the rows."""
        columns = [f"{HASH_PARTITION} int", f"{FIRST} long", *(f"{name} binary" for name in self.names)]
        return tables.mapped(self.cut, ", ".join(columns))

    def rows(self, chunks: pa.Table) -> pa.Table:
        """Returns the rows in this side's chunks."""
        own = chunks.select(self.names).filter(chunks[FIRST].to_numpy() % len(SIDES) == self.number)
        return self.cutter.rows(own.rename_columns(self.cutter.names)) if len(own) else self.cutter.kinds.empty_table()


def _split(rows: pa.Table, position: int, held: pa.Array | None = None) -> tuple[pa.Table, pa.Table]:
    """Returns the rows before a position, without that column, and the others. Those `held` count as one later."""
    positions = rows[POSITION].cast(pa.int32())
    is_before = pc.less(positions if held is None else pc.add(positions, held.cast(pa.int32())), position)
    return rows.drop_columns(POSITION).filter(is_before), rows.filter(pc.invert(is_before)).combine_chunks()


def _stretches(sides: Sequence[_Side], batches: Batches) -> Iterator[tuple[list[pa.Table], int]]:
    """Yields each side's next rows in a partition, and the position before which all rows of the users have come."""
    n_chunks = int(SLICE_SHARE * HELD_BYTES / SHUFFLE_CHUNK_BYTES)
    slices = (batch.slice(start, n_chunks) for batch in batches for start in range(0, len(batch), n_chunks))
    for chunks in _gathered(slices):
        yield [side.rows(chunks) for side in sides], (chunks[FIRST][-1].as_py() + 1) // len(SIDES)
    yield [side.cutter.kinds.empty_table() for side in sides], POSITIONS + 1


def _of_whole_users(side: _Side, function: Callable[[pa.Table], pa.Table], batches: Batches) -> Iterator[Summed]:
    waiting = side.cutter.kinds.empty_table()
    for (rows,), complete in _stretches([side], batches):
        ready, waiting = _split(pa.concat_tables([waiting, rows]), complete)
        if len(ready):
            yield 0, function(ready)


def _sums(sides: Sequence[_Side], summing: Summing, batches: Batches) -> Iterator[Summed]:
    users, events = (side.cutter.kinds.empty_table() for side in sides)
    for (new_users, new_events), complete in _stretches(sides, batches):
        yield from summing.of_users(new_users)
        users, events = pa.concat_tables([users, new_users]), pa.concat_tables([events, new_events])
        # More events may come for the last position whose users are complete.
        ready, events = _split(events, complete, summing.held(events))
        yield from summing.of_events(users, ready.combine_chunks())
        users = _split(users, complete - 1)[1]


def _merged_sums(sides: Sequence[_Side], summing: Summing, batches: Batches) -> Iterator[Summed]:
    return summing.merged(_sums(sides, summing, batches))


def _stored(function: Callable[[Batches], Iterator[Summed]], batches: Batches) -> Iterator[pa.RecordBatch]:
    return as_bytes(function(batches))


def _shuffled(chunks: Sequence[DataFrame], function: Callable[[Batches], Iterator[Summed]]) -> Tables:
    rows = reduce(lambda one, other: one.unionByName(other, allowMissingColumns=True), chunks)
    rows = rows.repartition(HASH_PARTITION).sortWithinPartitions(FIRST)
    return Tables.of(Tables.of(rows).mapped(partial(_stored, function), STORED))


def by_user(tables: Tables, merges: Merges, function: Callable[[pa.Table], pa.Table]) -> Tables:
    """Returns the tables, of kind 0, that a function makes of whole users."""
    side = _Side.of(USERS, tables, None, 1, merges)
    return _shuffled([side.chunks(tables)], partial(_of_whole_users, side, function))


def summed(events: Tables, users: Tables, summing: Summing) -> Tables:
    """Returns the tables of every kind of sum, from one shuffle of the events and their users."""
    sides = (
        _Side.of(USERS, users, summing.user_columns, summing.n_buckets),
        _Side.of(EVENTS, events, None, summing.n_buckets),
    )
    return _shuffled([sides[USERS].chunks(users), sides[EVENTS].chunks(events)], partial(_merged_sums, sides, summing))
