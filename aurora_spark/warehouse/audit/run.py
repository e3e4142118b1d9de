"""Runs every check of the stage's sums."""

from __future__ import annotations

from collections.abc import Collection

from aurora_spark.core.records import Finding
from aurora_spark.input import times
from aurora_spark.warehouse.audit import ids, late_tables, overlap, timing
from aurora_spark.warehouse.audit.ends import Ends
from aurora_spark.warehouse.audit.evidence import Evidence
from aurora_spark.warehouse.event_tables import EventTables
from aurora_spark.warehouse.findings import Audit
from aurora_spark.warehouse.outcomes import ELSEWHERE
from aurora_spark.wording import listing


def _of_shared_columns(evidence: Evidence, shared: Collection[str]) -> Finding:
    layout = evidence.sums.layout
    names = listing(name for alias, name in zip(layout.group_aliases, layout.by, strict=True) if alias in shared)
    message = (
        f"The events have {names} too, so an event that names one group there counts for no other. To count all of a "
        "user's events for each of the user's groups, rename that column in the assignments."
    )
    return Finding("exposure", "shared_columns", message=message)


def audit(evidence: Evidence, events: EventTables, has_times: bool, samples: ids.IdSamples | None) -> Audit:
    """Returns what the checks find. A log has no `samples`, since its ids are its own. `has_times` is of the users."""
    groups, found = evidence.sums.users.groups, Audit(last_day=max(evidence.days, default=None))
    settings, shared = events.settings, {} if samples is None else events.shared_groups
    if found.last_day is not None and events.names:
        found.notes += [(None, one) for one in late_tables.findings(evidence, events.names)]
    if found.last_day is not None:
        now = times.start_of(found.last_day + 1, evidence.zone)
        found.is_running = any(
            own.schedule.is_listed and (own.schedule.end or now + 1) > now for own in groups.values()
        )
    if samples is not None:
        is_filtered = any(table.settings.where for table in events.tables.values())
        found.notes += [(None, one) for one in ids.findings(evidence, samples, is_filtered)]
    if evidence.sums.n_rows[ELSEWHERE].any():
        found.notes.append((None, _of_shared_columns(evidence, shared)))
    if evidence.precision.has_unknown_days:
        found.notes.append((None, timing.UNKNOWN_DAYS))
    if len(groups) > 1:
        found.notes += overlap.findings(evidence, shared)

    ends = Ends(evidence, rows_repeat=samples is not None)
    for group, own in groups.items():
        if not (has_times and own.strata.size):
            continue
        has_lags = settings.exposed_at is not None
        meets_visits = evidence.shows_visits and evidence.lags(own.strata.ravel()).meets_visits if has_lags else True
        found.notes += [
            (group, one) for one in (*ends.of_group(own, meets_visits), *timing.untimed_events(evidence, own))
        ]
        found.of_arms[group] = [*ends.of_arms(own)]
        if has_lags:
            found.of_arms[group] += timing.uneven_arms(evidence, own, settings)
            for arms, finding in timing.piles(evidence, own):
                if arms is None:
                    found.notes.append((group, finding))
                else:
                    found.of_arms[group].append((arms, finding))
    return found
