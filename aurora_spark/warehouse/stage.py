"""The stage itself: from events and their users' assignments to the sums that a fit packs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from aurora_spark.core.records import Finding
from aurora_spark.engines.interface import InputTable, Relation, Selection
from aurora_spark.fit.earlier import naming, naming_the_period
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
from aurora_spark.warehouse import experiments, findings
from aurora_spark.warehouse.assignments import RESPELT, Assignments
from aurora_spark.warehouse.audit.evidence import Evidence
from aurora_spark.warehouse.audit.ids import IdSamples
from aurora_spark.warehouse.audit.run import audit
from aurora_spark.warehouse.breakdowns import ValueSums, require_few_values
from aurora_spark.warehouse.cells.inputs import log_by_day
from aurora_spark.warehouse.cells.notes import add_notes
from aurora_spark.warehouse.cells.store import CellStore
from aurora_spark.warehouse.event_tables import INPUT, EventTables, in_one_type, naming_the_table, stacked
from aurora_spark.warehouse.events import EventSums
from aurora_spark.warehouse.experiments import Experiments, naming_the_experiments
from aurora_spark.warehouse.exposures import GroupExposures
from aurora_spark.warehouse.outcomes import EARLIER, NOW
from aurora_spark.warehouse.precision import RAW_ID, Precision, coarsest, sample_head
from aurora_spark.warehouse.scans import Scans
from aurora_spark.warehouse.timelines import Timelines
from aurora_spark.warehouse.user_metrics.findings import UserTallies
from aurora_spark.warehouse.user_weights import weighted_users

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

    events: EventTables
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

    @property
    def _user_dimensions(self) -> dict[str, str]:
        return {alias: one.source for alias, one in self.events.layout.dimension_aliases(of_users=True).items()}

    def _assigned(self, events: MappedTable, cells: CellStore | None) -> Relation:
        """Returns the rows of the assignments, or of one table of a log."""
        settings, layout, table = events.settings, events.layout, self.table or events.table
        called = "input" if self.table is None else ASSIGNMENTS
        by = dict(zip(layout.group_aliases, layout.key_sources, strict=False))
        user = str((settings if self.table is None else self.settings).user)
        columns = by | {"arm": str(layout.arm), USER_HASH: find(user, table.names, "user", called)}
        if self._has_times:
            keyword = "time" if settings.exposed_at is None else "exposed_at"
            columns[TIME] = find(getattr(settings, keyword), table.names, keyword, called)
        where = settings.where if self.table is None else self.where
        selection = Selection(columns | self._user_dimensions, {}, by, where, summed=True, ids=[USER_HASH])
        with self._in_assignments():
            if cells is None:
                is_text = self.table is not None and table.holds_text(columns[USER_HASH])
                rows = (
                    table.select(selection)
                    .hashed({RESPELT: USER_HASH} if is_text else {}, True)
                    .hashed({USER_HASH: USER_HASH})
                )
            else:
                rows = log_by_day(events, selection, cells.first_moment)
        if not self._has_times:
            return rows.select(*rows.types, **{TIME: "CAST(0 AS BIGINT)"})
        with self._in_assignments():
            column = table.column_types.of_times(columns[TIME], ends_day=False).of_past()
        rows = rows.converted(Conversion({}, layout.decimal, column, end=events.end))
        return rows if cells is None else cells.with_stored_users(rows, names_exposure=settings.exposed_at is not None)

    def assigned(self, cells: Mapping[str, CellStore] | None = None) -> Relation:
        """Returns the assignments' rows up to the last day, with their groups, their arm, USER_HASH and TIME.

        A log with `cells` takes those of its first days from there.
        """
        if self.table is not None:
            return self._assigned(next(iter(self.events.tables.values())), None)
        parts = [self._assigned(table, (cells or {}).get(name)) for name, table in self.events.tables.items()]
        return stacked(in_one_type(parts, [*self.events.layout.group_aliases, "arm"]))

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

    def _first_assignments(self, columns: Mapping[str, str]) -> pa.Table:
        assert self.table is not None
        return self.table.select(Selection(columns, {}, (), self.where, True, [*columns])).to_arrow(SAMPLED_ROWS)

    def _heads(self, cells: Mapping[str, CellStore]) -> tuple[IdSamples | None, dict[str, Precision]]:
        """Returns what the tables' first rows show: any samples of their ids, and the precision of each one's times.

        Raises a DataError for a dimension with too many values.
        """
        ids, precisions = [], {}
        for name, events in self.events.tables.items():
            with_ids = self.table is not None and events.table.holds_text(events.layout.bucket)
            with naming_the_table(name):
                also = (dimensions := self.events.dimensions(name)) | (
                    {RAW_ID: events.layout.bucket} if with_ids else {}
                )
                head, precisions[name] = cells[name].head(events, also) if cells else sample_head(events, also)
                require_few_values(head, dimensions)
            ids += _as_ids(head)
        if self.table is None:
            return None, precisions
        with naming_the_assignments():
            if self._user_dimensions:
                require_few_values(self._first_assignments(self._user_dimensions), self._user_dimensions)
            user = find(str(self.settings.user), self.table.names, "user")
        return IdSamples(ids, lambda: _as_ids(self._first_assignments({RAW_ID: user}))), precisions

    def _earlier_sums(self, earlier: MappedTable, scans: Scans) -> EventSums:
        """Returns the sums of an earlier period's own table, by the users' dimensions too."""
        if not (self._has_times and matches(str(self.settings.time), earlier.table.names)):
            untimed = replace(earlier.settings, time=None, exposed_at=None, until=None, windows={})
            earlier = replace(earlier, settings=untimed)
        dimensions = tuple(self.events.layout.dimension_aliases(of_users=True).values())
        tables = EventTables.of_input(replace(earlier, layout=replace(earlier.layout, dimensions=dimensions)))
        metrics = scans.user_metrics.for_earlier(tables.layout)
        own = replace(scans, tables=tables, precisions={INPUT: sample_head(earlier, {})[1]})
        return EventSums.of(own.earlier_sums(metrics), metrics.layout, scans.users)

    @contextmanager
    def run(self, cells: Mapping[str, CellStore]) -> Iterator[tuple[PeriodSums, PeriodSums | None]]:
        """Gives the sums of the experiment, and of any earlier period. They must be packed within this context.

        Any `cells` are by the names of the tables.
        """
        settings, is_log, listed = self.settings, self.table is None, self._experiments()
        samples, precisions = self._heads(cells)
        if cells and is_log:
            cells[INPUT].start(self.events, INPUT, self.assigned(), None, [precisions[INPUT]])
        with ExitStack() as stack:
            with self._in_assignments():
                assignments = Assignments.of(self.assigned(cells), self.events.layout, listed)
                findings.require_assignments(assignments)
                shared = {} if is_log else self.events.shared_groups
                users = stack.enter_context(weighted_users(assignments, self.events.layout, settings, is_log, shared))
                notes = [*self._notes(assignments)]
            scans = Scans(self.events, precisions, users, is_log, self._has_times, stack)
            sums = EventSums.of(scans.sums(cells), scans.user_metrics.layout, users)
            findings.require_events(sums)

            sample_limit = min((store.sample_limit for store in cells.values()), default=users.sample_limit)
            were_stored = any(store.days.takes_any for store in cells.values())
            evidence = Evidence(sums, coarsest(precisions.values()), settings.time_zone, sample_limit, were_stored)
            found = audit(evidence, self.events, self._has_times, samples)
            add_notes(found, cells, self.events.layout)
            found.notes[:0] = [(None, note) for note in notes]

            earlier = sums if settings.before_days else None
            if self.earlier is not None:
                with naming_the_period():
                    earlier = self._earlier_sums(self.earlier, scans)
            exposures = replace(
                GroupExposures.of(sums, NOW, self._has_times, found),
                timelines=None if settings.time is None else Timelines.of(sums, self._has_times),
                by_value=ValueSums.of(sums, earlier),
                tallies=UserTallies.by_name(scans.user_metrics, sums),
            )
            before = None if earlier is None else self._period_before(earlier)
            yield PeriodSums(sums.cells(NOW), _as_summed(sums.layout), exposures), before

    def _period_before(self, sums: EventSums) -> PeriodSums:
        exposures = GroupExposures.of(sums, EARLIER, self._has_times, findings.Audit())
        if self.earlier is None:
            exposures = replace(exposures, row_stats=RowStats.empty())
        own = replace(_as_summed(sums.layout), covariates=(), segments=(), label=None, has_attributes=False)
        return PeriodSums(sums.cells(EARLIER).select(*own.sources), own, exposures)
