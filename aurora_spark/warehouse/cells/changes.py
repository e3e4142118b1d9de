"""Tells which days of the events have changed since the cells were written, from their files and their counts by hour.

Rows that were only added, or only removed, change their day's counts. So a day can have other rows and the same counts
only if a file has gone and a new one holds that day. The counts come from the column of times alone, and only of the
days that new files can hold, unless a file has gone.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from aurora_spark.engines.interface import CLOCK, Snapshot
from aurora_spark.input import times
from aurora_spark.input.formulas import COUNT_IF
from aurora_spark.input.times import DAY, HOUR
from aurora_spark.packing.conversion import TIME
from aurora_spark.packing.selecting import MappedTable

# SQL with one of these can give other rows from the same files.
_UNSTEADY = re.compile(
    r"\b(select\b|current_\w+|(now|curdate|localtimestamp|randn?|random|uuid)\s*\(|unix_timestamp\s*\(\s*\))", re.I
)
# The operations of a Delta table that take no row away, whatever files they remove. A write must also be an append.
_KEEPING = ("OPTIMIZE", "VACUUM START", "VACUUM END", "SET TBLPROPERTIES")
_WRITING = ("WRITE", "STREAMING UPDATE")
# Reading a longer history would cost more than it could save.
MOST_COMMITS = 1000


class DayCount(NamedTuple):
    """The rows of one day in each of its hours on the zone's clocks, and the time of the first."""

    hours: list[int]
    first: int

    def __add__(self, other: Any) -> DayCount:
        return DayCount(np.add(self.hours, other.hours).tolist(), min(self.first, other.first))


Counts = dict[int, DayCount]


class InputState(NamedTuple):
    """The input as a run found it. `reading` has all else that decides how its rows were summed."""

    table: str | None
    version: int | None
    files: list[str]
    reading: str
    since: int | None  # the first day that was counted
    counts: Counts

    @classmethod
    def of_json(cls, found: Mapping[str, Any]) -> InputState:
        """Returns the state that a day's record holds as JSON."""
        return cls(**{**found, "counts": {int(day): DayCount(*one) for day, one in found["counts"].items()}})


@dataclass(frozen=True)
class Changes:
    """The input's `state` now. From the day `unsure_from` on, rows may have changed though their counts have not."""

    state: InputState
    unsure_from: float
    cause: str | None = None  # why nothing is known of the changes


def _counted(events: MappedTable, since: int | None) -> Counts:
    zone = events.settings.time_zone
    rows = events.times(None if since is None else times.start_of(since, zone))
    rows, clock = (rows, TIME) if zone == "UTC" else (rows.with_clock(zone), CLOCK)
    rows = rows.where(f"{TIME} IS NOT NULL").select(TIME, hour_number=f"CAST(floor({clock} / {HOUR}e0) AS BIGINT)")
    counts: Counts = {}
    for row in rows.group(["hour_number"], n_rows="count(*)", earliest=f"min({TIME})").to_arrow().to_pylist():
        day, hour = divmod(row["hour_number"], DAY // HOUR)
        one = DayCount([row["n_rows"] * (own == hour) for own in range(DAY // HOUR)], row["earliest"])
        counts[day] = counts[day] + one if day in counts else one
    return counts


def _kept_every_row(snapshot: Snapshot, known: InputState) -> bool:
    """Says whether all rows that the input had are still there, in the same files or in compacted ones."""
    if snapshot.files.keys() >= {*known.files}:
        return True
    if snapshot.history is None or snapshot.version is None or known.version is None:
        return False
    if not 0 < len(versions := range(known.version + 1, snapshot.version + 1)) <= MOST_COMMITS:
        return False
    history = snapshot.history(len(versions))
    commits = (history.get(version, (None, None)) for version in versions)
    return all(operation in _KEEPING or (operation in _WRITING and mode == "Append") for operation, mode in commits)


def _since_known(events: MappedTable, snapshot: Snapshot, known: InputState) -> tuple[Counts, float]:
    """Returns the counts now, and the day from which they do not show every change."""
    new, is_whole = snapshot.files.keys() - known.files, _kept_every_row(snapshot, known)
    if not new:
        return known.counts if is_whole else _counted(events, known.since), math.inf
    if snapshot.only is not None:
        of_new = snapshot.only(new)
        of_new.fields = events.table.fields
        added = _counted(replace(events, table=of_new), known.since)
        if not is_whole:
            return _counted(events, known.since), min(added, default=math.inf)
        return known.counts | {
            day: known.counts[day] + one if day in known.counts else one for day, one in added.items()
        }, math.inf
    earliest, first = [snapshot.files[name] for name in new], known.since
    if None not in earliest:
        day = int(times.on_clock(np.array([min(filter(None, earliest))]), events.settings.time_zone)[0]) // DAY
        first = day if first is None else max(day, first)
    if not is_whole:
        return _counted(events, known.since), -math.inf if first is None else first
    earlier = {day: one for day, one in known.counts.items() if first is not None and day < first}
    return earlier | _counted(events, first), math.inf


def _text_as_read(events: MappedTable) -> list[object]:
    """Returns the types that SQL gives to columns of text, and the order of the dates, where there are any."""
    expressions = [
        (one.sql, one.function == COUNT_IF) for measure in events.layout.measures if (one := measure.aggregate)
    ]
    expressions += [(events.settings.where, True)] if events.settings.where else []
    columns = (column for one in expressions for column in events.table.column_types.in_sql(*one).values())
    found: list[object] = [(column.name, column.kind, column.day_first) for column in columns if column.kind]
    return found if events.time is None or events.time.day_first is None else [*found, events.time.day_first]


def changes(events: MappedTable, known: InputState | None, since: int | None, reading: Sequence[object]) -> Changes:
    """Returns how the events have changed from a `known` state, on the days from `since` on."""
    assert events.time is not None, "cells need times"
    sql = [events.settings.where or "", *(one.aggregate.sql for one in events.layout.measures if one.aggregate)]
    snapshot = None if any(map(_UNSTEADY.search, sql)) else events.table.snapshot(events.time)
    state = InputState(None, None, [], json.dumps([*reading, *_text_as_read(events)]), since, {})
    if snapshot is not None:
        state = state._replace(table=snapshot.table, version=snapshot.version, files=sorted(snapshot.files))
    if snapshot is None:
        cause = "the input cannot show which of its days have changed"
    elif known is None:
        cause = "the cells have no record of the input's files"
    elif known.table != state.table:
        cause = "the input is another table, or has other columns"
    elif known.reading != state.reading:
        cause = "the events' times, ids or numbers are now read otherwise"
    elif known.since is not None and (since is None or since < known.since):
        cause = "earlier days are now needed"
    else:
        counts, unsure_from = _since_known(events, snapshot, known)
        return Changes(state._replace(since=known.since, counts=counts), unsure_from)
    return Changes(state._replace(counts=_counted(events, since)), -math.inf, cause)
