"""What the stage says of its tables as a whole, and the errors for tables that leave nothing to fit."""

from __future__ import annotations

from collections.abc import Iterator

from aurora_spark.core.records import Finding
from aurora_spark.errors import DataError
from aurora_spark.packing.intake import Intake
from aurora_spark.packing.layout import ASSIGNMENTS
from aurora_spark.pipeline.input_table import InputTable
from aurora_spark.pipeline.row_counts import of_other_table, row_counts
from aurora_spark.settings import Settings
from aurora_spark.warehouse.assignments import Assignments
from aurora_spark.warehouse.events import NOW, EventSums
from aurora_spark.wording import counted, setting

PREFIX = f"In the {ASSIGNMENTS}: "
# Few events are an experiment's if it is small, and few of its users have events if those are rare. Both at once are
# taken for ids that do not match.
GOOD_MATCH = 0.75
NO_EXPOSURE_TIME = Finding(
    "exposure",
    "no_exposure_time",
    warning=True,
    message=(
        "All of a user's events count, since the time of first exposure is not known. Any from before it dilute the "
        f"effects, and a ramp biases them. Name the columns with {setting('time')} and {setting('exposed_at')}."
    ),
)


def of_assignments(intake: Intake, table: InputTable) -> Iterator[Finding]:
    """Yields the counts of the assignments' rows, and their reader's notes."""
    return of_other_table([*(finding for _, finding in row_counts(intake)), *table.notes], "assignments", PREFIX)


def of_log(intake: Intake, settings: Settings) -> Iterator[Finding]:
    """Yields the count of a log's rows that have no time of exposure. The events' own counts hold the rest."""
    untimed = [one for _, one in row_counts(intake) if one.subject == "no_time" and settings.exposed_at]
    return of_other_table(untimed, "assignments", f"In the column {settings.exposed_at!r}: ")


def of_match(sums: EventSums) -> Iterator[Finding]:
    """Yields the share of the events that are of assigned users, and that of those users who have events."""
    n_matched = sums.intake.counts["rows", None] + sums.intake.counts["no_unit", None]
    of_events = n_matched / max(n_matched + sums.intake.counts["unassigned", None], 1)
    of_users = sums.n_sampled_with_events() / max(sums.users.n_sampled, 1)
    message = (
        f"The tables match poorly: {of_events:.0%} of the events are of assigned users, and about {of_users:.0%} of "
        f"those users have any event. Check that {sums.layout.user!r} holds the same ids in both. "
        "It is no fault if the experiments are small and events are rare."
    )
    yield Finding("exposure", "assigned_events", of_events)
    yield Finding("exposure", "users_with_events", of_users).warn_if(max(of_events, of_users) < GOOD_MATCH, message)


def _first_warning(intake: Intake) -> str:
    return next((f" {finding.message}" for _, finding in row_counts(intake) if finding.warning), "")


def require_assignments(assignments: Assignments) -> None:
    """Raises a DataError if no row assigns a user."""
    if not assignments.arms:
        remedy = f"Check them, any filter, and {setting('until')}."
        raise DataError(f"No rows are left. {remedy}{_first_warning(assignments.intake)}")


def require_events(sums: EventSums) -> None:
    """Raises a DataError, with the likeliest cause, if no event counts for any group."""
    if sums.n_rows[NOW].any():
        return
    counts = sums.intake.counts
    if not sums.users.weights.any():
        cause = "Every user is in several arms, or in a cohort of first exposure that has only one arm."
    elif counts["rows", None]:
        cause = f"All events precede their users' first exposure. Check {setting('time')} and {setting('exposed_at')}."
    elif n_events := counts["unassigned", None]:
        cause = (
            f"The tables do not match: of {counted(n_events, 'event')}, none is of an assigned user. "
            f"Check that {sums.layout.user!r} holds the same ids in both."
        )
    else:
        cause = f"None is left from the first exposure on. Check the input, its times and {setting('where')}."
    raise DataError(f"No event counts. {cause}{_first_warning(sums.intake)}")
