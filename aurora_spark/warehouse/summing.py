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
from aurora_spark.warehouse.assignments import notes_of
from aurora_spark.warehouse.event_arrays import NULL, TABLE, EventArrays, carried_aliases, measure_aliases
from aurora_spark.warehouse.grains import AGE_FOLDS_PER_BUCKET, METRIC, TALLIES, FoldCounts, as_rows
from aurora_spark.warehouse.matching import Matcher, Matches, Runs
from aurora_spark.warehouse.outcomes import EARLIER, NO_USER, NOW, UNASSIGNED, UNEXPOSED
from aurora_spark.warehouse.placing import NO_STRATUM, PLACED_BY, Placed
from aurora_spark.warehouse.user_metrics.definitions import UserMetrics
from aurora_spark.warehouse.user_metrics.terms import UserTerms
from aurora_spark.warehouse.user_weights import Users
from aurora_spark.warehouse.value_sums import Values, ValueSumming

# The positions of the three schemas.
OF_UNITS, OVERALL, BY_VALUE = range(3)
# A worker passes on its sums of one schema once they have this many values, which take about 30 MB.
HELD_VALUES = 5_000_000


class Probes(NamedTuple):
    """What the checks ask of the sums. Users are in the sample if the size of their hash is within its limit."""

    lag_edges: tuple[int, ...] = ()  # of the bins of lags, in seconds, if exposures have times
    sample_limit: int = -1
    unassigned_limit: int = -1


NO_PROBES = Probes()


@dataclass(frozen=True, eq=False)
class EventSumming:
    """The `Summing` of the events that a `matcher` matches. With `by_day`, the sums are as the cells store them.

    Without `user_metrics` it sums the events' own measures, and with them it sums what the metrics read, and any
    dimensions. Unless it `counts_events`, the cells have the counts and the events' own measures, and it leaves those
    out. Of several summings, just one `counts_users`. If the exposures have times, the events that do too have `ages`.
    """

    matcher: Matcher
    n_folds: FoldCounts
    notes: list[str]
    has_tables: bool
    user_metrics: UserMetrics | None = None
    probes: Probes = NO_PROBES
    ages: bool = False
    by_day: bool = False
    counts_events: bool = True
    counts_users: bool = True

    @classmethod
    def of(cls, events: Relation, matcher: Matcher, users: Users, user_metrics: UserMetrics | None) -> EventSumming:
        """Returns the summing of some events for these users, with nothing for the checks, the curves or the cells."""
        n_folds = FoldCounts.of(users, matcher.layout)
        return cls(matcher, n_folds, notes_of(events), TABLE in events.types, user_metrics)

    @property
    def n_buckets(self) -> int:
        """The number of buckets."""
        return self.matcher.n_buckets

    @property
    def layout(self) -> Layout:
        """The layout that has a measure for each column of the sums."""
        return self.matcher.layout if self.user_metrics is None else self.user_metrics.layout

    @property
    def _dimensions(self) -> ValueSumming | None:
        if self.user_metrics is None or not self.layout.dimensions:
            return None
        return ValueSumming(self.layout, self.n_folds.by_value)

    @property
    def user_columns(self) -> Sequence[str]:
        """The columns of the users that it reads."""
        return *PLACED_BY, *(self.layout.dimension_aliases(of_users=True) if self._dimensions else ())

    @cached
    def schemas(self) -> Sequence[Schema]:
        """The columns of the sums OF_UNITS, of the OVERALL ones, and of those BY_VALUE."""
        more_keys = [TABLE] * self.has_tables + [METRIC] * bool(self.user_metrics and self.user_metrics.metrics)
        return (
            Schema(carried_aliases(self.layout), grains.by_unit_columns(self.layout, self.by_day)),
            Schema([], grains.overall_columns(self.layout, self.notes, more_keys)),
            Schema([], grains.by_value_columns(self.layout)),
        )

    def _overall(self, grain: int, keys: dict[str, Array], values: dict[str, Array], **constants: int) -> Summed:
        return OVERALL, as_rows(sums_by(keys, values), self.schemas[OVERALL].added, grain=grain, **constants)

    def held(self, events: pa.Table) -> pa.Array | None:
        """Returns which events are capped or counted by user, or None if no metric is."""
        return self.user_metrics and self.user_metrics.held(events)

    def of_users(self, users: pa.Table) -> list[Summed]:
        """Returns the sums of the users' weights: of all, and for each metric with a window of those who count."""
        placed, found = self.matcher.placed(users), []
        placed = placed.take(placed.stratum != NO_STRATUM)
        for metric, own in [
            (NULL, placed),
            *(self.user_metrics.with_closed_windows(placed) if self.user_metrics else ()),
        ]:
            if self.counts_users or metric != NULL:
                keys = {"stratum": own.stratum, "fold": own.fold, METRIC: np.full(len(own.fold), metric)}
                found.append(
                    self._overall(grains.OF_USERS, keys, {"weights": own.weight, "n_rows": np.ones(len(own.fold))})
                )
            if self._dimensions:
                found += ((BY_VALUE, rows) for rows in self._dimensions.of_users(users, own, metric))
        return found

    def of_events(self, users: pa.Table, events: pa.Table) -> list[Summed]:
        """Returns the sums of some events, for every group of their users."""
        found = []
        if self.notes and events[NOTE].null_count < len(events):
            notes, events = events[NOTE].drop_null(), events.filter(events[NOTE].is_null())
            counted = {"n_rows": np.ones(len(notes)), NOTE: notes.combine_chunks().cast(pa.string())}
            rows = as_rows(counted, self.schemas[OVERALL].added, grain=grains.COUNTS, outcome=NO_USER)
            found += [(OVERALL, rows)] * self.counts_events
        if not len(events):
            return found
        arrays, by_group = self.matcher.matched(users, events)
        if self.counts_events and arrays.table is not None:
            keys = {TABLE: arrays.table, "day_number": arrays.day}
            found.append(self._overall(grains.BY_TABLE, keys, {"n_rows": np.ones(len(events))}))
        values = self._dimensions.values(users, arrays) if self._dimensions else []
        for placed, matches in by_group:
            found += self._of_events_alone(placed, matches, arrays, values)
            if self.user_metrics and self.user_metrics.metrics:
                found += self._by_user(UserTerms(self.user_metrics, placed, matches, arrays), values)
        return found

    def _of_events_alone(
        self, users: Placed, matches: Matches, events: EventArrays, values: Sequence[Values]
    ) -> Iterator[Summed]:
        """Yields the counts of some matches, and the sums of the measures that need no more than the event."""
        if not (self.counts_events or values):
            return
        runs, weights = Runs.of(matches, users, events), users.weight[matches.user]
        aliases = measure_aliases(self.layout) if self.user_metrics is None else self.user_metrics.own_aliases
        # The one measure that the events lack is their count.
        terms = {
            alias: events.measures[alias][matches.event] * weights if alias in events.measures else weights
            for alias in aliases
        }
        if self.counts_events:
            yield from (self._by_unit(matches, runs, events, terms), self._counts(matches, runs, events))
            yield from (*self._by_fold(runs, terms), *self._probed(matches, users, events))
        for own in values:
            yield BY_VALUE, own.summed(matches, runs, terms, counts_events=True)

    def _by_user(self, by_user: UserTerms, values: Sequence[Values]) -> Iterator[Summed]:
        """Yields the sums of the user-level metrics, and what their caps removed."""
        for matches, runs, terms in (of_all := by_user.terms()):
            yield from (self._by_unit(matches, runs, by_user.events, terms), *self._by_fold(runs, terms))
        for own in values:
            for matches, runs, terms in of_all if own.of_users else by_user.terms_within(own.key_codes, of_all):
                yield BY_VALUE, own.summed(matches, runs, terms)
        for metric, stratum, tallies in by_user.capped():
            yield self._overall(grains.CAPPED, {"stratum": stratum}, tallies, **{METRIC: metric})

    def _by_unit(self, matches: Matches, runs: Runs, events: EventArrays, terms: dict[str, Array]) -> Summed:
        keys = {"outcome": runs.outcome, "stratum": runs.stratum, "fold": runs.users.fold % self.n_buckets}
        keys |= {"day_number": runs.stored_day} if self.by_day else {}
        cell, examples = runs.numbered(keys.values())
        n_cells = len(examples)
        bins = Bins(events.unit[matches.event] * n_cells + np.repeat(cell, runs.lengths), len(events.units) * n_cells)
        unit, run = np.divmod(bins.found, n_cells)
        own = np.flatnonzero(runs.counts[examples][run])
        unit, run = unit[own], examples[run[own]]
        sums = {name: key[run] for name, key in keys.items()} | {
            alias: bins.sum(one)[own] for alias, one in terms.items()
        }
        units, rows = events.units.take(unit), as_rows(sums, self.schemas[OF_UNITS].added)
        return OF_UNITS, pa.table([*units.columns, *rows.columns], [*units.column_names, *rows.column_names])

    def _counts(self, matches: Matches, runs: Runs, events: EventArrays) -> Summed:
        keys = {"outcome": runs.outcome, "stratum": runs.stratum, "day_number": runs.day, SUSPECT: runs.suspect}
        keys["fractions"] = np.bitwise_or.reduceat(events.fractions[matches.event], runs.starts)
        weights = runs.users.weight * runs.lengths
        tallies = runs.lengths, runs.lengths * ~runs.users.is_first, weights, weights * runs.users.weight
        return self._overall(grains.COUNTS, keys, dict(zip(TALLIES, tallies, strict=True)))

    def _by_fold(self, runs: Runs, terms: dict[str, Array]) -> Iterator[Summed]:
        """Yields the sums BY_FOLD, and any BY_DAY and BY_AGE."""
        keys = runs.outcome, runs.stratum, runs.users.fold, runs.day, runs.users.exposed_day
        numbers, examples = numbered(keys)
        own, numbers = np.flatnonzero(runs.counts[examples]), np.repeat(numbers, runs.lengths)
        sums = {alias: np.bincount(numbers, values)[own] for alias, values in terms.items()}
        if not sums:
            return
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
        if not self.probes.lag_edges:
            return np.zeros(len(which), np.int64)
        edges, outcome = np.array(self.probes.lag_edges) * SECOND, matches.outcome[which]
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
        if self.probes.lag_edges:
            own = np.flatnonzero(np.abs(matches.lag) < self.probes.lag_edges[-1] * SECOND)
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
        for kept, added in self.schemas:
            summed = [name for name in (*TALLIES, *measures) if name in added.names]
            most = HELD_VALUES // (len(kept) + len(added)) if check is None else math.inf
            running.append(RunningSums(partial(merged, merges=dict.fromkeys(summed, "sum")), most))
        for kind, rows in sums:
            yield from ((kind, table) for table in running[kind].add(rows))
            if check is not None:
                check(sum(own.n_bytes for own in running))
        for kind, own in enumerate(running):
            yield from ((kind, table) for table in own.rest())
