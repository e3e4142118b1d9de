"""What a table of cells needs of the events: the settings that their sums depend on, and a log's users by day."""

from __future__ import annotations

from typing import Any

from aurora_spark.engines.interface import CLOCK, Relation, Selection
from aurora_spark.input.times import DAY
from aurora_spark.packing.conversion import TIME, Conversion
from aurora_spark.packing.selecting import MappedTable, renamed
from aurora_spark.packing.user_ids import USER_HASH
from aurora_spark.warehouse.cells.table import DAY_NUMBER, STORED_USER_HASH
from aurora_spark.warehouse.event_arrays import carried_aliases
from aurora_spark.warehouse.event_tables import EventTables

_AS_GIVEN = "where", "user", "by", "arm", "time", "exposed_at", "time_zone", "before_days"


def settings_of_sums(events: EventTables, name: str, log: Relation | None) -> dict[str, Any]:
    """Returns all that a day's sums of one table depend on, apart from the users, under the names of the settings.

    A log's cells also hold its assignments, whose rows are in `log`.
    """
    own, types = events.tables[name], events.events(is_log=False).types
    layout, record = own.layout, own.table.record
    carried = {alias: [layout.sources[alias], types[alias]] for alias in carried_aliases(layout)}
    # A table's place among the others gives the numbers in its sums.
    among = {"events": events.names} if events.names else {}
    return (
        {keyword: getattr(own.settings, keyword) for keyword in _AS_GIVEN}
        | among
        | {
            "input": [record.get("input"), record.get("input_partition")],
            "assignments": log and renamed(log, USER_HASH, STORED_USER_HASH).types,
            "control": layout.null_arms,
            "decimal": layout.decimal,
            "buckets": layout.n_buckets,
            "metrics": [measure.name for measure in events.layout.measures],
            "unit": [carried.pop(alias) for alias in layout.unit_aliases],
            "explain": carried,
        }
    )


def log_by_day(events: MappedTable, selection: Selection, start: int | None) -> Relation:
    """Returns a log's selected rows from a time on, with hashed users and each row's own DAY_NUMBER."""
    time, columns = events.time, dict(selection.columns)
    assert time is not None, "cells need times"
    # A conversion reads only the alias TIME, so the selected time of exposure waits in another.
    columns |= {"exposure": columns[TIME], TIME: time.name}
    selection = selection._replace(columns=columns, since=None if start is None else (time, start))
    rows = events.table.select(selection).hashed({USER_HASH: USER_HASH})
    rows = rows.converted(Conversion({}, events.layout.decimal, time, start))
    others = [name for name in rows.types if name not in ("exposure", TIME)]
    rows, clock = (rows, TIME) if time.zone == "UTC" else (rows.with_clock(time.zone), CLOCK)
    rows = rows.select(*others, "exposure", **{DAY_NUMBER: f"CAST(floor({clock} / {DAY}e0) AS INTEGER)"})
    return rows.select(*others, DAY_NUMBER, **{TIME: "exposure"})
