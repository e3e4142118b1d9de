"""What can be told of each event alone, so that it is not worked out again for each of its user's groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.input import times
from aurora_spark.packing import labels
from aurora_spark.packing.conversion import TIME
from aurora_spark.packing.grouping import number_rows
from aurora_spark.packing.layout import SUSPECT, Layout
from aurora_spark.packing.rows import column
from aurora_spark.packing.user_ids import USER_HASH
from aurora_spark.warehouse.arm_rules import ArmRules
from aurora_spark.warehouse.outcomes import NO_GROUP, NO_TIME, NO_UNIT, NO_USER, NOW
from aurora_spark.warehouse.precision import Precision

# A 64-bit mask tells, for this many measures, which have a value that is not whole.
MASK_BITS = 62
# In arrays, this stands for a null day or suspect.
NULL = -1
# The alias of a row's position among several tables of events.
TABLE = "table_number"


def measure_aliases(layout: Layout) -> list[str]:
    """Returns the aliases of the measures."""
    return [f"m{i}" for i in range(len(layout.measures))]


def carried_aliases(layout: Layout) -> list[str]:
    """Returns the aliases of the unit's key, and of the attributes that the events have themselves."""
    return [*layout.unit_aliases, *layout.attribute_aliases(joined=False)]


def filled(rows: pa.Table, alias: str, otherwise: object) -> Array:
    """Returns a column with a value in place of its nulls."""
    values = column(rows, alias)
    return (values.fill_null(otherwise) if values.null_count else values).to_numpy(zero_copy_only=False)


def _is_missing(rows: pa.Table, alias: str) -> Array:
    return rows[alias].is_null(nan_is_null=True).to_numpy()


def _measures(rows: pa.Table, layout: Layout) -> tuple[dict[str, Array], Array, Array]:
    """Returns the measures that the rows have, each row's fault, and the mask of its values that are not whole."""
    measures, fault, fractions = {}, np.full(len(rows), NOW, np.int16), np.zeros(len(rows), np.int64)
    sizes = {metric.denominator for metric in layout.metrics} | {layout.exposure}
    for i, alias in reversed([*enumerate(measure_aliases(layout))]):
        if alias in rows.column_names:
            values = filled(rows, alias, 0.0)
            if (is_bad := np.isinf(values) | ((values < 0) & (i in sizes))).any():
                fault[is_bad], values = -1 - i, np.where(is_bad, 0.0, values)
            if i < MASK_BITS and (is_fraction := values != np.rint(values)).any():
                fractions |= is_fraction * np.int64(1 << i)
            measures[alias] = values
    for alias in layout.unit_aliases:
        fault[_is_missing(rows, alias)] = NO_UNIT
    return measures, fault, fractions


def _lacks(rows: pa.Table) -> Array:
    """Returns the outcome of each row that lacks its user, its time or a log's group, and NOW for any other."""
    lack = np.full(len(rows), NOW, np.int16)
    if "lacks_group" in rows.column_names:
        lack[rows["lacks_group"].to_numpy()] = NO_GROUP
    for alias, outcome in ((TIME, NO_TIME), (USER_HASH, NO_USER)):
        if alias in rows.column_names and rows[alias].null_count:
            lack[_is_missing(rows, alias)] = outcome
    return lack


def _last_moments(rows: pa.Table, precisions: Sequence[Precision], micros: Array, clocks: Array, zone: str) -> Array:
    by_precision = {one: one.last_moments(micros, clocks, zone) for one in dict.fromkeys(precisions)}
    if len(by_precision) == 1:
        return by_precision[precisions[0]]
    table = filled(rows, TABLE, 0)
    return np.select([table == number for number in range(len(precisions))], [*map(by_precision.get, precisions)])  # type: ignore[list-item]


class EventArrays(NamedTuple):
    """Some events. Every array is (E,), and one is None if no event has such a thing."""

    moment: Array | None  # the last that the event's time stands for
    day: Array
    lack: Array | None  # an outcome that comes before all others
    fault: Array | None  # the outcome if the event would otherwise count
    lacks_arm: Array | None
    names: Mapping[str, Array]  # the hash of each group column's value, if that is some group's, and otherwise 0
    suspect: Array
    stretch: Array  # a number that changes wherever the day or the suspect does
    fractions: Array
    measures: Mapping[str, Array]
    unit: Array  # a row of `units`
    units: pa.Table  # the columns that are carried
    table: Array | None
    dimensions: Mapping[str, tuple[Array, list[str]]]  # each one's codes into its labels

    @classmethod
    def of(cls, rows: pa.Table, layout: Layout, precisions: Sequence[Precision], rules: ArmRules) -> EventArrays:
        """Returns the arrays of one or more rows with hashed users and float measures.

        A log's rows have `lacks_group`, and `arm_number` if they carry their arms. Other rows may have own_ALIAS.
        Each table's times have one of the `precisions`.
        """
        given, nulls, moment = rows.column_names, np.full(len(rows), NULL), None
        day = nulls
        if TIME in given:
            clocks = times.on_clock(micros := filled(rows, TIME, times.FIRST_POSSIBLE), layout.time_zone)
            moment, day = _last_moments(rows, precisions, micros, clocks, layout.time_zone), clocks // times.DAY
            day[_is_missing(rows, TIME)] = NULL
        (measures, fault, fractions), lack = _measures(rows, layout), _lacks(rows)
        named = {alias: filled(rows, f"own_{alias}", 0) for alias in rules.names if f"own_{alias}" in given}
        suspect = filled(rows, SUSPECT, NULL).astype(np.int64) if SUSPECT in given else nulls
        carried = rows.select(carried_aliases(layout))
        unit = number_rows([column(carried, alias) for alias in carried.column_names], len(rows))
        unit_rows = np.empty(unit.max() + 1, np.intp)
        unit_rows[unit] = np.arange(len(rows))
        return cls(
            moment,
            day,
            lack if lack.any() else None,
            fault if fault.any() else None,
            _is_missing(rows, "arm_number") if "arm_number" in given and rows["arm_number"].null_count else None,
            {alias: hashes * np.isin(hashes, rules.names[alias]) for alias, hashes in named.items()},
            suspect,
            np.cumsum((np.diff(day, prepend=0) != 0) | (np.diff(suspect, prepend=0) != 0), dtype=np.int32),
            fractions,
            measures,
            unit,
            carried.take(unit_rows),
            filled(rows, TABLE, 0) if TABLE in given else None,
            {alias: labels.encode(column(rows, alias)) for alias in layout.dimension_aliases(False) if alias in given},
        )
