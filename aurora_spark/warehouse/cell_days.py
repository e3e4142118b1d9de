"""Decides which days of a table of cells a run may take, from the record that each day has among its own rows.

A record says what its day's sums rest on, and names the write that made the day before it. A run takes only an unbroken
chain of such days. So whatever other jobs have written, and in whatever order, it counts each day once.
"""

from __future__ import annotations

import json
import math
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from aurora_spark.core.records import Finding
from aurora_spark.read.times import DAY, HOUR, day_text, on_clock
from aurora_spark.wording import counted, listing, setting

# A day with a smaller share of the busiest day's events is no sign that time has passed: it comes of a wrong clock,
# or has only just begun. So it does not count towards the lookback.
LEAST_SHARE = 0.01
# Every so many days, a day also holds the running total by unit, so that a run need not add up all the days again.
# Writing one costs as much as reading several days.
DAYS_BETWEEN_TOTALS = 7
# A message names this many days.
NAMED = 5

# For each group, a checksum of the arms, exposures and weights of its users up to a day, or None if it has none yet.
Checksums = Mapping[str, str | None]


class SeenDay(NamedTuple):
    """What a run saw of one day. It `is_over` if it has an event in its last hour."""

    n_events: int
    is_over: bool

    @classmethod
    def of(cls, n_events: int, latest: int | None, zone: str) -> SeenDay:
        """Returns that of a day whose last event has this time."""
        return cls(n_events, latest is not None and bool(on_clock(np.array([latest]), zone)[0] % DAY >= DAY - HOUR))


class Record(NamedTuple):
    """What one day's sums rest on. `previous` is the day before it that has any, and that day's `write`."""

    day: int
    write: str
    previous: list[Any] | None
    n_events: int
    is_over: bool
    settings: dict[str, Any]
    checksums: Checksums
    has_total: bool = False

    @property
    def link(self) -> list[Any]:
        """What the next day holds in `previous`."""
        return [self.day, self.write]


def _chain(records: Sequence[Record], settings: Mapping[str, Any]) -> list[Record]:
    """Returns the first days, for as long as each has these settings, appears once, and follows the one before."""
    chain: list[Record] = []
    copies = Counter(record.day for record in records)
    for record in records:
        follows = record.previous == (chain[-1].link if chain else None)
        if not (follows and record.settings == settings and copies[record.day] == 1):
            break
        chain.append(record)
    return chain


def _busy(records: Sequence[Record]) -> list[Record]:
    most = max((record.n_events for record in records), default=0)
    return [record for record in records if record.n_events >= LEAST_SHARE * most]


def _settled(chain: Sequence[Record], lookback: int) -> list[Record]:
    """Returns the days before the lookback, which counts whole days. Even with none, the last day is not among them."""
    busy = _busy(chain)
    n_open = max(lookback + (bool(busy) and not busy[-1].is_over), 1)
    return [record for record in chain if record.day < busy[-n_open:][0].day]


def _broken_by(record: Record, settings: Mapping[str, Any]) -> str:
    """Returns why the chain ends before this record."""
    if changed := sorted(
        name for name in {*settings, *record.settings} if settings.get(name) != record.settings.get(name)
    ):
        return f"{', '.join(map(setting, changed))} changed"
    return f"{day_text(record.day)} does not follow from the day before it, which was removed or written by another job"


@dataclass(frozen=True)
class Days:
    """The days that a run has `taken` from among the `stored` ones. It reads the events of all later days.

    `cause` says why it reads more than the lookback, if it does. A table that `is_ahead` of the run's last day must be
    left as it is.
    """

    settings: dict[str, Any]
    lookback: int
    stored: Sequence[Record]
    taken: Sequence[Record]
    cause: str | None
    is_ahead: bool

    @classmethod
    def chosen(cls, texts: Iterable[str], settings: Mapping[str, Any], lookback: int, until: int | None) -> Days:
        """Returns those of a run with these settings and this last day, from the table's records as JSON."""
        own = json.loads(json.dumps(settings, default=str))
        stored = sorted((Record(**json.loads(text)) for text in texts), key=lambda record: record.day)
        chain = _chain(stored, own)
        taken = [record for record in _settled(chain, lookback) if until is None or record.day <= until]
        cause = _broken_by(stored[len(chain)], own) if len(chain) < len(stored) else None
        return cls(
            own, lookback, stored, taken, cause, until is not None and any(until < one.day for one in _busy(chain))
        )

    def with_users(self, checksums: Callable[[int], Checksums]) -> Days:
        """Returns the days without those whose users are no longer the same. A group that has gone changes nothing."""
        for position, record in enumerate(self.taken):
            if any(record.checksums.get(group) != own for group, own in checksums(record.day).items()):
                cause = f"the users who were exposed by {day_text(record.day)}, or their arms or cohorts, changed"
                return replace(self, taken=self.taken[:position], cause=cause)
        return self

    @property
    def first(self) -> int | None:
        """The first day whose events are read, or None if all are."""
        return self.taken[-1].day + 1 if self.taken else None

    @property
    def last_total(self) -> int | None:
        """The last day that is taken and holds a running total, or None."""
        return max((record.day for record in self.taken if record.has_total), default=None)

    def following(self, summed: Mapping[int, SeenDay], checksums: Callable[[int], Checksums]) -> list[Record]:
        """Returns the record of each day that the run has summed. The last that is settled may be due a total."""
        chain, write = [*self.taken], uuid.uuid4().hex
        for day in sorted(summed):
            own = {group: checksum for group, checksum in checksums(day).items() if checksum is not None}
            chain.append(Record(day, write, chain[-1].link if chain else None, *summed[day], self.settings, own))
        settled = _settled(chain, self.lookback)
        if len(settled) >= DAYS_BETWEEN_TOTALS and not any(one.has_total for one in settled[-DAYS_BETWEEN_TOTALS:]):
            chain[len(settled) - 1] = settled[-1]._replace(has_total=True)
        return chain[len(self.taken) :]

    def findings(self, summed: Mapping[int, SeenDay], earliest: int, until: int | None) -> Iterator[Finding]:
        """Yields what was taken, what was rebuilt and why, and a warning of days whose events have since gone.

        The run needs the days from its `earliest` exposure to its last day.
        """
        message = "Read all events, and took no day from the cells."
        if self.first is not None:
            message = (
                f"Took {counted(len(self.taken), 'day')} from the cells, and read the events from "
                f"{day_text(self.first)} on. Any earlier ones that came late are missed, unless a longer "
                f"{setting('lookback')} reads them."
            )
        message += " The cells hold later days, and are left as they are." * self.is_ahead
        yield Finding("cells", "days_taken", len(self.taken), message=message)
        if self.cause is not None and not self.is_ahead:
            since = "" if self.first is None else f" from {day_text(self.first)} on"
            yield Finding("cells", "rebuilt", len(summed), message=f"Rebuilt the cells{since}, since {self.cause}.")
        first, last = max(self.first or earliest, earliest), math.inf if until is None else until
        seen = {day for day, one in summed.items() if one.n_events}
        if gone := [
            day_text(one.day) for one in _busy(self.stored) if first <= one.day <= last and one.day not in seen
        ]:
            message = (
                f"The cells had events on {listing(gone, NAMED)}, and the input has none then, so the effects leave "
                "out those days. If the events have expired, restore them and rebuild the cells."
            )
            yield Finding("cells", "events_gone", len(gone), warning=True, message=message)
