"""Matches some events with their users, a group at a time, and finds the outcome of each event in each group.

The events are sorted by user and time, so those of one row of the users lie together. A match is just two positions.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from aurora_spark.core.batching import gather
from aurora_spark.core.block import Array
from aurora_spark.input.times import SECOND
from aurora_spark.packing import keyed_sums
from aurora_spark.packing.conversion import TIME
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.user_ids import USER_HASH
from aurora_spark.warehouse.arm_rules import NO_ARM_NUMBER, ArmRules
from aurora_spark.warehouse.event_arrays import EventArrays, filled
from aurora_spark.warehouse.outcomes import (
    EARLIER,
    ELSEWHERE,
    NO_ARM,
    NOW,
    OUTSIDE,
    UNASSIGNED,
    UNEXPOSED,
    UNPLACED,
    Timing,
    counts,
)
from aurora_spark.warehouse.placing import NO_STRATUM, Placed, Placing
from aurora_spark.warehouse.precision import Precision

# Small groups are taken together until they have this many matches, which hides the cost of each array operation.
LEAST_MATCHES = 1 << 16
# Every possible time has fewer seconds since 1970 than this.
SECONDS = 1 << 34


class Owners(NamedTuple):
    """Rows of the users, each with the position of the first of its events, and their number, which is never 0."""

    users: Placed
    first: Array
    n_events: Array

    def take(self, rows: Array | slice) -> Owners:
        """Returns some of the rows."""
        return Owners(self.users.take(rows), self.first[rows], self.n_events[rows])

    def by_group(self, rules: ArmRules) -> Iterator[Owners]:
        """Yields the rows of one or more whole groups at a time. A group has at most one match for each event."""
        group = rules.group[self.users.arm].astype(np.min_scalar_type(rules.group[-1]))
        order, n_matches = np.argsort(group, kind="stable"), np.bincount(group, self.n_events)
        edges = np.append(0, np.cumsum(np.bincount(group)))
        for own in gather(np.flatnonzero(n_matches).tolist(), n_matches.item, LEAST_MATCHES):
            yield self.take(order[edges[own[0]] : edges[own[-1] + 1]])


def with_owners(events: pa.Table, users: Placed, rules: ArmRules) -> tuple[pa.Table, Owners]:
    """Returns the events in order, and the rows that have any. A user who is in no group gets a row too.

    The events of a log have a `group_number`, and meet only that group's row.
    """
    hashes = filled(events, USER_HASH, 0)
    owner = pd.factorize(np.concatenate([hashes, users.user_hash]))[0]
    if "group_number" in events.column_names:
        groups = np.concatenate([filled(events, "group_number", rules.group[NO_ARM_NUMBER]), rules.group[users.arm]])
        owner = pd.factorize(owner * len(rules.group) + groups)[0]
    of_event, of_row = np.split(owner, [len(events)])
    # Only speed rests on the order of a user's events.
    order = np.argsort(of_event * SECONDS + (filled(events, TIME, 0) // SECOND if TIME in events.column_names else 0))
    n_events = np.bincount(of_event)
    first, has_events = np.cumsum(n_events) - n_events, np.flatnonzero(of_row < len(n_events))
    strangers = np.flatnonzero(np.bincount(of_row[has_events], minlength=len(n_events)) == 0)
    parts = zip(users.take(has_events), Placed.unassigned(hashes[order[first[strangers]]]), strict=True)
    owner = np.append(of_row[has_events], strangers)
    return events.take(order), Owners(Placed(*map(np.concatenate, parts)), first[owner], n_events[owner])


class Matches(NamedTuple):
    """Events in their users' groups, by user and then by time. Every array is (M,)."""

    user: Array  # a position among the rows of the users
    event: Array
    lag: Array
    outcome: Array
    phase: Array | None  # of an event that counts now, or None if no group has several

    @classmethod
    def of(cls, owners: Owners, events: EventArrays, rules: ArmRules, timing: Timing) -> Matches:
        """Returns the matches of these rows of the users."""
        users, n_events = owners.users, owners.n_events
        user = np.repeat(np.arange(len(n_events)), n_events)
        event = np.arange(len(user)) + (owners.first - np.cumsum(n_events) + n_events)[user]
        moment = None if events.moment is None else events.moment[event]
        lag = np.full(len(user), timing.fixed_lag) if timing.fixed_lag is not None else moment - users.exposed[user]
        is_exposed, is_unexposed = lag >= 0, lag < -timing.span

        # Each rule overrides those before it.
        outcome = np.where(is_exposed, np.int16(NOW), np.int16(EARLIER))
        if events.fault is not None:
            fault = events.fault[event]
            outcome = np.where(fault == NOW, outcome, fault)
        if moment is not None and rules.has_bounds:
            is_outside = (moment < rules.start[users.arm][user]) | (moment >= rules.end[users.arm][user])
            outcome[is_outside & is_exposed] = OUTSIDE
        outcome[is_unexposed] = UNEXPOSED
        for alias, names in events.names.items():
            named, own = names[event], rules.names[alias][users.arm][user]
            outcome[(named != own) & (named != 0) & (own != 0)] = ELSEWHERE
        is_stranger = users.arm == NO_ARM_NUMBER
        for is_left_out, cause in ((users.stratum == NO_STRATUM, UNPLACED), (is_stranger, UNASSIGNED)):
            if is_left_out.any():
                outcome[is_left_out[user]] = cause
        if events.lacks_arm is not None:
            outcome[events.lacks_arm[event] & (is_exposed | is_unexposed | is_stranger[user])] = NO_ARM
        if events.lack is not None:
            lack = events.lack[event]
            outcome = np.where(lack == NOW, outcome, lack)

        if moment is None or not len(rules.breaks):
            return cls(user, event, lag, outcome, None)
        phase = sum(moment >= breaks[users.arm][user] for breaks in rules.breaks) * (outcome == NOW)
        return cls(user, event, lag, outcome, phase)

    def take(self, rows: Array) -> Matches:
        """Returns some of the matches."""
        return Matches(*(values[rows] for values in self[:-1]), None if self.phase is None else self.phase[rows])  # type: ignore[call-arg]

    def strata(self, users: Placed, which: Array) -> Array:
        """Returns the stratum of some matches: that of the event's phase if it counts now, or else its user's."""
        user = self.user[which]
        return (
            users.stratum[user]
            if self.phase is None
            else users.stratum[user] + self.phase[which] * users.phase_step[user]
        )


class Matcher(NamedTuple):
    """All that decides which events count, for whom, and with what weight. The events have the `layout`'s aliases."""

    layout: Layout
    precisions: Sequence[Precision]  # of each table's times
    rules: ArmRules
    placing: Placing
    timing: Timing

    @property
    def n_buckets(self) -> int:
        """The number of buckets."""
        return self.layout.n_buckets or 0

    def placed(self, users: pa.Table) -> Placed:
        """Returns the places of some rows of the users."""
        return self.placing.placed(users, self.n_buckets)

    def matched(self, users: pa.Table, events: pa.Table) -> tuple[EventArrays, Iterator[tuple[Placed, Matches]]]:
        """Returns the arrays of one or more events, and their matches in a few groups at a time, after their users."""
        events, owners = with_owners(events, self.placed(users), self.rules)
        arrays = EventArrays.of(events, self.layout, self.precisions, self.rules)
        by_group = owners.by_group(self.rules)
        return arrays, ((own.users, Matches.of(own, arrays, self.rules, self.timing)) for own in by_group)


class Runs(NamedTuple):
    """Runs of matches that have one user, outcome, stratum, day and suspect. Every array is (R,).

    The sums over all units are made of these, which are several times fewer than the matches.
    """

    starts: Array
    lengths: Array
    users: Placed
    outcome: Array
    stratum: Array
    day: Array
    suspect: Array

    @classmethod
    def of(cls, matches: Matches, users: Placed, events: EventArrays) -> Runs:
        """Returns the runs of one or more matches."""
        is_start = np.zeros(len(matches.user), bool)
        is_start[0] = True
        for key in (matches.user, matches.outcome, matches.phase, events.stretch[matches.event]):
            if key is not None:
                is_start[1:] |= key[1:] != key[:-1]
        starts = np.flatnonzero(is_start)
        event, lengths = matches.event[starts], np.diff(starts, append=len(is_start))
        of_match = users.take(matches.user[starts]), matches.outcome[starts], matches.strata(users, starts)
        return cls(starts, lengths, *of_match, events.day[event], events.suspect[event])

    @property
    def counts(self) -> Array:
        """Whether each run is of the experiment or of the earlier period."""
        return counts(self.outcome)

    def numbered(self, keys: Iterable[Array]) -> tuple[Array, Array]:
        """Returns a number for each run's combination of keys, and a run that has each number.

        The runs that do not count share one number, to be dropped later. That is quicker than picking the others.
        """
        counts = self.counts
        return keyed_sums.numbered([counts, *(key * counts for key in keys)])

    @property
    def stored_day(self) -> Array:
        """The day under which the cells store a run that counts."""
        return np.where(self.outcome == EARLIER, self.users.exposed_day, self.day)
