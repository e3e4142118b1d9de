"""Tells the days whose events have expired, and which only the cells still hold, from those that were corrected.

Expiry takes the oldest events, whole days at a time or up to some moment. A correction takes some rows of any day.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aurora_spark.checks.enrolment import busy_days
from aurora_spark.warehouse.cells.changes import Counts, DayCount
from aurora_spark.warehouse.cells.records import DayRecord

# A table that expires by the day of arrival keeps a day's late events, which are under this share of them.
REMNANT = 0.1
# Whether the input starts with the cells' first day is judged on this many days before it, which span any weekend.
DAYS_BEFORE = 7
# The loss of fewer events at the start of a day is taken for a correction.
FEWEST_CUT = 20


class Expired(NamedTuple):
    """The days that only the cells hold. The `gaps` among them come after days that the input still has."""

    days: list[int]
    gaps: list[int]


def n_rows(count: DayCount | None) -> int:
    """Returns a day's rows."""
    return 0 if count is None else sum(count.hours)


def _is_cut(record: DayRecord, now: DayCount | None) -> bool:
    """Says whether a day has lost its first hours, and little else."""
    if now is None or (n_lost := record.n_events - n_rows(now)) < FEWEST_CUT:
        return False
    hours = slice(np.flatnonzero(now.hours)[0] + 1)
    if (then := record.day_count) is None:
        return hours.stop > 1
    return now.first > then.first and sum(then.hours[hours]) - sum(now.hours[hours]) > n_lost / 2


def expired(records: Sequence[DayRecord], counts: Counts, earlier: Mapping[int, int], are_comparable: bool) -> Expired:
    """Returns the days that have expired among those with these records, for an input that has these counts now.

    `earlier` has the rows that were left of the days that had already expired. If the records are of other settings,
    their counts `are_comparable` only roughly.
    """
    found, busy = Expired([], []), {*busy_days({record.day: record.n_events for record in records})}
    if not busy:
        return found
    shares = {record.day: min(n_rows(counts.get(record.day)) / max(record.n_events, 1), 1) for record in records}
    # A correction or a new filter can take most of every day, so each is compared with the day that has kept most.
    least = REMNANT * max(shares[day] for day in busy)
    # A day that has only lost a flood of robots' events is left as large as the others.
    usual = np.median([n_rows(counts.get(day)) for day in busy if shares[day] > least] or [0])
    n_before = sum(n_rows(counts.get(records[0].day - back)) for back in range(1, DAYS_BEFORE + 1))
    is_oldest = n_before <= REMNANT * max(record.n_events for record in records)
    for record in (record for record in records if record.day in busy or (are_comparable and record.n_events)):
        day, now = record.day, counts.get(record.day)
        is_lost = bool(shares[day] <= least and n_rows(now) <= usual / 2)
        is_cut = are_comparable and is_oldest and _is_cut(record, now)
        # A late event does not bring a day back. Over half of what it lacked does.
        stays_lost = day in earlier and n_rows(now) <= (earlier[day] + record.n_events) / 2
        if is_oldest and (is_lost or is_cut or stays_lost):
            found.days.append(day)
        elif stays_lost or (now is None and day in busy):
            found.days.append(day)
            found.gaps.append(day)
        is_oldest &= is_lost or day not in busy
    return found
