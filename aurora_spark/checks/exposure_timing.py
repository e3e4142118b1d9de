"""Whether the times of exposure are off, as shown by the events just before and just after them.

An event's lag is its time less that of its user's exposure. Lags are counted in bins, which are numbered from 1
outwards on each side, and are negative before the exposure. No treatment acts before exposure, so there the arms must
be alike. And a stamp that is late, or in the wrong zone, leaves the visit that caused it in a pile at one lag.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from aurora_spark.core.block import Array, ratio

# The outer edges of the bins, in seconds. The short ones show slow logging and clocks that are off.
SHORT_EDGES = (1, 4, 16, 60, 240, 900, 1800)
# The rest are centred on whole hours, as far as two hours past the furthest zone.
HOUR, HOURS = 3600, 16
EDGES = (*SHORT_EDGES, *(HOUR * hour + HOUR // 2 for hour in range(1, HOURS + 1)))
# Rows of whole days have a bin for each of two days.
DAILY_EDGES = (24 * HOUR, 48 * HOUR)
# An event in these first bins after an exposure is of the visit that caused it.
AT_ONCE = 3
# Exposures meet visits if they have this many events at once, on average.
MEETING_SHARE = 0.75
# The events before exposure are counted in this many folds of the users, whose spread shows their noise.
FOLDS = 32
ALARM = 1e-4
# Fewer events than this share of the users, or of the events that count, cannot bias a lift by much.
LEAST_SHARE = 0.01
# A pile has this many times the usual rate. Weekly and daily cycles, and the course of a visit, stay below that.
PILE = 3
# A day's usual count is far larger and steadier than a second's, and a wrong zone moves only some visits by a day.
DAILY_PILE = 1.5


class Lags(NamedTuple):
    """One arm's weighted events in B bins, `before` (B, FOLDS) and `after` (B, K) exposure, and its totals."""

    before: Array
    after: Array
    users: float
    events: float

    @property
    def meets_visits(self) -> bool:
        """Whether most exposures come with an event."""
        return bool(self.after[:AT_ONCE].sum() >= MEETING_SHARE * self.users)

    @property
    def least_that_matters(self) -> float:
        """The count of events below which their loss is of no account."""
        return LEAST_SHARE * min(self.users, self.events)


class Pile(NamedTuple):
    """A bin with far more events than is usual. Its number is negative before exposure."""

    number: int
    per_user: float
    usual: float


def uneven_bin(control: Lags, treated: Lags) -> int | None:
    """Returns how many bins before exposure first hold clearly different events in two arms, or None."""
    sizes = np.array([control.users, treated.users])[:, None]
    within = np.cumsum([control.before, treated.before], axis=1)
    variances, means = FOLDS * within.var(axis=2, ddof=1), within.sum(axis=2) / sizes
    # A small arm may show no noise by chance, so it is given at least that of both arms together.
    variance = np.maximum((variances / sizes**2).sum(axis=0), variances.sum(axis=0) / sizes.prod())
    gap, critical = np.abs(means[1] - means[0]), stdtrit(FOLDS - 1, 1 - ALARM / 2 / len(variance))
    is_uneven = (gap > critical * np.sqrt(variance)) & (gap > control.least_that_matters / control.users)
    return int(is_uneven.argmax()) + 1 if is_uneven.any() else None


def _usual_counts(lags: Lags, edges: tuple[int, ...]) -> Iterator[tuple[int, float]]:
    """Yields each bin that could hold a pile, with the most events that the bins around it would lead one to expect."""
    before, after, widths = lags.before.sum(axis=1), lags.after.sum(axis=1), np.diff(edges, prepend=0)
    n_short = len(SHORT_EDGES) if edges == EDGES else len(edges) - 1
    # If exposures meet visits, the clocks agree, and what went before in the same visit is rightly left out.
    for place in range(min(AT_ONCE, n_short) if lags.meets_visits else n_short):
        mirror, outer = max(place, 1), place + 1
        yield -place - 1, widths[place] * max(after[mirror] / widths[mirror], before[outer] / widths[outer])
    if edges != EDGES:
        return
    # A zone may be half an hour off, so a pile is compared with the hours next but one.
    hourly = {0: 0.0} | {
        side * hour: counts[n_short + hour - 1]
        for side, counts in ((-1, before), (1, after))
        for hour in range(1, HOURS + 1)
    }
    for hour in range(1, HOURS - 1):
        if hour > 1 or not lags.meets_visits:
            yield -n_short - hour, max(hourly[-hour - 2], hourly[2 - hour])
        yield n_short + hour, max(hourly[hour + 2], hourly[hour - 2], after[:n_short].sum())


def pile(lags: Lags, edges: tuple[int, ...]) -> Pile | None:
    """Returns an arm's largest pile, or None. A count is taken from the median fold, which no single user can move."""
    piles = []
    for number, usual in _usual_counts(lags, edges):
        by_fold = (lags.after if number > 0 else lags.before)[abs(number) - 1]
        count = len(by_fold) * np.median(by_fold)
        if count > (PILE if edges == EDGES else DAILY_PILE) * usual and count >= max(
            lags.least_that_matters, 2 * FOLDS
        ):
            piles.append(Pile(number, *ratio(np.array([by_fold.sum(), usual]), np.array(lags.users), 0.0).tolist()))
    return max(piles, key=lambda one: one.per_user - one.usual, default=None)
