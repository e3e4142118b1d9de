"""The local engine's shuffle: brings each unit's rows together, a bounded number of rows at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.packing.grouping import number_rows, split_by
from aurora_spark.packing.keys import is_text
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.pieces import PIECE_CELLS

# Numbering the units takes arrays as long as the rows, so the peak is about this many times the rows' own size.
GROWTH = 1.5


def _key(chunks: deque[pa.Table], alias: str) -> pa.Array:
    values = pa.chunked_array([part for chunk in chunks for part in chunk[alias].chunks])
    if is_text(values.type):
        # Codes take far less room than a second copy of the text.
        values = pa.chunked_array([part.indices for part in values.dictionary_encode().chunks])
    return values.combine_chunks()


def _bins(chunks: deque[pa.Table], layout: Layout) -> Array:
    """Each row's bin. Units fill the bins a group at a time, in the order in which they first appear."""
    keys, n_rows = [_key(chunks, alias) for alias in layout.key_aliases], sum(map(len, chunks))
    units = number_rows(keys, n_rows)
    sizes = np.bincount(units)
    groups = np.zeros(len(sizes), dtype=np.int64)
    groups[units] = number_rows(keys[: len(layout.by)], n_rows)
    order = np.argsort(groups, kind="stable")
    bins = np.empty(len(sizes), dtype=np.int32)
    bins[order] = (np.cumsum(sizes[order]) - sizes[order]) // PIECE_CELLS
    return bins[units]


def whole_units(chunks: deque[pa.Table], layout: Layout) -> Iterator[pa.Table]:
    """The same clean rows, in tables that hold whole units. It empties `chunks`, so that no row is held twice."""
    if not chunks:
        return
    bins, start = _bins(chunks, layout), 0
    parts: dict[int, list[pa.Table]] = {}
    while chunks:
        chunk = chunks.popleft()
        own, start = bins[start : start + len(chunk)], start + len(chunk)
        first = int(own.min())
        for number, rows in enumerate(split_by(own - first), first):
            if len(part := chunk[rows] if isinstance(rows, slice) else chunk.take(rows)):
                parts.setdefault(number, []).append(part)
    del bins, own, chunk, part
    for number in sorted(parts):
        yield pa.concat_tables(parts.pop(number))
