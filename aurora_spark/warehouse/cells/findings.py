"""What a run says of its cells: which days it took, why it read others again, and what it cannot make right."""

from __future__ import annotations

from collections.abc import Iterator

from aurora_spark.core.records import Finding
from aurora_spark.input.times import day_text
from aurora_spark.packing.grouping import Group
from aurora_spark.warehouse.cells.days import Days, named
from aurora_spark.warehouse.cells.identities import Identities
from aurora_spark.wording import counted, setting

# The sums of a day that is gone serve until this share of its users have been added, removed or moved.
MOST_CHANGED = 0.01


def _of_table(days: Days) -> Iterator[Finding]:
    n_taken, read = len(days.taken) + len(days.held), "all events"
    if days.first is not None:
        read = f"the events from {day_text(days.first)} on"
    message = f"Took {counted(n_taken, 'day') if n_taken else 'no day'} from the cells, and read {read}."
    message += " The cells hold later days, and are left as they are." * days.is_ahead
    yield Finding("cells", "days_taken", n_taken, message=message)
    if days.cause is not None and not days.is_ahead:
        since, n_rebuilt = "" if days.first is None else f" from {day_text(days.first)} on", len(days.stored) - n_taken
        yield Finding("cells", "rebuilt", n_rebuilt, message=f"Rebuilt the cells{since}, since {days.cause}.")
    if oldest := [day for day in days.gone.days if day not in days.gone.gaps and day <= days.until]:
        message = (
            f"The events of {named(oldest)} have expired, wholly or in part, so those days count as they were stored. "
            "Only the cells hold them now."
        )
        yield Finding("cells", "days_expired", len(oldest), message=message)
    if gaps := [day for day in days.gone.gaps if day <= days.until]:
        message = (
            f"The input has lost the events of {named(gaps)}, though it has earlier ones. Those days count as "
            f"they were stored. If they were deleted for being wrong, run once with {setting('drop_expired')}."
        )
        yield Finding("cells", "outdated_days", len(gaps), warning=True, message=message)


def _of_group(days: Days, identities: Identities, group: Group) -> Iterator[Finding]:
    gone = [record for record in days.stored if record.day in days.gone.days and record.day <= days.until]
    changed = identities.changed_share(group, [(one.day, one.checksums, one.sketches) for one in gone])
    if changed:
        message = (
            f"Users, their arms or the experiment's times have changed since {named([one.day for one in gone])} were "
            "stored, and those days cannot be summed again without their events."
        )
        if changed > MOST_CHANGED:
            message += f" The effects may be biased. Restore the events, or run once with {setting('drop_expired')}."
        else:
            message += " Few users have changed, and they count there as they did, even if they were erased."
        yield Finding("cells", "outdated_days", len(gone), warning=changed > MOST_CHANGED, message=message)
    if dropped := sorted(day for day in days.dropped if day <= days.until and identities.counts_on(group, day)):
        message = (
            f"The events of {named(dropped)} are gone, and were dropped from the cells, so the effects leave out those "
            f"days. Restore the events, or add {setting('accept')} events_gone."
        )
        yield Finding("cells", "events_gone", len(dropped), warning=True, message=message)


def findings(days: Days, identities: Identities) -> Iterator[tuple[Group | None, Finding]]:
    """Yields the findings about the cells, each with its group, or with None if it is about the whole table."""
    yield from ((None, finding) for finding in _of_table(days))
    for group in identities.groups:
        yield from ((group, finding) for finding in _of_group(days, identities, group))


def of_unstored(days: Days, identities: Identities, what: str) -> Iterator[tuple[Group | None, Finding]]:
    """Yields a warning for each group that counts days whose events have expired, of `what` must read them all."""
    for group in identities.groups:
        if gone := [day for day in days.gone.days if day <= days.until and identities.counts_on(group, day)]:
            message = (
                f"The events of {named(gone)} have expired, and the cells cannot hold {what}, which therefore leaves "
                f"out those days. Keep the events for as long as the experiment runs."
            )
            yield group, Finding("cells", "events_gone", len(gone), warning=True, message=message)
