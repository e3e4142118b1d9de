"""Reads the table of experiments, which says from when and until when each group's and each arm's events count."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from aurora_spark.core.records import Finding
from aurora_spark.engines.interface import InputTable, Selection
from aurora_spark.errors import DataError
from aurora_spark.fit.earlier import naming
from aurora_spark.input.names import find, matches
from aurora_spark.packing import labels
from aurora_spark.packing.grouping import Group, group_value
from aurora_spark.packing.layout import EXPERIMENTS, Layout
from aurora_spark.packing.row_stats import RowStats
from aurora_spark.packing.rows import take_notes
from aurora_spark.settings import Settings
from aurora_spark.wording import listing

START, END = "start", "end"
# The driver holds the table. One with more rows is of users or of events.
MOST_ROWS = 200_000
naming_the_experiments = partial(naming, f"In the {EXPERIMENTS}: ", "where")


class Period(NamedTuple):
    """The times of one row, in microseconds. None is open."""

    start: int | None = None
    end: int | None = None


class Schedule(NamedTuple):
    """When one group's events count. The lists have an entry for each of its arms."""

    start: int | None
    ends: Sequence[int | None]
    is_listed: bool  # whether the table speaks for the whole group
    arm_periods: Sequence[Period | None]  # the arms' own rows

    @property
    def end(self) -> int | None:
        """The end of the last arm."""
        return None if None in self.ends else max(filter(None, self.ends))

    @property
    def breaks(self) -> list[int]:
        """The times at which an arm ends while others go on. They divide the group's events into phases."""
        return sorted({end for end in self.ends if end is not None and end != self.end})


def _earliest(*times: int | None) -> int | None:
    return min((time for time in times if time is not None), default=None)


@dataclass(frozen=True)
class Experiments:
    """The `periods` by group and arm key, or None for all arms. A group is known by the `by` columns at `places`."""

    periods: dict[tuple[tuple[str, ...], str | None], Period]
    places: Sequence[int] = ()

    @classmethod
    def read(cls, table: InputTable, layout: Layout, settings: Settings) -> Experiments:
        """Returns the table's rows. Raises a DataError for any that cannot be right."""
        places = [place for place, name in enumerate(layout.by) if matches(name, table.names)]
        if not matches(END, table.names) or (layout.by and not places):
            wanted = listing([*layout.by, END])
            raise DataError(f"It needs the columns {wanted}, and has {listing(table.names)}. Rename them.")
        named = {f"k{place}": layout.by[place] for place in places} | {"arm": settings.arm, "t0": START, "t1": END}
        columns = {alias: find(name, table.names, "by") for alias, name in named.items() if matches(name, table.names)}
        rows = table.select(Selection(columns, {}, (), None, summed=True)).to_arrow(MOST_ROWS + 1)
        if len(rows := take_notes(rows, RowStats.empty())) > MOST_ROWS:
            raise DataError(f"It has over {MOST_ROWS:,} rows. Give it one for each experiment.")
        timed = [columns[alias] for alias in ("t0", "t1") if alias in columns]
        starts, ends = (
            table.column_types.of_times(columns[alias], False, timed).micros(rows[alias].combine_chunks()).to_pylist()
            if alias in columns
            else [None] * len(rows)
            for alias in ("t0", "t1")
        )
        arms = [*map(labels.label, (rows["arm"] if "arm" in columns else pa.nulls(len(rows))).to_pylist())]
        found = cls({}, places)
        for row, (arm, period) in enumerate(zip(arms, map(Period, starts, ends), strict=True)):
            group = labels.group_key(group_value(rows[f"k{place}"][row]) for place in places)
            key = group, None if arm in layout.null_arms else labels.arm_key(arm)
            name = listing(filter(None, (*group, key[1]))) or "the experiment"
            if period.start is not None and period.end is not None and period.end <= period.start:
                raise DataError(f"The end of {name} is not after its start. Events count before the end, not on it.")
            if found.periods.setdefault(key, period) != period:
                raise DataError(f"There are rows with different times for {name}. Keep one.")
        return found

    def schedule(self, group: Group, arm_keys: Sequence[str]) -> Schedule:
        """Returns a group's schedule. Once a single arm is left, nothing is compared, so that arm ends too."""
        key = labels.group_key(group[place] for place in self.places)
        own, of_arms = self.periods.get((key, None)), [self.periods.get((key, arm)) for arm in arm_keys]
        is_listed = own is not None or all(of_arms)
        if own is None:
            starts = [(one or Period()).start for one in of_arms]
            own = Period(None if None in starts else _earliest(*starts))
        ends = [_earliest(own.end, (one or Period()).end) for one in of_arms]
        last_but_one = sorted(ends, key=lambda end: (end is None, end))[-2:][0]
        return Schedule(own.start, [_earliest(end, last_but_one) for end in ends], is_listed, of_arms)


def findings(schedules: dict[Group, Schedule]) -> Iterator[Finding]:
    """Yields a note on the groups that a table of experiments does not name. It is a warning if that is all of them."""
    if absent := [group for group, one in schedules.items() if not (one.is_listed or any(one.arm_periods))]:
        names = listing((", ".join(map(str, group)) for group in absent), 5)
        message = f"The {EXPERIMENTS} has no row for {names}, so all events from exposure on count there."
        yield Finding("experiments", "unlisted", len(absent), warning=len(absent) == len(schedules), message=message)
