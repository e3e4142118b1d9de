"""Keeps each day's sums from one run to the next, so that a run reads only the events of the last days.

The table has three kinds of row: the stage's sums, each day's record, and for a log its users' first rows.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import ExitStack
from functools import reduce
from typing import Any

import pyarrow as pa

from aurora_spark.core.records import Finding
from aurora_spark.packing.conversion import TIME
from aurora_spark.packing.layout import Layout
from aurora_spark.pipeline.cell_table import DAY_NUMBER, RECORD, CellTable
from aurora_spark.pipeline.input_table import Relation
from aurora_spark.warehouse.assignments import USER, notes_of
from aurora_spark.warehouse.cell_days import Days, SeenDay
from aurora_spark.warehouse.events import TALLIES, measure_slots
from aurora_spark.warehouse.identities import Identities
from aurora_spark.warehouse.users import Users

log = logging.getLogger("aurora_spark")

# Most late events come within a day, and three days cover a weekend on which a pipeline was down.
DEFAULT_LOOKBACK = 3


def _reweighted(sums: Relation, layout: Layout, factor: str, old: str, new: str) -> Relation:
    """Returns sums that have met their strata, with the weights multiplied, and keyed by `new` in place of `old`."""
    factors = dict.fromkeys([*measure_slots(layout), "weights"], factor) | {"squares": f"{factor} * {factor}"}
    kept = [name for name in sums.types if name not in (old, new, "share", *factors)]
    return sums.select(*kept, new, **{name: f"{name} * {by}" for name, by in factors.items()})


def _dated(rows: Relation) -> Relation:
    """Returns the rows that belong to a day. The others, and a reader's notes, are read anew by every run."""
    notes = notes_of(rows)
    rows = rows.where(" AND ".join([f"{DAY_NUMBER} IS NOT NULL", *(f"{note} IS NULL" for note in notes)]))
    return rows.select(*(name for name in rows.types if name not in notes))


def _since(rows: Relation, first: int | None, otherwise: str = "FALSE") -> Relation:
    return rows if first is None else rows.where(f"coalesce({DAY_NUMBER} >= {first}, TRUE) OR {otherwise}")


class Cells(ExitStack):
    """One run's use of a table of cells. Within this context the stage calls `start`, and the run can then `save`."""

    days: Days

    def __init__(self, table: CellTable, lookback: int) -> None:
        super().__init__()
        self._table, self._lookback = table, lookback
        self._unsaved: list[Relation] = []
        self._summed: dict[int, SeenDay] = {}

    def start(self, settings: Mapping[str, Any], until: int | None) -> None:
        """Chooses the `days` to take, for a run with this last day whose sums depend on these settings."""
        self._stored, records = self._table.snapshot()
        self._until, self.days = until, Days.chosen(records, settings, self._lookback, until)

    def _taken(self, having: str) -> Relation | None:
        """Returns the rows of the days that are taken which have a value in a column, or None if no day is."""
        if self._stored is None or self.days.first is None:
            return None
        return self._stored.where(f"{DAY_NUMBER} < {self.days.first} AND {having} IS NOT NULL")

    def with_stored_users(self, rows: Relation, names_exposure: bool) -> Relation:
        """Returns a log's assignments, from its rows in the days that are read, which have a DAY_NUMBER.

        They are the rows that first show a user in an arm, or where each row `names_exposure`, with that time.
        """
        rows = rows.select(*rows.types, n_rows="CAST(1 AS BIGINT)")
        if (stored := self._taken(USER)) is not None:
            rows = rows.union(stored.select(*_dated(rows).types))
        merged = {DAY_NUMBER: f"min({DAY_NUMBER})", "n_rows": TALLIES["n_rows"]}
        merged |= {} if names_exposure else {TIME: f"min({TIME})"}
        rows = self.enter_context(rows.group([name for name in rows.types if name not in merged], **merged).kept())
        known = [f"{USER} IS NOT NULL", f"{TIME} IS NOT NULL"]
        known += [] if self._until is None else [f"{DAY_NUMBER} <= {self._until}"]
        self._unsaved.append(_dated(rows).where(" AND ".join(known)))
        return rows

    def check_users(self, users: Users) -> None:
        """Gives up the days whose users are no longer the same."""
        self._identities, self._earliest = Identities(users), users.earliest_day
        self.days = self.days.with_users(self._identities.checksums)

    def with_stored_sums(self, sums: Relation, layout: Layout) -> Relation:
        """Returns the sums of all days, from those by day of the events that were read."""
        sums = self.enter_context(_since(sums, self.days.first, otherwise="outcome < 0").kept())
        n_events = "CAST(sum(CASE WHEN by_unit THEN 0 ELSE n_rows - n_repeats END) AS BIGINT)"
        latest = "max(CASE WHEN NOT by_unit THEN latest END)"
        for row in _dated(sums).group([DAY_NUMBER], n_events=n_events, latest=latest).to_arrow().to_pylist():
            self._summed[row[DAY_NUMBER]] = SeenDay.of(row["n_events"], row["latest"], layout.time_zone)
        sums, strata = sums.select(*(name for name in sums.types if name != "latest")), self._identities.strata
        fresh = _reweighted(
            _dated(sums).join(strata, ["stratum"], "left"), layout, "(1 / share)", "stratum", "stratum_id"
        )
        self._unsaved.append(fresh)

        if (stored := self._taken("outcome")) is not None:
            stored = stored.select(*fresh.types).join(strata, ["stratum_id"], "left")
            sums = sums.union(_reweighted(stored, layout, "share", "stratum_id", "stratum"))
        totals = TALLIES | {slot: f"sum({slot})" for slot in measure_slots(layout)}
        others = [name for name in sums.types if name != DAY_NUMBER]
        sums = sums.select(*others, **{DAY_NUMBER: f"CASE WHEN NOT by_unit THEN {DAY_NUMBER} END"})
        return sums.group([name for name in sums.types if name not in totals], **totals)

    def findings(self) -> list[Finding]:
        """Returns what the run says of the cells."""
        return [*self.days.findings(self._summed, self._earliest, self._until)]

    def save(self) -> None:
        """Replaces the table's days from the first that was read on, in one commit."""
        if self.days.is_ahead:
            return
        log.info("Writing cells")
        records = self.days.following(self._summed, self._identities.checksums)
        table = pa.table({DAY_NUMBER: pa.array(records, pa.int32()), RECORD: pa.array(records.values(), pa.string())})
        rows = reduce(lambda one, other: one.union(other), self._unsaved)
        self._table.replace_days(_since(rows, self.days.first).union(table), self.days.first)
