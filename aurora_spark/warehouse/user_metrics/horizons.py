"""Finds until when the tables have events, which tells whose windows are over. It reads their times alone."""

from __future__ import annotations

from collections.abc import Mapping

from aurora_spark.checks.enrolment import busy_days
from aurora_spark.input import times
from aurora_spark.input.times import DAY, HOUR
from aurora_spark.packing.conversion import TIME
from aurora_spark.packing.selecting import MappedTable
from aurora_spark.warehouse.arm_rules import ALWAYS
from aurora_spark.warehouse.audit.evidence import by_day
from aurora_spark.warehouse.event_tables import EventTables
from aurora_spark.warehouse.precision import Precision
from aurora_spark.warehouse.user_metrics.definitions import UserMetrics

# The last day counts as whole if, at its own rate, the rest of it would have brought fewer events than this.
FEW_EVENTS = 5


def _horizon(table: MappedTable, precision: Precision, start: int | None) -> int:
    """Returns the moment after the last that a table's events cover. A few with later times are a wrong clock's."""
    rows, zone = table.times(start).where(f"{TIME} IS NOT NULL"), table.settings.time_zone
    rows = rows.select(TIME, hour_number=f"CAST(floor({TIME} / {HOUR}e0) AS BIGINT)")
    hours = rows.group(["hour_number"], n_rows="count(*)", latest=f"max({TIME})").to_arrow()
    if not len(hours):
        return ALWAYS
    latest, n_rows = hours["latest"].to_numpy(), hours["n_rows"].to_numpy()
    clocks = times.on_clock(latest, zone)
    days = clocks // DAY
    last = busy_days(by_day(days, n_rows))[-1]
    horizon = int(precision.last_moments(latest, clocks, zone)[days == last].max()) + 1
    opening, midnight = times.start_of(last, zone), times.start_of(last + 1, zone)
    if (midnight - horizon) * float(n_rows[days == last].sum()) < FEW_EVENTS * (horizon - opening):
        horizon = max(horizon, midnight)
    return horizon if table.end is None else min(horizon, table.end + 1)


def with_horizons(
    metrics: UserMetrics, events: EventTables, precisions: Mapping[str, Precision], start: int | None
) -> UserMetrics:
    """Returns the metrics with the horizon of each one that has a window: the earliest of its tables'."""
    measures = metrics.layout.measures
    tables = {
        one.position: {measures[part].table for part in one.of_events.parts} for one in metrics.metrics if one.span
    }
    ends = {name: _horizon(events.tables[name], precisions[name], start) for name in set().union(*tables.values())}
    return metrics.settled("horizon", {position: min(ends[name] for name in own) for position, own in tables.items()})
