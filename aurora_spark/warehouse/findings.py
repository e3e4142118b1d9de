"""What the stage says of its tables as a whole, and the errors for tables that leave nothing to fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from aurora_spark.core.records import Finding
from aurora_spark.engines.interface import InputTable
from aurora_spark.errors import DataError
from aurora_spark.packing.grouping import Group
from aurora_spark.packing.layout import ASSIGNMENTS
from aurora_spark.packing.row_counts import of_other_table, row_counts
from aurora_spark.packing.row_stats import RowStats
from aurora_spark.settings import Settings
from aurora_spark.warehouse.assignments import Assignments
from aurora_spark.warehouse.events import EventSums
from aurora_spark.warehouse.outcomes import NOW, OUTSIDE
from aurora_spark.wording import counted, setting

PREFIX = f"In the {ASSIGNMENTS}: "
NO_EXPOSURE_TIME = Finding(
    "exposure",
    "no_exposure_time",
    warning=True,
    message=(
        "All of a user's events count, since the time of first exposure is not known. Any from before it dilute the "
        f"effects, and a ramp biases them. Name the columns with {setting('time')} and {setting('exposed_at')}."
    ),
)


@dataclass
class Audit:
    """What the checks found. `notes` are about a group or, with None for it, the whole run.

    `of_arms` has the findings about some of a group's arms, which are given by their positions in it. `of_metrics` has
    those about one metric, by its name.
    """

    notes: list[tuple[Group | None, Finding]] = field(default_factory=list)
    of_arms: dict[Group, list[tuple[set[int], Finding]]] = field(default_factory=dict)
    of_metrics: list[tuple[Group | None, str, Finding]] = field(default_factory=list)
    last_day: int | None = None
    is_running: bool = False

    def of_comparison(self, group: Group, pair: Sequence[int]) -> list[Finding]:
        """Returns the first finding on each subject that is about these arms, or one of them."""
        found = [finding for arms, finding in self.of_arms.get(group, ()) if arms <= {*pair}]
        return [*{finding.subject: finding for finding in reversed(found)}.values()][::-1]


def of_assignments(row_stats: RowStats, table: InputTable, of_filter: Iterable[Finding]) -> Iterator[Finding]:
    """Yields the counts of the assignments' rows, their reader's notes, and the findings about their filter."""
    found = [*(finding for _, finding in row_counts(row_stats)), *table.notes, *of_filter]
    return of_other_table(found, "assignments", PREFIX)


def of_log(row_stats: RowStats, settings: Settings) -> Iterator[Finding]:
    """Yields the count of a log's rows that have no time of exposure. The events' own counts hold the rest."""
    untimed = [one for _, one in row_counts(row_stats) if one.subject == "no_time" and settings.exposed_at]
    return of_other_table(untimed, "assignments", f"In the column {settings.exposed_at!r}: ")


def _first_warning(row_stats: RowStats) -> str:
    return next((f" {finding.message}" for _, finding in row_counts(row_stats) if finding.warning), "")


def require_assignments(assignments: Assignments) -> None:
    """Raises a DataError if no row assigns a user."""
    if not assignments.arms:
        remedy = f"Check them, any filter, and {setting('until')}."
        raise DataError(f"No rows are left. {remedy}{_first_warning(assignments.row_stats)}")


def require_events(sums: EventSums) -> None:
    """Raises a DataError, with the likeliest cause, if no event counts for any group."""
    if sums.n_rows[NOW].any():
        return
    counts = sums.row_stats.counts
    if not sums.weights.any():
        cause = "Every user is in several arms, or in a cohort of first exposure that has only one arm."
    elif sums.n_rows[OUTSIDE].any():
        cause = f"All lie outside their experiments' times. Check the starts and ends in {setting('experiments')}."
    elif counts["rows", None]:
        cause = f"All events precede their users' first exposure. Check {setting('time')} and {setting('exposed_at')}."
    elif n_events := counts["unassigned", None]:
        cause = (
            f"The tables do not match: of {counted(n_events, 'event')}, none is of an assigned user. "
            f"Check that {sums.layout.user!r} holds the same ids in both."
        )
    else:
        cause = f"None is left from the first exposure on. Check the input, its times and {setting('where')}."
    raise DataError(f"No event counts. {cause}{_first_warning(sums.row_stats)}")
