"""Brings the sums by value to the driver, under each group's commonest values, and gives each comparison its own."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array, Sums
from aurora_spark.core.records import Finding
from aurora_spark.errors import DataError
from aurora_spark.lifts.dimensions import MAX_VALUES, MOVES_EVENTS, Breakdown
from aurora_spark.lifts.rollup.segments import OTHERS
from aurora_spark.packing import labels
from aurora_spark.packing.keyed_sums import numbered
from aurora_spark.packing.layout import Dimension, Layout
from aurora_spark.packing.rows import column
from aurora_spark.warehouse.assignments import commonest
from aurora_spark.warehouse.event_arrays import NULL, filled, measure_aliases
from aurora_spark.warehouse.events import EventSums
from aurora_spark.warehouse.grains import BY_FOLD, COUNTS, METRIC, OF_USERS, TALLIES
from aurora_spark.warehouse.outcomes import EARLIER, NOW
from aurora_spark.warehouse.timelines import Compared, FoldRows
from aurora_spark.wording import counted, listing, setting

# A column with more values than this in its first rows holds ids or amounts, whose sums would be as many as the events.
MOST_FIRST_VALUES = 1000


def require_few_values(head: pa.Table, columns: Mapping[str, str]) -> None:
    """Raises a DataError if a table's first rows have too many values in any of these columns, which are by alias."""
    for alias, name in columns.items():
        if (n_values := len(head[alias].unique())) > MOST_FIRST_VALUES:
            raise DataError(
                f"The dimension {name!r} has {n_values:,} values in the first {len(head):,} rows, and the limit is "
                f"{MOST_FIRST_VALUES:,}. Group its values first, or for a column that describes units use "
                f"{setting('segments')}."
            )


class _Chosen(NamedTuple):
    """One dimension's commonest values in one group, in order. The last stands for the `merged` others."""

    names: list[str | None]
    numbers: dict[str, int]  # by key
    merged: int

    @classmethod
    def of(cls, spellings: Counter[str]) -> _Chosen:
        by_key: dict[str, Counter[str]] = defaultdict(Counter)
        for spelling, count in spellings.items():
            by_key[labels.arm_key(spelling)][spelling] += count
        keys = labels.natural_order(sorted(by_key, key=lambda key: (-by_key[key].total(), key))[:MAX_VALUES])
        names = [commonest(by_key[key]) if key else None for key in keys]
        return cls([*names, OTHERS], {key: number for number, key in enumerate(keys)}, len(by_key) - len(keys))


def _counts(rows: pa.Table) -> pa.Table:
    return rows.filter(pc.equal(rows["grain"], COUNTS)).select(["dimension", "stratum", "value", "n_rows"])


def _numbered(chosen: Mapping[tuple[int, int], _Chosen], groups: Array, rows: pa.Table) -> pa.Table:
    """Returns the sums but for the counts, with each value's number among its group's in place of its label."""
    rows = rows.filter(pc.not_equal(rows["grain"], COUNTS))
    numbers = np.empty(0, np.int32)
    if len(rows):
        codes, spellings = labels.encode(column(rows, "value"))
        keys = rows["dimension"].to_numpy(), groups[rows["stratum"].to_numpy()], codes
        which, examples = numbered(keys)
        found = (
            (chosen[d, g], spellings[code])
            for d, g, code in zip(*(key[examples].tolist() for key in keys), strict=True)
        )
        numbers = np.array([own.numbers.get(labels.arm_key(text), len(own.numbers)) for own, text in found], np.int32)[
            which
        ]
    return rows.set_column(rows.column_names.index("value"), "value", pa.array(numbers))


@dataclass(frozen=True, eq=False)
class ValueSums:
    """A run's sums by the values that are `chosen` for each dimension and group, which are given by their positions.

    `of_events` is by dimension and period, and `of_users` by dimension and any metric with a window.
    """

    layout: Layout
    chosen: Mapping[tuple[int, int], _Chosen]
    of_events: Mapping[tuple[int, int], FoldRows]
    of_users: Mapping[tuple[int, int], FoldRows]

    @classmethod
    def of(cls, sums: EventSums, earlier: EventSums | None) -> ValueSums | None:
        """Returns the sums by value, with those of any earlier period, or None if the run has no dimensions."""
        if (by_value := sums.relations.by_value) is None:
            return None
        layout, sizes = sums.layout, [own.strata.size for own in sums.users.groups.values()]
        groups = np.repeat(np.arange(len(sizes)), sizes)
        spellings = {(d, group): Counter[str]() for d in range(len(layout.dimensions)) for group in range(len(sizes))}
        for row in by_value.totals(_counts, {"n_rows": "sum"}).to_pylist():
            spellings[row["dimension"], groups[row["stratum"]]][row["value"]] += row["n_rows"]
        chosen = {key: _Chosen.of(own) for key, own in spellings.items()}

        def fetched(own: EventSums) -> pa.Table:
            assert own.relations.by_value is not None
            merges = dict.fromkeys([*TALLIES, *measure_aliases(own.layout)], "sum")
            return own.relations.by_value.totals(partial(_numbered, chosen, groups), merges).sort_by("stratum")

        def fold_rows(rows: pa.Table, own: Layout, grain: int, dimension: int, key: str, number: int) -> FoldRows:
            is_own = (rows["grain"].to_numpy() == grain) & (rows["dimension"].to_numpy() == dimension)
            rows = rows.filter(is_own & (filled(rows, key, NULL) == number))
            values = FoldRows.measures(rows, own) if grain == BY_FOLD else rows["weights"].to_numpy()[:, None]
            keys = (rows[name].to_numpy() for name in ("stratum", "fold", "value"))
            return FoldRows(sums.n_folds.by_value, *keys, np.zeros(len(rows), bool), values)  # type: ignore[call-arg]

        periods = {NOW: (rows := fetched(sums), layout)}
        if earlier is not None and earlier.relations.by_value is not None:
            periods[EARLIER] = (rows if earlier is sums else fetched(earlier), earlier.layout)
        of_events = {
            (d, outcome): fold_rows(table, own, BY_FOLD, d, "outcome", outcome)
            for outcome, (table, own) in periods.items()
            for d in range(len(own.dimensions))
        }
        populations = [NULL, *(position for position, metric in enumerate(layout.metrics) if metric.window)]
        of_users = {
            (d, metric): fold_rows(rows, layout, OF_USERS, d, METRIC, metric)
            for d in range(len(layout.dimension_aliases(of_users=True)))
            for metric in populations
        }
        return cls(layout, chosen, of_events, of_users)

    def _lacking(self, dimension: Dimension, compared_parts: list[int]) -> list[str]:
        return sorted({self.layout.measures[part].table for part in compared_parts} & {*dimension.lacking})

    def breakdowns(self, group: int, compared: Compared) -> Iterator[Breakdown]:
        """Yields the breakdowns of a comparison in the group at this position."""
        metric = compared.metric
        position = [one.name for one in self.layout.metrics].index(metric.name)
        for d, dimension in enumerate(self.layout.dimensions):
            if self._lacking(dimension, metric.parts):
                continue
            names = self.chosen[d, group].names
            steps = np.arange(len(names))

            def cells(outcome: int, d: int = d, steps: Array = steps) -> Sums:
                numerator, denominator = self.of_events[d, outcome].at_steps(compared, steps)
                if metric.denominator is None and self.layout.dimensions[d].of_users:
                    users = self.of_users[d, position if metric.window else NULL]
                    denominator = users.by_arm(compared.strata, 0, steps)
                return Sums(numerator, denominator)

            yield Breakdown(
                dimension.name,
                dimension.of_users,
                names,
                cells(NOW),
                cells(EARLIER) if (d, EARLIER) in self.of_events else None,
            )

    def notes(self) -> Iterator[Finding]:
        """Yields what must be known to read the lifts by each dimension."""
        for dimension in (one for one in self.layout.dimensions if not one.of_users):
            message = f"{dimension.name!r} is a column of the events. {MOVES_EVENTS}"
            if skipped := [one.name for one in self.layout.metrics if self._lacking(dimension, one.parts)]:
                message += f" It is not in {listing(dimension.lacking)}, so it does not break down {listing(skipped)}."
            yield Finding("dimension", "of_events", message=message)

    def of_group(self, group: int) -> Iterator[Finding]:
        """Yields a note for each dimension whose rarest values are merged in the group at this position."""
        for d, dimension in enumerate(self.layout.dimensions):
            if merged := self.chosen[d, group].merged:
                message = (
                    f"The dimension {dimension.name!r} has over {MAX_VALUES} values, so {OTHERS!r} stands for the "
                    f"{counted(merged, 'rarest value')}."
                )
                yield Finding("dimension", "merged_values", float(merged), message=message)
