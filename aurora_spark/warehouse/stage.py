"""The stage itself: from events and their users' assignments to the sums that a fit packs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from aurora_spark.core.records import Finding
from aurora_spark.packing.conversion import TIME, Conversion
from aurora_spark.packing.intake import Intake
from aurora_spark.packing.layout import ASSIGNMENTS, Layout
from aurora_spark.packing.metrics import Measure
from aurora_spark.pipeline.earlier import naming, naming_the_period
from aurora_spark.pipeline.input_table import InputTable, Relation, Selection
from aurora_spark.read import times
from aurora_spark.read.names import find, matches
from aurora_spark.settings import Settings
from aurora_spark.warehouse import events, findings
from aurora_spark.warehouse.assignments import USER, Assignments
from aurora_spark.warehouse.cell_inputs import log_by_day, settings_of_sums
from aurora_spark.warehouse.cells import Cells
from aurora_spark.warehouse.events import EventSums, Grains, Timing
from aurora_spark.warehouse.exposures import GroupExposures
from aurora_spark.warehouse.selecting import Input
from aurora_spark.warehouse.timelines import Timelines
from aurora_spark.warehouse.users import Users, weighted_users

naming_the_assignments = partial(naming, findings.PREFIX, "assignments_where")


class Summed(NamedTuple):
    """One period's rows of sums, with their layout."""

    rows: Relation
    layout: Layout
    exposures: GroupExposures


def _as_summed(layout: Layout) -> Layout:
    """Returns the layout of the sums, in which every measure is a column and the users are in buckets."""
    measures = tuple(Measure(measure.name, measure.divisor) for measure in layout.measures)
    return replace(layout, bucket=Settings.bucket, by_user=False, measures=measures)


@dataclass(frozen=True)
class Stage:
    """The events, any `earlier` ones, and the table of assignments with its filter. A log has none, and is its own."""

    events: Input
    earlier: Input | None
    table: InputTable | None
    where: str | None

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

    def assigned(self, cells: Cells | None = None) -> Relation:
        """Returns the assignments' rows up to the last day, with the slots of the groups, the arm, USER and TIME.

        A log with `cells` takes those of its first days from there.
        """
        settings, layout, table = self.settings, self.events.layout, self.table or self.events.table
        called = "input" if self.table is None else ASSIGNMENTS
        by = dict(zip(layout.group_slots, layout.key_sources, strict=False))
        columns = by | {"arm": str(layout.arm), USER: find(str(settings.user), table.names, "user", called)}
        if self._has_times:
            keyword = "time" if settings.exposed_at is None else "exposed_at"
            columns[TIME] = find(getattr(settings, keyword), table.names, keyword, called)
        where = settings.where if self.table is None else self.where
        selection = Selection(columns, {}, by, where, summed=True, ids=[USER])
        with self._in_assignments():
            if cells is None or self.table is not None:
                rows = table.select(selection).hashed({USER: USER})
            else:
                rows = log_by_day(self.events, selection, cells.first_moment)
        if not self._has_times:
            return rows.select(*rows.types, **{TIME: "CAST(0 AS BIGINT)"})
        column = times.TimeColumn(columns[TIME], settings.time_zone, ends_day=False)
        rows = rows.converted(Conversion({}, layout.decimal, column, end=self.events.end))
        if cells is None or self.table is not None:
            return rows
        return cells.with_stored_users(rows, names_exposure=settings.exposed_at is not None)

    def _notes(self, assignments: Assignments, sums: EventSums) -> Iterator[Finding]:
        if self.table is None:
            yield from findings.of_log(assignments.intake, self.settings)
            return
        yield from findings.of_assignments(assignments.intake, self.table)
        yield from findings.of_match(sums)
        if not self._has_times:
            yield findings.NO_EXPOSURE_TIME

    def _timing(self, users: Users) -> tuple[Timing, int | None]:
        """Returns the events' timing, and the time before which no event is needed."""
        if self.settings.exposed_at is None:
            return Timing("FALSE", "FALSE"), None
        span = (self.settings.before_days or 0) * times.DAY
        return Timing(f"{TIME} < exposed", f"{TIME} >= exposed - {span}" if span else "FALSE"), users.earliest - span

    def _other_earlier(self, earlier: Input) -> tuple[Relation, Timing]:
        """Returns the rows of an earlier period's own table. Those from a user's first exposure on do not count."""
        if not (self._has_times and matches(str(self.settings.time), earlier.table.names)):
            earlier = replace(earlier, settings=replace(earlier.settings, time=None, exposed_at=None, until=None))
        rows = earlier.events(own_groups=self.table is None, own_arms=False)
        return rows, Timing(f"{TIME} < exposed" if TIME in rows.types else "TRUE", "TRUE")

    def _sums(self, users: Users, labels: pa.Table | None, cells: Cells | None, stack: ExitStack) -> Grains:
        """Returns the sums of the events. The `stack` keeps them. Any cells stand for those of the first days."""
        layout, is_log, (timing, start) = self.events.layout, self.table is None, self._timing(users)
        if cells is not None:
            cells.check_users(users)
            if (first := cells.first_moment) is not None:
                first -= (self.settings.before_days or 0) * times.DAY
                start = first if start is None else max(first, start)
        rows = self.events.events(own_groups=is_log, own_arms=is_log, start=start)
        sums = events.summed(rows, layout, users, labels, timing, by_day=cells is not None)
        return Grains.of(stack.enter_context(sums.kept())) if cells is None else cells.with_stored_sums(sums, layout)

    @contextmanager
    def run(self, cells: Cells | None = None) -> Iterator[tuple[Summed, Summed | None]]:
        """Gives the sums of the experiment, and of any earlier period. They must be packed within this context."""
        layout, is_log = self.events.layout, self.table is None
        if cells is not None:
            cells.start(settings_of_sums(self.events, self.assigned().types if is_log else None), self.settings)
        with ExitStack() as stack:
            with self._in_assignments():
                assignments = Assignments.of(self.assigned(cells), layout)
                findings.require_assignments(assignments)
                users = stack.enter_context(weighted_users(assignments, layout, self.settings, is_log))
            labels = assignments.labels if is_log else None
            sums = EventSums.of(self._sums(users, labels, cells, stack), layout, users)
            findings.require_events(sums)
            timelines = None if self.settings.time is None else Timelines.of(sums, self._has_times)
            notes = [*self._notes(assignments, sums), *(cells.findings() if cells else ())]
            exposures = GroupExposures.of(sums, self._has_times, notes, timelines)
            now, before = Summed(sums.cells(events.NOW), _as_summed(layout), exposures), None

            if self.earlier is not None:
                with naming_the_period():
                    rows, timing = self._other_earlier(self.earlier)
                    rows = events.summed(rows, self.earlier.layout, users, labels, timing)
                    sums = EventSums.of(Grains.of(stack.enter_context(rows.kept())), self.earlier.layout, users)
            if self.earlier is not None or self.settings.before_days:
                exposures = GroupExposures.of(sums, self._has_times)
                if self.earlier is None:
                    exposures = replace(exposures, intake=Intake.empty())
                own = replace(_as_summed(sums.layout), covariates=(), segments=(), label=None, has_attributes=False)
                before = Summed(sums.cells(events.EARLIER).select(*own.sources), own, exposures)
            yield now, before
