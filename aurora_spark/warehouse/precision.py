"""Finds how precise the events' times are, so that they are compared with exposures at that precision.

A time that was cut to its second, its hour or its day stands for all of that span. The event counts if its user was
exposed by the span's last moment. An exposure that was cut needs nothing, since it is the first moment of its own span.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.checks.exposure_timing import DAILY_EDGES, EDGES
from aurora_spark.core.block import Array
from aurora_spark.engines.interface import CLOCK, Relation
from aurora_spark.input import times
from aurora_spark.input.column_types import SAMPLED_ROWS
from aurora_spark.input.times import DAY, HOUR, MINUTE, SECOND
from aurora_spark.packing.conversion import TIME
from aurora_spark.packing.selecting import MappedTable

# The alias of the column with a user's id as it is written.
RAW_ID = "raw_id"
# The spans to which times are cut, each a multiple of the one before.
STEPS = (1, 1000, SECOND, MINUTE, 5 * MINUTE, 15 * MINUTE, 30 * MINUTE, HOUR, DAY)
# A table has a precision if this share of its times do, and so a few strays change nothing.
NEARLY_ALL = 0.9
# Rows of whole seconds or days may be mixed with finer ones. They must be this share, and this far above chance.
LEAST_PART, OVER_CHANCE = 0.05, 10
# With fewer different times, a round one may be chance, as at the start of a sorted table.
FEWEST_TIMES = 3


class Precision(NamedTuple):
    """How precise a table's times are.

    `step` is that of nearly all times. Each of the `spans` is a step to which some were cut, the longest first. Beside
    each is the alias in which such a time is a multiple of it, or None for days that start at no known midnight.
    """

    step: int = 1
    spans: tuple[tuple[int, str | None], ...] = ()

    @classmethod
    def of(cls, micros: Array, n_rows: Array, zone: str) -> Precision:
        """Returns the precision of a table with so many rows at each of these different times."""
        clocks, shares = times.on_clock(micros, zone), n_rows / max(n_rows.sum(), 1)
        if shares[(clocks + 1) % DAY == 0].sum() >= NEARLY_ALL:
            # Dates are already read as the last moments of their days.
            return cls(DAY)
        found = cls()
        for step in STEPS[1:]:
            multiples = {TIME: micros % step == 0} | ({CLOCK: clocks % step == 0} if zone != "UTC" else {})
            alias = max(
                multiples, key=lambda alias: (shares[multiples[alias]].sum(), (alias == CLOCK) == (step == DAY))
            )
            share, is_varied = shares[multiples[alias]].sum(), multiples[alias].sum() >= FEWEST_TIMES
            if share >= NEARLY_ALL:
                found = cls(step, ((step, alias),))
            elif step in (SECOND, DAY) and is_varied and share >= max(LEAST_PART, OVER_CHANCE * found.step / step):
                found = found._replace(spans=((step, alias), *found.spans))
        # Daylight saving moves another zone's midnight by an hour.
        by_hour = np.bincount(micros % DAY // HOUR, shares, DAY // HOUR)
        is_once_a_day = (by_hour + np.roll(by_hour, 1)).max() >= NEARLY_ALL and len(micros) >= FEWEST_TIMES
        if MINUTE < found.step < DAY and is_once_a_day and np.diff(micros).min() >= DAY - HOUR:
            return cls(DAY, ((DAY, None),))
        return found

    @property
    def has_unknown_days(self) -> bool:
        """Whether the rows are of whole days, and are stamped with neither the midnight of the run's zone nor UTC's."""
        return (DAY, None) in self.spans

    @property
    def longest(self) -> int:
        """How long before its last moment a row's time may lie."""
        return self.spans[0][0] - 1 if self.spans else 0

    @property
    def lag_edges(self) -> tuple[int, ...]:
        """The edges, in seconds, of the bins of lags that such times can tell apart."""
        return DAILY_EDGES if self.step == DAY else EDGES

    @property
    def days_reached(self) -> int:
        """How many days before that of an exposure can hold its lags."""
        return -(-self.lag_edges[-1] * SECOND // DAY)

    def last_moments(self, micros: Array, clocks: Array, zone: str) -> Array:
        """Returns the last moment that each time stands for. `clocks` has the same times on the zone's clocks."""
        moments = micros
        for step, alias in reversed(self.spans):
            is_cut = True if alias is None else (clocks if alias == CLOCK else micros) % step == 0
            ends = _ends_of_days(clocks // DAY, zone) if (step, alias) == (DAY, CLOCK) else micros + step
            moments = np.where(is_cut, ends - 1, moments)
        return moments


def _ends_of_days(days: Array, zone: str) -> Array:
    """Returns when the day after each of these starts, which daylight saving may move."""
    following = pa.array(np.arange(days.min(), days.max() + 1, dtype=np.int32) + 1).cast(pa.date32())
    return times.TimeColumn(TIME, zone, ends_day=False).micros(following).to_numpy()[days - days.min()]


def _of_rows(rows: Relation, head: pa.Table, zone: str) -> Precision:
    """Returns the precision of converted rows, of which `head` holds the first.

    All the rows are read only if the first cannot tell.
    """
    micros, n_rows = np.unique(head[TIME].drop_null().to_numpy(), return_counts=True)
    found = Precision.of(micros, n_rows, zone)
    if len(head) == SAMPLED_ROWS and len(micros) < FEWEST_TIMES and found != Precision(DAY):
        counted = (
            rows.where(f"{TIME} IS NOT NULL").group([TIME], n_rows="count(*)").to_arrow(SAMPLED_ROWS).sort_by(TIME)
        )
        return Precision.of(counted[TIME].to_numpy(), counted["n_rows"].to_numpy(), zone)
    return found


def coarsest(precisions: Iterable[Precision]) -> Precision:
    """Returns the precision by which the checks must judge the events of several tables."""
    return max(precisions, key=lambda one: (one.has_unknown_days, one.step))


def sample_head(events: MappedTable, also: Mapping[str, str], start: int | None = None) -> tuple[pa.Table, Precision]:
    """Returns the first rows from `start` on, with their times and `also` these columns, and their precision."""
    if events.time is None and not also:
        return pa.table({}), Precision()
    head = events.times(start, also).to_arrow(SAMPLED_ROWS)
    return head, Precision() if events.time is None else _of_rows(events.times(start), head, events.time.zone)
