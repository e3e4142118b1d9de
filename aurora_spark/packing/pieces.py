"""Sums clean rows into grids of cells by units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from aurora_spark.core.bins import NumberTally
from aurora_spark.core.block import Array
from aurora_spark.packing import keys, labels
from aurora_spark.packing.attribute_join import AttributeIndex
from aurora_spark.packing.covariates import UnitValues
from aurora_spark.packing.grids import DENSE_CELLS, Grid, Places
from aurora_spark.packing.grouping import Group, group_value, number_rows, split_by
from aurora_spark.packing.layout import EXPLAINING, Attribute, Layout
from aurora_spark.packing.profile import GroupProfile, check_limits
from aurora_spark.packing.rows import WEIGHT, attribute_numbers, column, refuse
from aurora_spark.packing.streams import BEFORE
from aurora_spark.wording import setting

# Cells in one packed piece, which bounds what a task holds at a time.
PIECE_CELLS = 1 << 19


@dataclass(frozen=True, eq=False)
class Piece:
    """N units of one group. A grid's cells run by period, then by the arms and the buckets that this piece saw.

    The experiment's period comes first, and the earlier one second if there is one. A total has no denominator.
    """

    group: Group
    keys: pa.Table
    ids: Array
    n_periods: int
    arms: list[str]
    buckets: list[str]
    metrics: list[tuple[Grid, Grid | None]]
    exposure: Grid | None
    attributes: list[UnitValues]
    labels: pa.Array | None  # the units' names, if the run has any


def _in_use(codes: Array, names: list[str]) -> tuple[Array, list[str]]:
    used = np.bincount(codes, minlength=len(names)) > 0
    if used.all():
        return codes, names
    return (np.cumsum(used) - 1)[codes], [names[i] for i in np.flatnonzero(used)]


def _nonzero(names: list[str], counts: Array) -> dict[str, float]:
    return {name: count for name, count in zip(names, counts.tolist(), strict=True) if count}


def _tally(ids: Array, attribute: Attribute, given: UnitValues) -> Any:
    is_binned = attribute.role == EXPLAINING and not attribute.categorical
    return NumberTally.of(ids, given.values) if is_binned else given.tally()


class _Chunk:
    """Clean rows that hold whole units, with their keys and labels as integer codes."""

    def __init__(self, rows: pa.Table, layout: Layout, index: AttributeIndex | None) -> None:
        self.rows, self.layout = rows, layout
        self.keys = [column(rows, alias) for alias in layout.key_aliases]
        self.groups = number_rows(self.keys[: len(layout.by)], len(rows))
        self.units = number_rows(self.keys, len(rows))
        self.first_row = np.empty(self.units.max() + 1, dtype=np.int64)
        self.first_row[self.units] = np.arange(len(rows))
        self.unit_keys = [values.take(self.first_row) for values in self.keys]
        self.ids = keys.unit_ids(self.unit_keys[len(layout.by) :])
        # They are about the whole input, so the first piece's profile carries them all.
        self.suspects = keys.suspects(self.unit_keys, layout.key_names, len(layout.by))
        self.buckets = labels.recode(*self._bucket_labels(), keys.tidy)
        self.spellings = labels.encode(column(rows, "arm")) if layout.arm else (np.zeros(len(rows), np.int32), [""])
        self.measures = [column(rows, f"m{i}").to_numpy() for i in range(len(layout.measures))]
        self.periods = column(rows, BEFORE).to_numpy(False) if BEFORE in rows.column_names else None
        self.weights = column(rows, WEIGHT).to_numpy() * (1 if self.periods is None else ~self.periods)
        self.attributes = self._attributes(index)
        # The last attribute is any label. Nearly every unit has its own, so they are carried as text, and not tallied.
        self.labels = self.attributes.pop().as_text() if layout.label else None

    def _attributes(self, index: AttributeIndex | None) -> list[UnitValues]:
        """Returns the units' attributes, from their rows or from the `index` of a table of them."""
        holders = {False: (self.rows, self.units)}
        if index is not None:
            units = index.added_to(self.rows.take(self.first_row))
            columns = dict(zip(units.column_names, units.columns, strict=True))
            columns |= attribute_numbers(units, self.layout, joined=True)
            holders[True] = pa.table(columns), np.arange(len(units))
        return [
            UnitValues.gather(*holders[one.joined], at, self.layout) for at, one in enumerate(self.layout.attributes)
        ]

    def _bucket_labels(self) -> tuple[Array, list[str]]:
        codes, names = labels.encode(column(self.rows, "bucket"))
        if "" in names:
            remedy = "Fill in or remove such rows."
            refuse(codes == names.index(""), self.rows, self.layout, self.layout.bucket, "has an empty key", remedy)
        return codes, names

    def pieces(self) -> Iterator[tuple[Piece, GroupProfile]]:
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
        group = tuple(group_value(values[members[0]]) for values in self.unit_keys[: len(self.layout.by)])
        cell, n_cells = arm.astype(np.int64) * len(buckets) + bucket, len(arms) * len(buckets)
        cell_rows = np.bincount(cell, self.weights[rows], n_cells).reshape(len(arms), -1)
        cells = {name: _nonzero(buckets, own) for name, own in zip(arms, cell_rows, strict=True) if own.any()}
        seen = _nonzero(spellings, np.bincount(spelling, self.weights[rows]))
        n_periods = 1 if self.periods is None else 2
        if self.periods is not None:
            cell, n_cells = cell + n_cells * self.periods[rows], n_cells * n_periods
        # A sparse grid is no larger than its rows, of which a chunk has few enough.
        size = max(PIECE_CELLS // n_cells, 1) if n_cells <= DENSE_CELLS else len(members)
        parts = split_by(unit // size) if len(members) > size else [slice(None)]
        positions = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        for number, part in enumerate(parts):
            own = members[number * size : (number + 1) * size]
            places = Places(cell[part], unit[part] - number * size, (n_cells, len(own)))
            metrics, exposure = self._sum_cells(rows if len(parts) == 1 else positions[part], places)
            own_keys = pa.table([values.take(own) for values in self.unit_keys], self.layout.key_aliases)
            attributes = [values.take(own) for values in self.attributes]
            names = None if self.labels is None else self.labels.take(own)
            sums = n_periods, arms, buckets, metrics, exposure
            piece = Piece(group, own_keys, self.ids[own], *sums, attributes, names)
            tallies = map(partial(_tally, piece.ids), self.layout.attributes, attributes)
            yield piece, GroupProfile(len(own), cells, seen, tuple(tallies), self.suspects)
            cells, seen, self.suspects = {}, {}, {}

    def _sum_cells(self, rows: Array | slice, places: Places) -> tuple[Any, Any]:
        values = [measure[rows] for measure in self.measures]
        empty = [np.isnan(one) for one in values]
        # Metrics that share a column share its grid, which is then stored once.
        plain = [places.total(np.where(e, 0.0, v) if e.any() else v) for v, e in zip(values, empty, strict=True)]
        metrics = []
        for metric in self.layout.metrics:
            top, bottom = metric.numerator, metric.denominator
            if self.layout.is_total(metric):
                metrics.append((plain[top], None))
            elif bottom is None:
                given = places.total(self.weights[rows] * ~empty[top])
                self._refuse_repeats(rows, given[places.cell, places.unit] > 1)
                metrics.append((plain[top], given))
            elif self.layout.drops_empty_rows(metric) and (either := empty[top] | empty[bottom]).any():
                metrics.append(tuple(places.total(np.where(either, 0, values[side])) for side in (top, bottom)))
            else:
                metrics.append((plain[top], plain[bottom]))
        return metrics, None if self.layout.exposure is None else plain[self.layout.exposure]

    def _refuse_repeats(self, rows: Array | slice, repeated: Array) -> None:
        if repeated.any():
            bad = np.zeros(len(self.rows), dtype=bool)
            bad[rows] = repeated
            fault = "has several values for one unit and bucket"
            missing = f"{setting('unit')} or {setting('by')}"
            remedy = f"Replicates cannot be summed: keep one row, or name the missing key with {missing}."
            refuse(bad, self.rows, self.layout, self.layout.measures[0].name, fault, remedy)


def _of_experiment(rows: pa.Table, layout: Layout) -> pa.Table:
    """Returns the rows without those of the units that have rows only from before the experiment."""
    units = number_rows([column(rows, alias) for alias in layout.key_aliases], len(rows))
    return rows.filter((np.bincount(units, ~column(rows, BEFORE).to_numpy(False)) > 0)[units])


def pack(rows: pa.Table, layout: Layout, index: AttributeIndex | None) -> Iterator[tuple[Piece, GroupProfile]]:
    """Yields pieces from clean rows that hold whole units, each with its part of its group's profile.

    The `index` holds those units' rows of any table of attributes.
    """
    if BEFORE in rows.column_names:
        rows = _of_experiment(rows, layout)
    return _Chunk(rows, layout, index).pieces() if len(rows) else iter(())
