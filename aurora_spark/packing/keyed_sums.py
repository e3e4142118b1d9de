"""Sums values by their keys: arrays by whole numbers, and a stream of tables in bounded memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from aurora_spark.core.block import Array

# Counting into an array is quicker than hashing, until it has this many places for each row.
PLACES_PER_ROW = 8
# Keys are packed into one 64-bit number.
MOST_PLACES = 2**62
# Rows are summed this many at a time, which is about 50 MB of them.
SUMMED_ROWS = 1 << 20


class Bins:
    """Rows whose codes lie under a `size`. The codes that occur are the `found`, in the order of their sums."""

    def __init__(self, codes: Array, size: int) -> None:
        self._used: Array | slice
        if size > PLACES_PER_ROW * len(codes):
            (self._places, self.found), self._used = pd.factorize(codes), slice(None)
        else:
            self._places = codes
            self.found = self._used = np.flatnonzero(np.bincount(codes) > 0)

    def sum(self, values: Array | None) -> Array:
        """Returns the sum of the rows' values, or with None their count, for each code that was found."""
        return np.bincount(self._places, values)[self._used]


def packed(keys: Sequence[Array]) -> tuple[Array, int]:
    """Returns a code for each combination of whole numbers, and a size that all codes lie under. There must be rows."""
    codes, size = np.zeros(len(keys[0]), np.int64), 1
    for key in keys:
        low = int(key.min())
        if (span := int(key.max()) - low + 1) == 1:
            continue
        if size * span > MOST_PLACES:
            (codes, found), (key, values) = pd.factorize(codes), pd.factorize(key)
            size, span, low = len(found), len(values), 0
        codes *= span
        codes += key
        codes -= low
        size *= span
    return codes, size


def numbered(keys: Sequence[Array]) -> tuple[Array, Array]:
    """Returns a number from 0 for each row's combination of whole numbers, and a row that has each number."""
    codes, size = packed(keys)
    if size > PLACES_PER_ROW * len(codes):
        codes, found = pd.factorize(codes)
        size = len(found)
    rows = np.full(size, -1)
    rows[codes] = np.arange(len(codes))
    is_used = rows >= 0
    return (np.cumsum(is_used) - 1)[codes], rows[is_used]


def sums_by(keys: Mapping[str, Array], values: Mapping[str, Array]) -> dict[str, Array]:
    """Returns each combination of whole numbers among the `keys`, with the sums of its rows' `values`."""
    if not len(next(iter(keys.values()))):
        return {**keys, **values}
    numbers, rows = numbered([*keys.values()])
    return {name: key[rows] for name, key in keys.items()} | {
        name: np.bincount(numbers, own) for name, own in values.items()
    }


def _as_numbers(key: pa.ChunkedArray) -> Array:
    """Returns whole numbers that are equal where the keys are."""
    if pa.types.is_signed_integer(key.type) and key.null_count in (0, len(key)):
        return key.fill_null(0).to_numpy()
    return key.combine_chunks().dictionary_encode("encode").indices.to_numpy()


def merged(rows: pa.Table, merges: Mapping[str, str]) -> pa.Table:
    """Returns one row for each value of the other columns, with the "sum", "min" or "max" of these. A null adds 0."""
    keys = [name for name in rows.column_names if name not in merges]
    if not len(rows):
        return rows
    numbers, examples = numbered([_as_numbers(rows[name]) for name in keys])
    if len(examples) == len(rows) and not any(rows[name].null_count for name in merges):
        return rows

    def of_column(name: str) -> pa.Array | pa.ChunkedArray:
        if name in keys:
            return rows[name].take(examples)
        values = rows[name].fill_null(0).to_numpy()
        if merges[name] == "sum":
            return pa.array(np.bincount(numbers, values).astype(values.dtype, copy=False))
        extremes = values[examples]
        (np.minimum if merges[name] == "min" else np.maximum).at(extremes, numbers, values)
        return pa.array(extremes)

    return pa.table([*map(of_column, rows.column_names)], schema=rows.schema)


def all_merged(
    chunks: Iterable[pa.Table], merges: Mapping[str, str], check: Callable[[int], None] = lambda n_bytes: None
) -> Iterator[pa.Table]:
    """Yields one table with the `merged` rows of a stream, if it has any. `check` is given its size as it grows."""
    running = RunningSums(partial(merged, merges=merges), math.inf)
    for chunk in chunks:
        yield from running.add(chunk)
        check(running.n_bytes)
    yield from running.rest()


class RunningSums:
    """Sums a stream of tables with a function that shrinks one. It passes the sums on once there are `most`.

    `n_bytes` is the size of the sums, without the rows that wait to be added to them.
    """

    def __init__(self, shrink: Callable[[pa.Table], pa.Table], most: float) -> None:
        self._shrink, self._most = shrink, most
        self._held: list[pa.Table] = []
        self._n_sums = self._n_new = self.n_bytes = 0

    def add(self, rows: pa.Table) -> Iterator[pa.Table]:
        """Takes in some rows, and yields the sums if they are now too many."""
        self._held += [rows] * bool(len(rows))
        self._n_new += len(rows)
        # Waiting for twice as many rows as there are sums bounds the work of going over the sums again.
        if self._n_new >= max(min(SUMMED_ROWS, self._most), 2 * self._n_sums):
            self._sum()
            if self._n_sums >= self._most:
                yield from self.rest()

    def _sum(self) -> None:
        self._held, self._n_new = [self._shrink(pa.concat_tables(self._held))], 0
        self._n_sums, self.n_bytes = len(self._held[0]), self._held[0].nbytes

    def rest(self) -> Iterator[pa.Table]:
        """Yields any sums that are still held."""
        if self._n_new:
            self._sum()
        self._n_sums = self.n_bytes = 0
        if self._held:
            yield self._held.pop()
