"""Decides which days of a table of cells a run takes, and which it reads again.

It reads the events from the first day that has changed on. Among those days it keeps the ones that have expired.
"""

from __future__ import annotations

import math
import uuid
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from aurora_spark.checks.enrolment import busy_days
from aurora_spark.errors import DataError
from aurora_spark.input.times import day_text
from aurora_spark.warehouse.cells.changes import Changes, InputState
from aurora_spark.warehouse.cells.expiry import DAYS_BEFORE, Expired, expired, n_rows
from aurora_spark.warehouse.cells.identities import Identities
from aurora_spark.warehouse.cells.records import DayRecord, Ledger, chain
from aurora_spark.wording import listing, setting

# Every so many days, a day also holds the running total by unit, so that a run need not add up all the days again.
# Writing one costs as much as reading several days.
DAYS_BETWEEN_TOTALS = 7
# Late events mostly change this many of the last days, and a total on one of those would soon be written again.
UNSETTLED_DAYS = 3
# A message names this many days.
NAMED = 5


def named(days: Sequence[int]) -> str:
    """Returns some days for a message."""
    if len(days) > 2 and days[-1] - days[0] == len(days) - 1:
        return f"{day_text(days[0])} to {day_text(days[-1])}"
    return listing(map(day_text, days), NAMED).replace("'", "")


def _busy(records: Sequence[DayRecord]) -> list[int]:
    return busy_days({record.day: record.n_events for record in records})


def _broken_by(record: DayRecord, settings: Mapping[str, Any]) -> str:
    """Returns why the chain ends before this record."""
    if changed := sorted(
        name for name in {*settings, *record.settings} if settings.get(name) != record.settings.get(name)
    ):
        return f"{', '.join(map(setting, changed))} changed"
    return f"{day_text(record.day)} does not follow from the day before it, which was removed or written by another job"


def _would_lose(gone: Expired, cause: str) -> DataError:
    return DataError(
        f"The cells must be rebuilt, since {cause}. That would lose {named(gone.days)}, which the input no longer has. "
        f"Undo the change, restore those events, or name another folder with {setting('cells')}. To go on without "
        f"those days, add {setting('drop_expired')}."
    )


def _require_usable(gone: Expired, stored: Sequence[DayRecord], settings: Mapping[str, Any]) -> None:
    """Raises a DataError if a day that only the cells hold cannot serve a run with these settings."""
    copies = Counter(record.day for record in stored)
    for record in stored:
        if record.day in gone.days and (record.settings != settings or copies[record.day] > 1):
            raise _would_lose(gone, _broken_by(record, settings))


@dataclass(frozen=True)
class Days:
    """The days that a run takes from a table of cells, and those that it reads from the events.

    A run reads the events from the day `first` on, or all if that is None, but for the days that are `gone`. `cause`
    says why it reads any of the `stored` days for a reason other than a change of their events. A table that `is_ahead`
    of the run's last day must be left as it is.
    """

    settings: dict[str, Any]
    until: float
    stored: Sequence[DayRecord]
    state: InputState
    gone: Expired
    dropped: dict[int, int]
    first: int | None
    cause: str | None = None
    is_earlier_version: bool = False  # whether the input is an earlier version of the Delta table that was stored

    @classmethod
    def chosen(
        cls,
        stored: Sequence[DayRecord],
        settings: dict[str, Any],
        find_changes: Callable[[InputState | None, int | None], Changes],
        needed: int | None,
        until: float,
        drops_expired: bool,
    ) -> Days:
        """Returns the days to take and to read, for a run that needs those from `needed` to `until`.

        The `stored` records are in order of their days. `find_changes` compares the input with a known state, from a
        day on.
        """
        linked, last = chain(stored, settings), stored[-1].ledger if stored else None
        known = last.input if last and len(linked) == len(stored) else None
        since = None if needed is None else min(needed, stored[0].day if stored else needed) - DAYS_BEFORE
        changes = find_changes(known, since)
        counts, was_gone = changes.state.counts, last.expired if last else {}
        gone = expired(stored, counts, was_gone, all(record.settings == settings for record in stored))
        dropped = {day: n for day, n in (last.dropped if last else {}).items() if n_rows(counts.get(day)) <= n / 2}
        by_day, cause = {record.day: record for record in stored}, changes.cause if stored else None
        if len(linked) < len(stored):
            cause = _broken_by(stored[len(linked)], settings)
        state = changes.state
        is_earlier = (
            last is not None and last.input.table == state.table and (state.version or 0) < (last.input.version or 0)
        )
        if is_earlier:
            # The days that such a version lacks, after some that it has, had not arrived yet.
            gone = Expired([day for day in gone.days if day not in gone.gaps], [])
        if drops_expired:
            dropped, gone = dropped | {day: by_day[day].n_events for day in gone.days}, Expired([], [])
        _require_usable(gone, stored, settings)

        def has_changed(day: int) -> bool:
            if day not in by_day:
                return needed is None or day >= needed
            record = by_day[day]
            is_unsure = day >= changes.unsure_from or day in was_gone or not record.has_grains
            return is_unsure or record.day_count != counts.get(day)

        changed = [day for day in {*by_day, *counts} if day not in gone.days and has_changed(day)]
        # The last record holds the ledger, so it is always written again.
        first = None if known is None else min(*changed, stored[-1].day, until + 1)
        if cause is None and any(day in by_day and not by_day[day].has_grains for day in changed):
            cause = "an earlier release stored them, with fewer folds"
        if cause is None and first is not None and first in changed and first < max(_busy(stored), default=first):
            cause = f"the events of {day_text(int(first))} changed"
        return cls(settings, until, stored, state, gone, dropped, None, cause, is_earlier).reading_from(first)

    def reading_from(self, first: float | None) -> Days:
        """Returns the days of a run that reads from this one on."""
        return replace(self, first=int(first) if first is not None and first > self.stored[0].day else None)

    def with_lookback(self, n_days: int) -> Days:
        """Returns the days of a run that also reads so many of the last ones, whether or not they have changed."""
        last = _busy(self.stored)[-n_days:] if n_days else []
        return self if self.first is None else self.reading_from(min([self.first, *last]))

    def with_users(self, identities: Identities, reach: int) -> Days:
        """Returns the days without those whose users have changed or are new, and the `reach` of days before them.

        Those show what the users did just before exposure. A group that has gone changes nothing.
        """
        if not all(
            identities.are_weighted_alike(one.sketches or {}) for one in self.stored if one.day in self.gone.days
        ):
            raise _would_lose(self.gone, "the log's split changed, so that its users are weighted otherwise")
        if self.first is None:
            return self
        same_until, cause = self.stored[0].day - 1, self.cause
        for record in self.stored:
            checksums = {} if record.day in self.gone.days else identities.checksums(record.day)
            if any(record.checksums.get(group) != own for group, own in checksums.items()):
                if record.day < self.first:
                    cause = (
                        f"the users who were exposed by {day_text(record.day)}, or their arms, cohorts or ends, changed"
                    )
                break
            same_until = record.day
        return replace(self, cause=cause).reading_from(min(self.first, same_until + 1 - reach))

    @property
    def is_ahead(self) -> bool:
        """Whether the table holds days after the run's last, or a later version of the input."""
        return self.is_earlier_version or any(day > self.until for day in _busy(self.stored))

    @property
    def taken(self) -> list[DayRecord]:
        """The days before the first that is read."""
        return [record for record in self.stored if self.first is not None and record.day < self.first]

    @property
    def held(self) -> list[DayRecord]:
        """The later days that are taken all the same, since they are gone."""
        later = self.stored[len(self.taken) :]
        return [record for record in later if record.day in self.gone.days and record.day <= self.until]

    @property
    def takes_any(self) -> bool:
        """Whether any day comes from the table."""
        return bool(self.taken or self.held)

    def after_gone(self, n_days: int) -> list[int]:
        """Returns the stored days that are read, and that lie at most so many days after one that is gone."""
        later = (record for record in self.stored[len(self.taken) :] if record.settings == self.settings)
        days = {record.day for record in later if record.day <= self.until} - {*self.gone.days}
        return sorted(day for day in days if any(0 < day - gone <= n_days for gone in self.gone.days))

    @property
    def last_total(self) -> int | None:
        """The last day that is taken and holds a running total, or None."""
        return max((record.day for record in self.taken if record.has_total), default=None)

    def sample_limit(self, own: int) -> int:
        """Returns the largest hash that is in every day's sample of users, given that of the days that are read."""
        ledger = self.stored[-1].ledger if self.takes_any else None
        return own if ledger is None else min(own, ledger.sample_limit)

    def following(self, needed: int | None, identities: Identities, sample_limit: int) -> list[DayRecord]:
        """Returns the records of the days from the first that is read on. One of them may be due a running total."""
        records, write, counts = self.taken, uuid.uuid4().hex, self.state.counts
        start = max((day for day in (needed, self.first) if day is not None), default=-math.inf)
        fresh = {
            day: DayRecord(day, write, None, n_rows(one), self.settings, {}, day_count=one, has_grains=True)
            for day, one in counts.items()
        }
        fresh = {day: one for day, one in fresh.items() if start <= day <= self.until}
        for day, record in fresh.items():
            checksums = {group: own for group, own in identities.checksums(day).items() if own is not None}
            fresh[day] = record._replace(checksums=checksums, sketches=identities.sketches(day))
        later = fresh | {record.day: record._replace(write=write, has_total=False, ledger=None) for record in self.held}
        n_taken = len(records)
        for day in sorted(later):
            records.append(later[day]._replace(previous=records[-1].link if records else None))
        if len(records) == n_taken:
            return []
        last_settled = max(_busy(records), default=0) - UNSETTLED_DAYS
        settled = max(n_taken, sum(record.day <= last_settled for record in records) - 1)
        if settled + 1 >= DAYS_BETWEEN_TOTALS and not any(
            one.has_total for one in records[:settled][1 - DAYS_BETWEEN_TOTALS :]
        ):
            records[settled] = records[settled]._replace(has_total=True)
        left = {day: n_rows(counts.get(day)) for day in self.gone.days}
        earlier = self.stored[-1].ledger.expired if self.stored and self.stored[-1].ledger else {}
        left = {day: min(n, earlier.get(day, n)) for day, n in left.items()}
        records[-1] = records[-1]._replace(ledger=Ledger(self.state, left, self.dropped, sample_limit))
        return records[n_taken:]
