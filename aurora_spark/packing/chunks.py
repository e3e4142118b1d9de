"""Clean rows as chunks for the shuffle, and back.

A chunk is a few kilobytes of neighbouring rows, which an engine moves as one row of binary columns. The rows of a run
are sorted, dealt to hash partitions by unit, and cut into chunks. Once a partition's chunks are sorted on their first
rows, all rows up to the latest chunk's first have arrived, so merging holds only about one chunk for each run.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.packing.attribute_join import JoinKey
from aurora_spark.packing.keys import is_text, mixed, row_hashes
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.rows import WEIGHT, column
from aurora_spark.packing.streams import ORDER

# Spark 3.5 bounds an Arrow batch by its rows and not by its bytes. Ten thousand of these are 40 MB.
SHUFFLE_CHUNK_BYTES = 4096
# A chunk's hash partition, and where its first row lies in the order.
HASH_PARTITION, FIRST = "hash_partition", "first"


def with_order(layout: Layout, rows: pa.Table) -> pa.Table:
    """Returns rows that have all their keys with an ORDER, from hashes of the group and then of the unit."""
    half, keys = np.uint64(32), [column(rows, alias) for alias in layout.key_aliases]
    order = (row_hashes(keys[: len(layout.by)], len(rows)) << half) | (row_hashes(keys, len(rows)) >> half)
    return rows.append_column(ORDER, pa.array(order.view(np.int64)))


def _is_sorted(values: Array) -> bool:
    return bool((values[1:] >= values[:-1]).all())


def _is_sized(kind: pa.DataType) -> bool:
    """Whether values differ in size."""
    return is_text(kind) or pa.types.is_binary(kind) or pa.types.is_large_binary(kind)


def _offsets(values: pa.Array) -> Array:
    """Returns the offsets of a large binary array's values into its data."""
    return np.frombuffer(values.buffers()[1], np.int64, len(values) + 1, 8 * values.offset)


def _cut(values: pa.Array, bounds: Array) -> pa.Array:
    """The bytes of the values between each bound and the next. They are not copied."""
    if _is_sized(values.type):
        values = values.cast(pa.large_binary())
        offsets = _offsets(values)[bounds]
    else:
        values = values.cast(pa.uint8()) if pa.types.is_boolean(values.type) else values
        offsets = (bounds + values.offset) * (values.type.bit_width // 8)
    buffers = [None, pa.py_buffer(offsets.astype(np.int64)), values.buffers()[-1] or pa.py_buffer(b"")]
    return pa.Array.from_buffers(pa.large_binary(), len(bounds) - 1, buffers).cast(pa.binary())


def _joined(chunks: pa.ChunkedArray) -> pa.Buffer:
    """Returns the bytes of chunks that `_cut` made, joined in one buffer.

    The copy is aligned, as Arrow wants numbers to be.
    """
    whole = pa.concat_arrays(chunks.cast(pa.large_binary()).chunks)
    return (whole.buffers()[2] or pa.py_buffer(b""))[: int(_offsets(whole)[-1])]


class SortedRun(NamedTuple):
    """Rows sorted by hash partition and order. The rows of `hash_partitions[i]` begin at `starts[i]`."""

    rows: pa.Table
    hash_partitions: Array
    starts: Array


class Cutter(NamedTuple):
    """Sorts clean rows and cuts them into chunks for the shuffle, and merges chunks back into rows.

    `kinds` is the schema of the clean rows, which are sorted on the column `order`. Unless rows are `weighted`, each
    stands for one row of the input, and the weights need not travel. Rows are dealt to hash partitions by their
    order, or by any `join_key`, so that a unit's rows in all groups meet its attributes.
    """

    kinds: pa.Schema
    order: str
    hash_partitions: tuple[int, ...]
    weighted: bool
    join_key: JoinKey | None = None

    @property
    def _travelling(self) -> list[pa.Field]:
        return [field for field in self.kinds if self.weighted or field.name != WEIGHT]

    @property
    def names(self) -> list[str]:
        """The names of a chunk's binary columns."""
        names = []
        for field in self._travelling:
            names += [field.name] + [f"{field.name}_sizes"] * _is_sized(field.type)
            names += [f"{field.name}_valid"] * field.nullable
        return names

    def sort(self, rows: pa.Table) -> SortedRun:
        """Returns the rows sorted by hash partition and order.

        All rows of a unit go to one hash partition, whichever run they are in.
        """
        order, width = column(rows, self.order).to_numpy(), len(self.hash_partitions)
        hashes = mixed(order if self.join_key is None else self.join_key.of(rows))
        hash_partition = (hashes % np.uint64(width)).astype(np.min_scalar_type(width))
        if _is_sorted(order):
            places = np.argsort(hash_partition, kind="stable")
        else:
            places = np.argsort(order)
            places = places[np.argsort(hash_partition[places], kind="stable")]
        sizes = np.bincount(hash_partition)
        used = np.flatnonzero(sizes)
        return SortedRun(
            rows.take(places), np.array(self.hash_partitions, np.int32)[used], (np.cumsum(sizes) - sizes)[used]
        )

    def cut(self, run: SortedRun) -> pa.Table:
        """Returns a row for each chunk of a sorted run, with the columns HASH_PARTITION, FIRST and `names`."""
        rows = run.rows
        step = max(SHUFFLE_CHUNK_BYTES * len(rows) // rows.nbytes, 1)
        firsts = np.union1d(run.starts, np.arange(0, len(rows), step))
        bounds, parts = np.append(firsts, len(rows)), []
        for field in self._travelling:
            parts.append(values := column(rows, field.name))
            if _is_sized(field.type):
                parts.append(pa.array(np.diff(_offsets(values.cast(pa.large_binary()))).astype(np.int32)))
            if field.nullable:
                parts.append(values.is_valid())
        hash_partitions = run.hash_partitions[np.searchsorted(run.starts, firsts, "right") - 1]
        first = column(rows, self.order).take(firsts).cast(pa.int64())
        return pa.table(
            [hash_partitions, first, *(_cut(part, bounds) for part in parts)], [HASH_PARTITION, FIRST, *self.names]
        )

    def _values(self, chunks: pa.Table, field: pa.Field) -> pa.Array:
        data, valid = _joined(chunks[field.name]), None
        if field.nullable:
            flags = np.frombuffer(_joined(chunks[f"{field.name}_valid"]), np.uint8)
            valid = pa.py_buffer(np.packbits(flags, bitorder="little"))
        if _is_sized(field.type):
            sizes = np.frombuffer(_joined(chunks[f"{field.name}_sizes"]), np.int32)
            offsets = pa.py_buffer(np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)]))
            kind = pa.large_string() if is_text(field.type) else pa.large_binary()
            return pa.Array.from_buffers(kind, len(sizes), [valid, offsets, data]).cast(field.type)
        kind = pa.uint8() if pa.types.is_boolean(field.type) else field.type
        return pa.Array.from_buffers(kind, 8 * data.size // kind.bit_width, [valid, data]).cast(field.type)

    def rows(self, chunks: pa.Table) -> pa.Table:
        """Returns the rows of one or more chunks, one chunk after another."""
        rows = pa.table([self._values(chunks, field) for field in self._travelling], schema=pa.schema(self._travelling))
        return rows if self.weighted else rows.append_column(WEIGHT, pa.array(np.ones(len(rows), np.int64)))

    def merge(self, sorted_chunks: Iterable[pa.Table]) -> Iterator[pa.Table]:
        """The rows in order, from chunks that are sorted on FIRST."""
        held: list[pa.Table] = []
        for chunks in filter(len, sorted_chunks):
            rows = pa.concat_tables([*held, self.rows(chunks)]).combine_chunks()
            if not _is_sorted(order := column(rows, self.order).to_numpy()):
                places = np.argsort(order, kind="stable")
                rows, order = rows.take(places), order[places]
            arrived = int(np.searchsorted(order, chunks[FIRST][-1].as_py(), "right"))
            yield rows.slice(0, arrived)
            held = [rows.slice(arrived)]
        yield from held
