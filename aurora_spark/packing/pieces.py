"""Sums clean rows into dense arm × bucket × unit arrays."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.packing import labels
from aurora_spark.packing.census import GroupCensus, check_limits
from aurora_spark.packing.covariates import UnitValues
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.rows import WEIGHT, column, refuse
from aurora_spark.wording import setting

Group = tuple[Any, ...]
# Cells in one packed piece, which bounds what a task holds at a time.
PIECE_CELLS = 1 << 19


@dataclass(frozen=True, eq=False)
class Piece:
    """N units of one group. Arrays are (A, K, N) over the arms and buckets that this piece saw."""

    group: Group
    keys: pa.Table
    ids: Array
    arms: list[str]
    buckets: list[str]
    metrics: list[tuple[Array, Array]]
    exposure: Array | None
    attributes: list[UnitValues]


def number_rows(columns: list[pa.Array], n_rows: int) -> Array:
    """Number the distinct combinations of values in order of first appearance."""
    codes = np.zeros(n_rows, dtype=np.int64)
    for position, values in enumerate(columns):
        encoded = values.dictionary_encode()
        codes = codes * len(encoded.dictionary) + encoded.indices.to_numpy()
        if position:
            codes = pd.factorize(codes)[0]
    return codes


def _unit_ids(keys: list[pa.Array]) -> Array:
    """Hashes of the keys as text, so that a CSV file and a typed table draw the same samples."""
    ids = np.zeros(len(keys[0]), dtype=np.uint64)
    for values in keys:
        text = values if pa.types.is_binary(values.type) else values.cast(pa.large_string())
        ids = ids * np.uint64(1_000_003) + pd.util.hash_array(text.to_numpy(False), categorize=False)
    return ids


def split_by(codes: Array) -> list[Array | slice]:
    """The rows of each code from 0 up, as slices where they already lie together."""
    ends = np.cumsum(np.bincount(codes)).tolist()
    spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
    if (codes[1:] >= codes[:-1]).all():
        return list(spans)
    order = np.argsort(codes, kind="stable")
    return [order[span] for span in spans]


def _in_use(codes: Array, names: list[str]) -> tuple[Array, list[str]]:
    used = np.bincount(codes, minlength=len(names)) > 0
    if used.all():
        return codes, names
    return (np.cumsum(used) - 1)[codes], [names[i] for i in np.flatnonzero(used)]


def _smallest(values: Array) -> Array:
    """As float32 where that is exact, as it is for counts: the cache shrinks by a third."""
    with np.errstate(over="ignore"):
        small = values.astype(np.float32)
    return small if (small == values).all() else values


class _Chunk:
    """Clean rows that hold whole units, with their keys and labels as integer codes."""

    def __init__(self, rows: pa.Table, layout: Layout) -> None:
        self.rows, self.layout = rows, layout
        self.keys = [column(rows, slot) for slot in layout.key_slots]
        self.groups = number_rows(self.keys[: len(layout.by)], len(rows))
        self.units = number_rows(self.keys, len(rows))
        self.first_row = np.empty(self.units.max() + 1, dtype=np.int64)
        self.first_row[self.units] = np.arange(len(rows))
        self.ids = _unit_ids([values.take(self.first_row) for values in self.keys[len(layout.by) :]])
        self.buckets = self._labels("bucket")
        self.spellings = self._labels("arm") if layout.arm else (np.zeros(len(rows), dtype=np.int32), [""])
        self.measures = [column(rows, f"m{i}").to_numpy() for i in range(len(layout.measures))]
        self.weights = column(rows, WEIGHT).to_numpy()
        self.attributes = [
            UnitValues.gather(rows, index, self.units, layout) for index in range(len(layout.attributes))
        ]

    def _labels(self, slot: str) -> tuple[Array, list[str]]:
        codes, names = labels.encode(column(self.rows, slot))
        if "" in names:
            source = self.layout.identifiers[slot]
            remedy = "Fill in or remove such rows."
            refuse(codes == names.index(""), self.rows, self.layout, source, "has an empty key", remedy)
        return codes, names

    def pieces(self) -> Iterator[tuple[Piece, GroupCensus]]:
        local = np.empty(len(self.first_row), dtype=np.int64)
        for rows, units in zip(split_by(self.groups), split_by(self.groups[self.first_row]), strict=True):
            members = np.arange(units.start, units.stop) if isinstance(units, slice) else units
            local[members] = np.arange(len(members))
            yield from self._group_pieces(rows, members, local[self.units[rows]])

    def _group_pieces(self, rows: Array | slice, members: Array, unit: Array) -> Iterator[Any]:
        bucket, buckets = _in_use(self.buckets[0][rows], self.buckets[1])
        spelling, spellings = _in_use(self.spellings[0][rows], self.spellings[1])
        arm, arms = labels.recode(spelling, spellings, labels.arm_key)
        check_limits(buckets, arms, self.layout)
        group = tuple(values[self.first_row[members[0]]].as_py() for values in self.keys[: len(self.layout.by)])
        spelling_rows = np.bincount(spelling, self.weights[rows]).tolist()
        seen = dict(zip(spellings, spelling_rows, strict=True))
        size = max(PIECE_CELLS // (len(arms) * len(buckets)), 1)
        parts = split_by(unit // size) if len(members) > size else [slice(None)]
        cell = arm.astype(np.int64) * len(buckets) + bucket
        positions = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        for number, part in enumerate(parts):
            own = members[number * size : (number + 1) * size]
            index = cell[part] * len(own) + (unit[part] - number * size)
            which = rows if len(parts) == 1 else positions[part]
            metrics, exposure = self._sum_cells(which, index, (len(arms), len(buckets), len(own)))
            keys = pa.table([values.take(self.first_row[own]) for values in self.keys], self.layout.key_slots)
            attributes = [values.take(own) for values in self.attributes]
            piece = Piece(group, keys, self.ids[own], arms, buckets, metrics, exposure, attributes)
            tallies = tuple(values.tally() for values in attributes)
            yield piece, GroupCensus(len(own), dict.fromkeys(buckets, 0), {} if number else seen, tallies)

    def _sum_cells(self, rows: Array | slice, index: Array, shape: tuple[int, int, int]) -> tuple[Any, Any]:
        def total(values: Array) -> Array:
            return _smallest(np.bincount(index, values, shape[0] * shape[1] * shape[2]).reshape(shape))

        values = [measure[rows] for measure in self.measures]
        empty = [np.isnan(one) for one in values]
        # Metrics that share a column share its array, which is then stored once.
        plain = [total(np.where(e, 0.0, v) if e.any() else v) for v, e in zip(values, empty, strict=True)]
        metrics = []
        for _, top, bottom in self.layout.metrics:
            if bottom is None:
                given = total(self.weights[rows] * ~empty[top])
                self._refuse_repeats(rows, given.ravel()[index] > 1)
                metrics.append((plain[top], given))
            elif (either := empty[top] | empty[bottom]).any():
                metrics.append((total(np.where(either, 0, values[top])), total(np.where(either, 0, values[bottom]))))
            else:
                metrics.append((plain[top], plain[bottom]))
        return metrics, None if self.layout.exposure is None else plain[self.layout.exposure]

    def _refuse_repeats(self, rows: Array | slice, repeated: Array) -> None:
        if repeated.any():
            bad = np.zeros(len(self.rows), dtype=bool)
            bad[rows] = repeated
            fault = "has several values for one unit and bucket"
            keys = f"{setting('unit')} or {setting('by')}"
            remedy = f"Replicates cannot be summed: keep one row, or name the missing key with {keys}."
            refuse(bad, self.rows, self.layout, self.layout.measures[0].source, fault, remedy)


def pack(rows: pa.Table, layout: Layout) -> Iterator[tuple[Piece, GroupCensus]]:
    """Pieces from clean rows that hold whole units, each with its share of the census."""
    return _Chunk(rows, layout).pieces() if len(rows) else iter(())
