"""The scans of the events that give a period's sums: one, or with cells one for each table and one for the rest."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property

from aurora_spark.engines.interface import Relation
from aurora_spark.input import times
from aurora_spark.warehouse import events
from aurora_spark.warehouse.arm_rules import NEVER
from aurora_spark.warehouse.audit.evidence import MOST_UNASSIGNED
from aurora_spark.warehouse.cells.store import CellStore
from aurora_spark.warehouse.event_tables import EventTables
from aurora_spark.warehouse.events import StageSums
from aurora_spark.warehouse.matching import Matcher
from aurora_spark.warehouse.outcomes import Timing
from aurora_spark.warehouse.precision import Precision, coarsest
from aurora_spark.warehouse.summing import EventSumming, Probes
from aurora_spark.warehouse.user_metrics import percentiles
from aurora_spark.warehouse.user_metrics.definitions import UserMetrics
from aurora_spark.warehouse.user_metrics.horizons import with_horizons
from aurora_spark.warehouse.user_weights import Users


@dataclass(frozen=True)
class Scans:
    """The `tables` of one period, whose times have these `precisions`, and their users. The `stack` keeps the sums.

    If the users' exposures have times, the events that do too have `ages`.
    """

    tables: EventTables
    precisions: Mapping[str, Precision]
    users: Users
    is_log: bool
    ages: bool
    stack: ExitStack

    @property
    def _span(self) -> int:
        """The length of any earlier period that is taken from the same events."""
        return (self.tables.settings.before_days or 0) * times.DAY

    @property
    def _has_lags(self) -> bool:
        return self.tables.settings.exposed_at is not None

    @property
    def start(self) -> int | None:
        """The time before which no event is needed, if there is one."""
        longest = max(one.longest for one in self.precisions.values())
        return self.users.earliest - self._span - longest if self._has_lags else None

    def _matcher(self, timing: Timing | None = None) -> Matcher:
        timing = timing or (Timing(self._span) if self._has_lags else Timing(fixed_lag=0))
        return Matcher(self.tables.layout, [*self.precisions.values()], self.users.rules, self.users.placing, timing)

    def _rows(self, start: int | None, with_dimensions: bool, only: Collection[str] | None = None) -> Relation:
        rows = self.tables.events(self.is_log, start, self.users.respelt, with_dimensions, only)
        return events.with_numbers(rows, self.tables.layout, self.users) if self.is_log else rows

    @cached_property
    def user_metrics(self) -> UserMetrics:
        """The user-level metrics. A window costs a scan of the times, and a percentile one of its numerator."""
        found = UserMetrics.of(self.tables.layout, self.users.rules)
        found = with_horizons(found, self.tables, self.precisions, self.start)
        if capped := percentiles.of_percentiles(found):
            names = {found.layout.measures[one.of_events.numerator].table for one in capped}
            found = percentiles.with_limits(found, self._rows(self.start, False, names), self.users, self._matcher())
        return found

    def _summing(self, rows: Relation, user_metrics: UserMetrics | None) -> EventSumming:
        probes = Probes(coarsest(self.precisions.values()).lag_edges * self._has_lags, self.users.sample_limit)
        return replace(EventSumming.of(rows, self._matcher(), self.users, user_metrics), probes=probes, ages=self.ages)

    def _summed(self, rows: Relation, summing: EventSumming) -> StageSums:
        return self.stack.enter_context(events.summed(rows, self.users, summing))

    def _through_cells(self, cells: Mapping[str, CellStore]) -> Iterator[StageSums]:
        """Yields each table's sums of its own measures. Its cells stand for those of the first days."""
        users, precision = self.users, coarsest(self.precisions.values())
        for number, (name, store) in enumerate(cells.items()):
            if not self.is_log:
                reading = [self.precisions[name], users.respelt, self.tables.tables[name].shared_groups]
                store.start(self.tables, name, None, self.start, reading + [precision] * (len(cells) > 1))
            store.check_users(users, precision.days_reached)
            start = None if store.first_moment is None else store.first_moment - self._span
            rows = self._rows(max((one for one in (start, self.start) if one is not None), default=None), False, [name])
            summing = replace(self._summing(rows, None), by_day=True, counts_users=not number)
            if not self.is_log:
                # A stored event's user may be assigned later, which a sample of such users then shows.
                limit = min(users.sample_limit, MOST_UNASSIGNED)
                summing = replace(summing, probes=summing.probes._replace(unassigned_limit=limit))
            yield store.with_stored_sums(self._summed(rows, summing), self.tables.layout)

    def sums(self, cells: Mapping[str, CellStore]) -> StageSums:
        """Returns the sums of the experiment, and of any earlier period in the same events."""
        parts, metrics = [*self._through_cells(cells)], self.user_metrics
        if not cells or metrics.metrics or metrics.layout.dimensions:
            rows = self._rows(self.start, with_dimensions=True)
            summing = replace(self._summing(rows, metrics), counts_events=not cells, counts_users=not cells)
            parts.append(self._summed(rows, summing))
        return StageSums.together(parts, metrics.layout)

    def earlier_sums(self, user_metrics: UserMetrics) -> StageSums:
        """Returns the sums of an earlier period's own table. Its rows from a user's first exposure on do not count."""
        rows = self._rows(None, with_dimensions=False)
        matcher = self._matcher(Timing(NEVER, None if self.tables.settings.time else -1))
        return self._summed(rows, EventSumming.of(rows, matcher, self.users, user_metrics))
