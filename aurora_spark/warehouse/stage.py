"""The stage itself: from events and their users' assignments to the sums that a fit packs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from aurora_spark.core.records import Finding
from aurora_spark.engines.interface import InputTable, Relation, Selection
from aurora_spark.fit.earlier import naming, naming_the_period
from aurora_spark.input import times
from aurora_spark.input.column_types import SAMPLED_ROWS
from aurora_spark.input.names import find, matches
from aurora_spark.packing import suspects
from aurora_spark.packing.conversion import TIME, Conversion
from aurora_spark.packing.labels import label
from aurora_spark.packing.layout import ASSIGNMENTS, Layout
from aurora_spark.packing.metrics import Measure
from aurora_spark.packing.row_stats import RowStats
from aurora_spark.packing.selecting import MappedTable
from aurora_spark.packing.user_ids import USER_HASH
from aurora_spark.settings import Settings
from aurora_spark.warehouse import events, experiments, findings
from aurora_spark.warehouse.arm_rules import NEVER
from aurora_spark.warehouse.assignments import RESPELT, Assignments
from aurora_spark.warehouse.audit.evidence import MOST_UNASSIGNED, Evidence
from aurora_spark.warehouse.audit.ids import IdSamples
from aurora_spark.warehouse.audit.run import audit
from aurora_spark.warehouse.cells.inputs import log_by_day
from aurora_spark.warehouse.cells.store import CellStore
from aurora_spark.warehouse.events import EventSums, StageSums
from aurora_spark.warehouse.experiments import Experiments, naming_the_experiments
from aurora_spark.warehouse.exposures import GroupExposures
from aurora_spark.warehouse.outcomes import EARLIER, NOW, Timing
from aurora_spark.warehouse.precision import RAW_ID, Precision, sample_head
from aurora_spark.warehouse.summing import EventSumming, Probes
from aurora_spark.warehouse.timelines import Timelines
from aurora_spark.warehouse.user_weights import Users, weighted_users

naming_the_assignments = partial(naming, findings.PREFIX, "assignments_where")


class PeriodSums(NamedTuple):
    """One period's rows of sums, with their layout."""

    rows: Relation
    layout: Layout
    exposures: GroupExposures


def _as_ids(rows: pa.Table) -> list[str]:
    return [*map(label, rows[RAW_ID].drop_null().unique().to_pylist())] if RAW_ID in rows.column_names else []


def _as_summed(layout: Layout) -> Layout:
    """Returns the layout of the sums, in which every measure is a column and the users are in buckets."""
    measures = tuple(Measure(measure.name, measure.divisor) for measure in layout.measures)
    return replace(layout, bucket=Settings.bucket, by_user=False, measures=measures)


@dataclass(frozen=True)
class Stage:
    """The events, any `earlier` ones, the table of assignments with its filter, and any table of experiments.

    A log has no table of assignments, and is its own.
    """

    events: MappedTable
    earlier: MappedTable | None
    table: InputTable | None
    where: str | None
    experiments: InputTable | None

    @property
    def settings(self) -> Settings:
        """The run's settings."""
        return self.events.settings

    @property
    def _has_times(self) -> bool:
        """Whether the users have a time of first exposure. In a log, that may be the time of their first row."""
        return self.settings.exposed_at is not None or (self.table is None and self.settings.time is not None)

    def _in_assignments(self) -> AbstractContextManager[None]:
        return nullcontext() if self.table is None else naming_the_assignments()

    def assigned(self, cells: CellStore | None = None) -> Relation:
        """Returns the assignments' rows up to the last day, with their groups, their arm, USER_HASH and TIME.

        A log with `cells` takes those of its first days from there.
        """
        settings, layout, table = self.settings, self.events.layout, self.table or self.events.table
        called = "input" if self.table is None else ASSIGNMENTS
        by = dict(zip(layout.group_aliases, layout.key_sources, strict=False))
        columns = by | {"arm": str(layout.arm), USER_HASH: find(str(settings.user), table.names, "user", called)}
        if self._has_times:
            keyword = "time" if settings.exposed_at is None else "exposed_at"
            columns[TIME] = find(getattr(settings, keyword), table.names, keyword, called)
        where = settings.where if self.table is None else self.where
        selection = Selection(columns, {}, by, where, summed=True, ids=[USER_HASH])
        with self._in_assignments():
            if cells is None or self.table is not None:
                is_text = self.table is not None and table.holds_text(columns[USER_HASH])
                rows = (
                    table.select(selection)
                    .hashed({RESPELT: USER_HASH} if is_text else {}, True)
                    .hashed({USER_HASH: USER_HASH})
                )
            else:
                rows = log_by_day(self.events, selection, cells.first_moment)
        if not self._has_times:
            return rows.select(*rows.types, **{TIME: "CAST(0 AS BIGINT)"})
        with self._in_assignments():
            column = table.column_types.of_times(columns[TIME], ends_day=False).of_past()
        rows = rows.converted(Conversion({}, layout.decimal, column, end=self.events.end))
        if cells is None or self.table is not None:
            return rows
        return cells.with_stored_users(rows, names_exposure=settings.exposed_at is not None)

    def _experiments(self) -> Experiments:
        with naming_the_experiments():
            table = self.experiments
            return Experiments({}) if table is None else Experiments.read(table, self.events.layout, self.settings)

    def _notes(self, assignments: Assignments) -> Iterator[Finding]:
        if self.experiments is not None:
            yield from experiments.findings(assignments.schedules)
        if self.table is None:
            yield from findings.of_log(assignments.row_stats, self.settings)
            return
        of_filter = suspects.of_filter(self.table, self.where, str(self.events.layout.arm), None)
        yield from findings.of_assignments(assignments.row_stats, self.table, of_filter)
        if not self._has_times:
            yield findings.NO_EXPOSURE_TIME

    def _id_samples(self, head: pa.Table) -> IdSamples | None:
        if (table := self.table) is None:
            return None
        selection = Selection({RAW_ID: find(str(self.settings.user), table.names, "user")}, {}, (), self.where, True)
        return IdSamples(_as_ids(head), lambda: _as_ids(table.select(selection).to_arrow(SAMPLED_ROWS)))

    def _timing(self, users: Users, precision: Precision) -> tuple[Timing, int | None]:
        """Returns the events' timing, and the time before which no event is needed."""
        if self.settings.exposed_at is None:
            return Timing(fixed_lag=0), None
        span = (self.settings.before_days or 0) * times.DAY
        return Timing(span), users.earliest - span - precision.longest

    def _earlier_sums(self, earlier: MappedTable, users: Users) -> AbstractContextManager[StageSums]:
        """Returns the sums of an earlier period's own table. Its rows from a user's first exposure on do not count."""
        if not (self._has_times and matches(str(self.settings.time), earlier.table.names)):
            earlier = replace(earlier, settings=replace(earlier.settings, time=None, exposed_at=None, until=None))
        rows, is_log = earlier.events(self.table is None, False, None, users.respelt), self.table is None
        precision, timing = sample_head(earlier, with_ids=False)[1], Timing(NEVER, None if TIME in rows.types else -1)
        return events.summed(rows, users, EventSumming.of(rows, earlier.layout, precision, users, timing), is_log)

    def _sums(self, users: Users, precision: Precision, cells: CellStore | None, stack: ExitStack) -> StageSums:
        """Returns the sums of the events. The `stack` keeps them. Any cells stand for those of the first days."""
        layout, is_log, (timing, start) = self.events.layout, self.table is None, self._timing(users, precision)
        probes = Probes(self.settings.exposed_at is not None, users.sample_limit)
        if cells is not None:
            if not is_log:
                cells.start(self.events, None, start, [precision, users.respelt, self.events.shared_groups])
                # A stored event's user may be assigned later, which a sample of such users then shows.
                probes = probes._replace(unassigned_limit=min(users.sample_limit, MOST_UNASSIGNED))
            cells.check_users(users, precision.days_reached)
            if (first := cells.first_moment) is not None:
                first -= (self.settings.before_days or 0) * times.DAY
                start = first if start is None else max(first, start)
        rows = self.events.events(is_log, is_log, start, users.respelt)
        summing = EventSumming.of(rows, layout, precision, users, timing)
        summing = replace(summing, probes=probes, ages=self._has_times, by_day=cells is not None)
        sums = stack.enter_context(events.summed(rows, users, summing, is_log))
        return sums if cells is None else cells.with_stored_sums(sums, layout)

    @contextmanager
    def run(self, cells: CellStore | None = None) -> Iterator[tuple[PeriodSums, PeriodSums | None]]:
        """Gives the sums of the experiment, and of any earlier period. They must be packed within this context."""
        layout, settings, is_log, listed = self.events.layout, self.settings, self.table is None, self._experiments()
        with_ids = not is_log and self.events.table.holds_text(layout.bucket)
        head, precision = sample_head(self.events, with_ids) if cells is None else cells.head(self.events, with_ids)
        shared = {} if is_log else self.events.shared_groups
        if cells is not None and is_log:
            cells.start(self.events, self.assigned(), None, [precision])
        with ExitStack() as stack:
            with self._in_assignments():
                assignments = Assignments.of(self.assigned(cells), layout, listed)
                findings.require_assignments(assignments)
                users = stack.enter_context(weighted_users(assignments, layout, settings, is_log, shared))
                notes = [*self._notes(assignments)]
            sums = EventSums.of(self._sums(users, precision, cells, stack), layout, users)
            findings.require_events(sums)
            timelines = None if settings.time is None else Timelines.of(sums, self._has_times)

            stored = (users.sample_limit, False) if cells is None else (cells.sample_limit, cells.days.takes_any)
            evidence = Evidence(sums, precision, settings.time_zone, *stored)
            found = audit(evidence, settings, self._has_times, self._id_samples(head), shared)
            found.notes[:0] = [*((None, note) for note in notes), *(cells.findings() if cells else ())]
            exposures = GroupExposures.of(sums, NOW, self._has_times, found, timelines)
            now, before = PeriodSums(sums.cells(NOW), _as_summed(layout), exposures), None

            if self.earlier is not None:
                with naming_the_period():
                    own_sums = stack.enter_context(self._earlier_sums(self.earlier, users))
                    sums = EventSums.of(own_sums, self.earlier.layout, users)
            if self.earlier is not None or settings.before_days:
                exposures = GroupExposures.of(sums, EARLIER, self._has_times, findings.Audit())
                if self.earlier is None:
                    exposures = replace(exposures, row_stats=RowStats.empty())
                own = replace(_as_summed(sums.layout), covariates=(), segments=(), label=None, has_attributes=False)
                before = PeriodSums(sums.cells(EARLIER).select(*own.sources), own, exposures)
            yield now, before
