"""The stage itself: from events and their users' assignments to the sums that a fit packs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from aurora_spark.core.records import Finding
from aurora_spark.errors import DataError
from aurora_spark.packing.conversion import TIME, Conversion
from aurora_spark.packing.intake import Intake
from aurora_spark.packing.layout import ASSIGNMENTS, Layout
from aurora_spark.packing.metrics import Measure
from aurora_spark.pipeline.earlier import naming, naming_the_period
from aurora_spark.pipeline.input_table import InputTable, Relation, Selection
from aurora_spark.pipeline.row_counts import of_other_table, row_counts
from aurora_spark.read import times
from aurora_spark.read.names import find, matches
from aurora_spark.settings import Settings
from aurora_spark.warehouse import events
from aurora_spark.warehouse.assignments import USER, Assignments
from aurora_spark.warehouse.events import EventSums, Periods, event_sums
from aurora_spark.warehouse.exposures import GroupExposures
from aurora_spark.warehouse.selecting import Input
from aurora_spark.warehouse.users import Users, weighted_users
from aurora_spark.wording import counted, setting

PREFIX = f"In the {ASSIGNMENTS}: "
# Few events are an experiment's if it is small, and few of its users have events if those are rare. Both at once are
# taken for ids that do not match.
GOOD_MATCH = 0.75
naming_the_assignments = partial(naming, PREFIX, "assignments_where")


class Summed(NamedTuple):
    """One period's rows of sums, with their layout."""

    rows: Relation
    layout: Layout
    exposures: GroupExposures


def _as_summed(layout: Layout) -> Layout:
    """Returns the layout of the sums, in which every measure is a column and the users are in buckets."""
    measures = tuple(Measure(measure.name, measure.divisor) for measure in layout.measures)
    return replace(layout, bucket=Settings.bucket, by_user=False, measures=measures)


def _first_warning(intake: Intake) -> str:
    return next((f" {finding.message}" for _, finding in row_counts(intake) if finding.warning), "")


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

    def assigned(self) -> Relation:
        """Returns the assignments' rows up to the last day, with the slots of the groups, the arm, USER and TIME."""
        settings, layout, table = self.settings, self.events.layout, self.table or self.events.table
        called = "input" if self.table is None else ASSIGNMENTS
        by = dict(zip(layout.key_slots[: len(layout.by)], layout.key_sources, strict=False))
        columns = by | {"arm": str(layout.arm), USER: find(str(settings.user), table.names, "user", called)}
        if self._has_times:
            keyword = "time" if settings.exposed_at is None else "exposed_at"
            columns[TIME] = find(getattr(settings, keyword), table.names, keyword, called)
        where = settings.where if self.table is None else self.where
        with self._in_assignments():
            rows = table.select(Selection(columns, {}, by, where, summed=True, ids=[USER])).hashed({USER: USER})
        if not self._has_times:
            return rows.select(*rows.types, **{TIME: "CAST(0 AS BIGINT)"})
        column = times.TimeColumn(columns[TIME], settings.time_zone, ends_day=False)
        return rows.converted(Conversion({}, layout.decimal, column, end=self.events.end))

    def _match(self, sums: EventSums) -> Iterator[Finding]:
        """Yields the share of the events that are of assigned users, and that of those users who have events."""
        n_unassigned = sums.intake.counts["unassigned", None]
        n_matched = int(sums.intake.counts["rows", None] + sums.intake.counts["no_unit", None])
        of_events = n_matched / max(n_matched + n_unassigned, 1)
        of_users = sums.n_sampled_with_events() / max(sums.users.n_sampled, 1)
        message = (
            f"The tables match poorly: {of_events:.0%} of the events are of assigned users, and about {of_users:.0%} "
            f"of those users have any event. Check that {self.events.layout.user!r} holds the same ids in both. "
            "It is no fault if the experiments are small and events are rare."
        )
        yield Finding("exposure", "assigned_events", of_events)
        yield Finding("exposure", "users_with_events", of_users).warn_if(max(of_events, of_users) < GOOD_MATCH, message)

    def _notes(self, assignments: Assignments, sums: EventSums) -> Iterator[Finding]:
        counts = [finding for _, finding in row_counts(assignments.intake)]
        if self.table is None:
            # The events' own counts hold the rest.
            counts = [one for one in counts if one.subject == "no_time" and self.settings.exposed_at]
            yield from of_other_table(counts, "assignments", f"In the column {self.settings.exposed_at!r}: ")
            return
        yield from of_other_table([*counts, *self.table.notes], "assignments", PREFIX)
        yield from self._match(sums)
        if not self._has_times:
            message = (
                "All of a user's events count, since the time of first exposure is not known. Any from before it "
                f"dilute the effects, and a ramp biases them. Name the columns with {setting('time')} and "
                f"{setting('exposed_at')}."
            )
            yield Finding("exposure", "no_exposure_time", warning=True, message=message)

    def _require_events(self, sums: EventSums) -> None:
        if sums.n_rows[events.NOW].any():
            return
        counts, users = sums.intake.counts, sums.users
        if not users.weights.any():
            cause = "Every user is in several arms, or in a cohort of first exposure that has only one arm."
        elif counts["rows", None]:
            cause = (
                f"All events precede their users' first exposure. Check {setting('time')} and {setting('exposed_at')}."
            )
        elif n_events := counts["unassigned", None]:
            cause = (
                f"The tables do not match: of {counted(n_events, 'event')}, none is of an assigned user. "
                f"Check that {self.events.layout.user!r} holds the same ids in both."
            )
        else:
            cause = f"None is left from the first exposure on. Check the input, its times and {setting('where')}."
        raise DataError(f"No event counts. {cause}{_first_warning(sums.intake)}")

    def _periods(self, users: Users) -> tuple[Periods, int | None]:
        """Returns the periods, and the time before which no event is needed."""
        if self.settings.exposed_at is None:
            return Periods("FALSE", "FALSE"), None
        span = (self.settings.before_days or 0) * times.DAY
        return Periods(f"{TIME} < exposed", f"{TIME} >= exposed - {span}" if span else "FALSE"), users.earliest - span

    def _other_earlier(self, earlier: Input) -> tuple[Relation, Periods]:
        """Returns the rows of an earlier period's own table. Those from a user's first exposure on do not count."""
        if not (self._has_times and matches(str(self.settings.time), earlier.table.names)):
            earlier = replace(earlier, settings=replace(earlier.settings, time=None, exposed_at=None, until=None))
        rows = earlier.events(own_groups=self.table is None, own_arms=False)
        return rows, Periods(f"{TIME} < exposed" if TIME in rows.types else "TRUE", "TRUE")

    @contextmanager
    def run(self) -> Iterator[tuple[Summed, Summed | None]]:
        """Gives the sums of the experiment, and of any earlier period. They must be packed within this context."""
        layout, is_log = self.events.layout, self.table is None
        with ExitStack() as stack:
            with self._in_assignments():
                assignments = Assignments.of(self.assigned(), layout)
                if not assignments.arms:
                    remedy = f"Check them, any filter, and {setting('until')}."
                    raise DataError(f"No rows are left. {remedy}{_first_warning(assignments.intake)}")
                users = stack.enter_context(weighted_users(assignments, layout, self.settings, is_log))
            labels, (periods, start) = assignments.labels if is_log else None, self._periods(users)
            rows = self.events.events(own_groups=is_log, own_arms=is_log, start=start)
            sums = stack.enter_context(event_sums(rows, layout, users, labels, periods))
            self._require_events(sums)
            exposures = GroupExposures.of(sums, self._has_times, [*self._notes(assignments, sums)])
            now, before = Summed(sums.cells(events.NOW), _as_summed(layout), exposures), None

            if self.earlier is not None:
                with naming_the_period():
                    rows, periods = self._other_earlier(self.earlier)
                    sums = stack.enter_context(event_sums(rows, self.earlier.layout, users, labels, periods))
            if self.earlier is not None or self.settings.before_days:
                exposures = GroupExposures.of(sums, self._has_times)
                if self.earlier is None:
                    exposures = replace(exposures, intake=Intake.empty())
                own = replace(_as_summed(sums.layout), covariates=(), segments=(), has_attributes=False)
                cells = sums.cells(events.EARLIER)
                before = Summed(cells.select(*own.sources), own, exposures)
            yield now, before
