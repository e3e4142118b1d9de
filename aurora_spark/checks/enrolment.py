"""Whether an experiment or an arm has stopped getting users, as one does when it is switched off.

Enrolment often tails off, since the active users come first. A stop differs in that it is abrupt: far fewer users
follow it than even a straight continuation of the decline would bring. Time is measured in events, so that a day with
little traffic expects few users.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, ratio

# Times are in hours since 1970.
DAY = 24
# A day with a smaller share of the busiest day's events comes of a wrong clock, or has only just begun.
LEAST_SHARE = 0.01
# Clients with a stale configuration go on exposing a few users after a stop. This share of the earlier rate is under
# that of any ramp down to 1%.
STRAGGLERS = 0.005
# The rate before a stop is taken from as many whole days as hold this many users.
ENOUGH_USERS = 100
# A stop is abrupt if under this share of the expected users follow it.
ABRUPT = 0.1
# At least this many users must be missing, which chance brings about less than once in a million.
FEWEST_MISSING = 15
# An arm must miss this many, so that one which was only ramped down to a twentieth would most likely have had some.
FEWEST_OF_ARM = 60
# The rate at the stop is lowered by this many standard errors.
MARGIN = 3
# A silence must last this long, and this many times as long as any before it, such as a weekend's.
SHORTEST_SILENCE, LONGER_THAN_GAPS = 12, 1.5
# Loading a list takes up to this long, even if it brings events with it.
LIST_HOURS = 2


def busy_days(n_events: Mapping[int, float]) -> list[int]:
    """Returns, in order, the days that have enough events to be more than the work of a wrong clock."""
    most = max(n_events.values(), default=0)
    return sorted(day for day, n in n_events.items() if n and n >= LEAST_SHARE * most)


class Traffic(NamedTuple):
    """The count of events up to each of some `times`, between which it is taken to grow evenly."""

    times: Array
    events: Array

    def between(self, start: Array, end: Array | float) -> Array:
        """Returns the events between these times."""
        return np.interp(end, self.times, self.events) - np.interp(start, self.times, self.events)


class Stop(NamedTuple):
    """The end of the last hour with the usual users. With over `most_later` users after it, it is no stop."""

    time: float
    most_later: float


def _best(is_stop: Array, ends: Array, users_by_then: Array, expected_by_then: Array, most_later: Array) -> Stop | None:
    """Returns the stop that leaves only stragglers after it."""
    if not is_stop.any():
        return None
    best = np.argmax(np.where(is_stop, users_by_then - ABRUPT * expected_by_then, -np.inf))
    return Stop(float(ends[best]), float(most_later[best]))


def _expected(traffic: Traffic, ends: Array, width: Array, n_last: Array, n_prior: Array, ahead: Array) -> Array:
    """Returns the users from the `ends` until `ahead`, if the last two windows' rate went on in a straight line."""
    v_last, v_prior = traffic.between(ends - width, ends), traffic.between(ends - 2 * width, ends - width)
    rate, prior = ratio(n_last, v_last, 0.0), ratio(n_prior, v_prior, 0.0)
    # The line through the windows' middles reaches this far, in their distance, past the second.
    beyond = ratio(v_last, v_last + v_prior, 0.0)
    decline = np.maximum(prior - rate, 0)
    error = np.sqrt((1 + beyond) ** 2 * ratio(rate, v_last, 0.0) + beyond**2 * ratio(prior, v_prior, 0.0))
    at_stop = np.maximum(rate - decline * beyond - MARGIN * error, 0)
    slope = ratio(decline, (v_last + v_prior) / 2, 0.0)
    reach = np.minimum(traffic.between(ends, ahead), ratio(at_stop, slope, np.inf))
    return (at_stop - slope * reach / 2) * reach


def of_experiment(hours: Array, users: Array, traffic: Traffic, horizon: float, meets_visits: bool) -> Stop | None:
    """Returns the stop of an experiment with new `users` (H,) in these `hours` (H,), or None.

    Its events go on until the `horizon`. Users who all came within a day are a list, unless each came with a visit.
    """
    ends, by_then = hours + 1, np.cumsum(users)
    first = hours[np.searchsorted(by_then, STRAGGLERS * by_then[-1])]

    def between(start: Array, end: Array) -> Array:
        at_start, at_end = (np.append(0, by_then)[np.searchsorted(ends, one, "right")] for one in (start, end))
        return at_end - at_start

    span, enough_since = ends - first, hours[np.searchsorted(by_then, by_then - ENOUGH_USERS, "right")]
    width = np.minimum(np.ceil((ends - enough_since) / DAY), span // (2 * DAY)) * DAY
    width = np.where(width > 0, width, np.maximum(span // 2, 1))
    counts = between(ends - width, ends), between(ends - 2 * width, ends - width)
    ahead = np.minimum(ends + np.maximum(width, DAY), np.maximum(horizon, ends))
    # Enrolment may follow the traffic or the calendar, so a stop must be abrupt by both.
    clocks = traffic, Traffic(*[np.array([hours[0], max(horizon, ends[-1])])] * 2)
    expected = np.min([_expected(clock, ends, width, *counts, ahead) for clock in clocks], axis=0)

    rate = ratio(counts[0], traffic.between(ends - width, ends), 0.0)
    most_later = STRAGGLERS * rate * traffic.between(ends, horizon)
    longest_gap = np.maximum.accumulate(np.where(hours > first, np.diff(hours, prepend=hours[0]) - 1, 0))
    is_stop = (expected >= FEWEST_MISSING) & (between(ends, ahead) <= ABRUPT * expected)
    is_stop &= by_then[-1] - by_then <= most_later
    is_stop &= horizon - ends >= np.maximum(SHORTEST_SILENCE, LONGER_THAN_GAPS * longest_gap)
    is_stop &= span > (LIST_HOURS if meets_visits else DAY)
    return _best(is_stop, ends, by_then, rate[is_stop.argmax()] * traffic.between(hours[:1], ends), most_later)


def of_arm(hours: Array, users: Array, others: Array) -> Stop | None:
    """Returns the stop of an arm with new `users` (H,), while the `others` (H,) of its experiment go on, or None."""
    own, rest = np.cumsum(users), np.cumsum(others)
    since = np.searchsorted(own, own - ENOUGH_USERS, "right").clip(users.astype(bool).argmax(), len(own) - 1)
    n_own, n_rest, rest_later = own - np.append(0, own)[since], rest - np.append(0, rest)[since], rest[-1] - rest
    odds = ratio(n_own, n_rest, 0.0)
    # This is the log of the chance that all of the arm's last users would precede the others' later ones.
    log_chance = -n_own * np.log1p(ratio(rest_later, n_own + n_rest, 0.0))
    most_later = STRAGGLERS * odds * rest_later
    is_stop = (users > 0) & (n_rest > 0) & (log_chance < -FEWEST_MISSING) & (own[-1] - own <= most_later)
    is_stop &= odds * rest_later >= FEWEST_OF_ARM
    return _best(is_stop, hours + 1, own, odds[is_stop.argmax()] * rest, most_later)
