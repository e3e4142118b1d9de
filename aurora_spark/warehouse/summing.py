"""The stage's array code, which both engines run: from some events and their users to sums of every grain."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.checks.exposure_timing import FOLDS
from aurora_spark.core.block import Array, cached
from aurora_spark.engines.interface import Relation, Schema, Summed
from aurora_spark.input.delimited.parser import NOTE
from aurora_spark.input.times import SECOND
from aurora_spark.packing.keyed_sums import Bins, RunningSums, merged, numbered, sums_by
from aurora_spark.packing.layout import SUSPECT, Layout
from aurora_spark.warehouse import grains
from aurora_spark.warehouse.arm_rules import ArmRules
from aurora_spark.warehouse.assignments import notes_of
from aurora_spark.warehouse.event_arrays import NULL, EventArrays, carried_aliases, measure_aliases
from aurora_spark.warehouse.grains import AGE_FOLDS_PER_BUCKET, TALLIES, FoldCounts, as_rows
from aurora_spark.warehouse.matching import Matches, with_owners
from aurora_spark.warehouse.outcomes import EARLIER, NO_USER, NOW, UNASSIGNED, UNEXPOSED, Timing
from aurora_spark.warehouse.placing import NO_STRATUM, PLACED_BY, Placed, Placing
from aurora_spark.warehouse.precision import Precision
from aurora_spark.warehouse.user_weights import Users

# The positions of the two schemas.
OF_UNITS, OVERALL = range(2)
# A worker passes on its sums of one schema once they have this many values, which take about 30 MB.
HELD_VALUES = 5_000_000


class Probes(NamedTuple):
    """What the checks ask of the sums. Users are in the sample if the size of their hash is within its limit."""

    has_lags: bool = False
    sample_limit: int = -1
    unassigned_limit: int = -1


NO_PROBES = Probes()


class _Runs(NamedTuple):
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
    def of(cls, matches: Matches, users: Placed, events: EventArrays, changes: Array) -> _Runs:
        """Returns the runs. `changes` (E,) marks the events whose day or suspect is not that of the one before."""
        is_start = changes[matches.event]
        is_start[0] = True
        for key in (key for key in (matches.user, matches.outcome, matches.phase) if key is not None):
            is_start[1:] |= key[1:] != key[:-1]
        starts = np.flatnonzero(is_start)
        event, lengths = matches.event[starts], np.diff(starts, append=len(is_start))
        of_match = users.take(matches.user[starts]), matches.outcome[starts], matches.strata(users, starts)
        return cls(starts, lengths, *of_match, events.day[event], events.suspect[event])

    @property
    def counts(self) -> Array:
        """Whether each run is of the experiment or of the earlier period."""
        return (self.outcome == NOW) | (self.outcome == EARLIER)

    @property
    def stored_day(self) -> Array:
        """The day under which the cells store a run that counts."""
        return np.where(self.outcome == EARLIER, self.users.exposed_day, self.day)


@dataclass(frozen=True, eq=False)
class EventSumming:
    """The `Summing` of events with the `layout`'s aliases. With `by_day`, the sums are as the cells store them.

    If the users' exposures have times, the events that do too have `ages`.
    """

    layout: Layout
    precision: Precision
    rules: ArmRules
    placing: Placing
    n_folds: FoldCounts
    timing: Timing
    notes: list[str]
    probes: Probes = NO_PROBES
    ages: bool = False
    by_day: bool = False
    user_columns = PLACED_BY

    @classmethod
    def of(cls, events: Relation, layout: Layout, precision: Precision, users: Users, timing: Timing) -> EventSumming:
        """Returns the summing of some events for these users, with nothing for the checks, the curves or the cells."""
        n_folds = FoldCounts.of(users, layout)
        return cls(layout, precision, users.rules, users.placing, n_folds, timing, notes_of(events))

    @property
    def n_buckets(self) -> int:
        """The number of buckets."""
        return self.layout.n_buckets or 0

    @cached
    def schemas(self) -> Sequence[Schema]:
        """The columns of the sums OF_UNITS, and of the OVERALL ones."""
        of_units = Schema(carried_aliases(self.layout), grains.by_unit_columns(self.layout, self.by_day))
        return of_units, Schema([], grains.overall_columns(self.layout, self.notes))

    def _overall(self, grain: int, keys: dict[str, Array], values: dict[str, Array], **constants: int) -> Summed:
        return OVERALL, as_rows(sums_by(keys, values), self.schemas[OVERALL].added, grain=grain, **constants)

    def of_users(self, users: pa.Table) -> list[Summed]:
        """Returns the sums of the users' weights."""
        placed = self.placing.placed(users, self.n_buckets)
        own = placed.stratum != NO_STRATUM
        keys = {"stratum": placed.stratum[own], "fold": placed.fold[own]}
        return [self._overall(grains.OF_USERS, keys, {"weights": placed.weight[own]})]

    def of_events(self, users: pa.Table, events: pa.Table) -> list[Summed]:
        """Returns the sums of some events, for every group of their users."""
        found = []
        if self.notes and events[NOTE].null_count < len(events):
            notes, events = events[NOTE].drop_null(), events.filter(events[NOTE].is_null())
            ones = np.ones(len(notes))
            rows = as_rows({"n_rows": ones}, self.schemas[OVERALL].added, grain=grains.COUNTS, outcome=NO_USER)
            found.append((OVERALL, rows.set_column(rows.column_names.index(NOTE), NOTE, notes.cast(pa.string()))))
        if not len(events):
            return found
        events, owners = with_owners(events, self.placing.placed(users, self.n_buckets), self.rules)
        arrays = EventArrays.of(events, self.layout, self.precision, self.rules)
        changes = (np.diff(arrays.day, prepend=0) != 0) | (np.diff(arrays.suspect, prepend=0) != 0)
        for own in owners.by_group(self.rules):
            matches = Matches.of(own, arrays, self.rules, self.timing)
            runs = _Runs.of(matches, own.users, arrays, changes)
            weights = own.users.weight[matches.user]
            terms = {alias: values[matches.event] * weights for alias, values in arrays.measures.items()}
            # The one measure that the events lack is their count.
            terms = {alias: terms.get(alias, weights) for alias in measure_aliases(self.layout)}
            found += [self._by_unit(matches, runs, arrays, terms), self._counts(matches, runs, arrays)]
            found += [*self._by_fold(runs, terms), *self._probed(matches, own.users, arrays)]
        return found

    def _by_unit(self, matches: Matches, runs: _Runs, events: EventArrays, terms: dict[str, Array]) -> Summed:
        keys = {"outcome": runs.outcome, "stratum": runs.stratum, "fold": runs.users.fold % self.n_buckets}
        keys |= {"day_number": runs.stored_day} if self.by_day else {}
        # The runs that do not count share one cell, which is then dropped. That is quicker than picking the others.
        counts = runs.counts
        cell, examples = numbered([counts, *(key * counts for key in keys.values())])
        n_cells = len(examples)
        bins = Bins(events.unit[matches.event] * n_cells + np.repeat(cell, runs.lengths), len(events.units) * n_cells)
        unit, run = np.divmod(bins.found, n_cells)
        own = np.flatnonzero(counts[examples][run])
        unit, run = unit[own], examples[run[own]]
        sums = {name: key[run] for name, key in keys.items()} | {
            alias: bins.sum(one)[own] for alias, one in terms.items()
        }
        units, rows = events.units.take(unit), as_rows(sums, self.schemas[OF_UNITS].added)
        return OF_UNITS, pa.table([*units.columns, *rows.columns], [*units.column_names, *rows.column_names])

    def _counts(self, matches: Matches, runs: _Runs, events: EventArrays) -> Summed:
        keys = {"outcome": runs.outcome, "stratum": runs.stratum, "day_number": runs.day, SUSPECT: runs.suspect}
        keys["fractions"] = np.bitwise_or.reduceat(events.fractions[matches.event], runs.starts)
        weights = runs.users.weight * runs.lengths
        tallies = runs.lengths, runs.lengths * ~runs.users.is_first, weights, weights * runs.users.weight
        return self._overall(grains.COUNTS, keys, dict(zip(TALLIES, tallies, strict=True)))

    def _by_fold(self, runs: _Runs, terms: dict[str, Array]) -> Iterator[Summed]:
        """Yields the sums BY_FOLD, and any BY_DAY and BY_AGE."""
        keys = runs.outcome, runs.stratum, runs.users.fold, runs.day, runs.users.exposed_day
        numbers, examples = numbered(keys)
        own, numbers = np.flatnonzero(runs.counts[examples]), np.repeat(numbers, runs.lengths)
        sums = {alias: np.bincount(numbers, values)[own] for alias, values in terms.items()}
        outcome, stratum, fold, day, exposed_day = (key[examples[own]] for key in keys)
        age, is_now = day - exposed_day, outcome == NOW
        by_fold = {"outcome": outcome, "stratum": stratum, "fold": fold}
        dated = {"day_number": np.where(is_now, day, exposed_day), "age": np.where(is_now & (age == 0), 0, NULL)}

        def of_some(grain: int, keys: dict[str, Array], which: Array) -> Summed:
            keys, values = ({name: own[which] for name, own in columns.items()} for columns in (keys, sums))
            return self._overall(grain, keys, values)

        yield self._overall(grains.BY_FOLD, by_fold | dated if self.by_day else by_fold, sums)
        if not self.by_day:
            yield of_some(grains.BY_DAY, by_fold | dated | {"fold": fold % self.n_folds.by_day}, is_now & (day != NULL))
        if self.ages:
            n_folds = self.n_buckets * AGE_FOLDS_PER_BUCKET if self.by_day else self.n_folds.by_age
            by_age = by_fold | {"fold": fold % n_folds, "age": age} | ({"day_number": day} if self.by_day else {})
            # A day of another zone can have an age of -1.
            yield of_some(grains.BY_AGE, by_age, is_now & (age >= 0))

    def _lag_bins(self, matches: Matches, which: Array) -> Array:
        """Returns the bin of some matches' lags, which is negative before exposure, and 0 if there is none."""
        if not self.probes.has_lags:
            return np.zeros(len(which), np.int64)
        edges, outcome = np.array(self.precision.lag_edges) * SECOND, matches.outcome[which]
        sign = 1 * (outcome == NOW) - ((outcome == EARLIER) | (outcome == UNEXPOSED))
        return (np.searchsorted(edges, np.abs(matches.lag[which]), "right") + 1) % (len(edges) + 1) * sign

    def _probed(self, matches: Matches, users: Placed, events: EventArrays) -> Iterator[Summed]:
        """Yields the sums of the SAMPLE, and any BY_LAG."""

        def dated(which: Array) -> dict[str, Array]:
            return {"day_number": events.day[matches.event[which]]} if self.by_day else {}

        limits = np.where(users.arm < 0, self.probes.unassigned_limit, self.probes.sample_limit)
        own = np.flatnonzero((users.is_first & (np.abs(users.user_hash) <= limits))[matches.user])
        own = own[(users.arm[matches.user[own]] >= 0) | (matches.outcome[own] == UNASSIGNED)]
        keys = {"sampled": users.user_hash[matches.user[own]], "outcome": matches.outcome[own]}
        keys |= {"lag": self._lag_bins(matches, own), **dated(own)}
        yield self._overall(grains.SAMPLE, keys, {"n_rows": np.ones(len(own))})
        if self.probes.has_lags:
            own = np.flatnonzero(np.abs(matches.lag) < self.precision.lag_edges[-1] * SECOND)
            lag = self._lag_bins(matches, own)
            own, lag = own[lag != 0], lag[lag != 0]
            user = matches.user[own]
            parts = np.array([users.fold, users.fold % self.n_buckets]) % FOLDS
            keys = {"stratum": matches.strata(users, own), "lag": lag, "lag_fold": parts[1 * (lag > 0), user]}
            yield self._overall(grains.BY_LAG, keys | dated(own), {"weights": users.weight[user]})

    def merged(self, sums: Iterable[Summed], check: Callable[[int], None] | None = None) -> Iterator[Summed]:
        """Yields the same sums in fewer rows, and in bounded memory, so that a key may come more than once.

        With a `check`, it holds all the sums instead, and calls that with their size in bytes as they grow.
        """
        measures, running = measure_aliases(self.layout), []
        for (kept, added), summed in zip(self.schemas, (measures, [*TALLIES, *measures]), strict=True):
            most = HELD_VALUES // (len(kept) + len(added)) if check is None else math.inf
            running.append(RunningSums(partial(merged, merges=dict.fromkeys(summed, "sum")), most))
        for kind, rows in sums:
            yield from ((kind, table) for table in running[kind].add(rows))
            if check is not None:
                check(sum(own.n_bytes for own in running))
        for kind, own in enumerate(running):
            yield from ((kind, table) for table in own.rest())
