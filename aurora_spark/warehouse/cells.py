"""Keeps each day's sums from one run to the next, so that a run reads only the events of the last days.

The table holds the stage's sums, some days' running totals, each day's record, and for a log its users' first rows.
"""

from __future__ import annotations

import json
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
from aurora_spark.read import times
from aurora_spark.settings import Settings
from aurora_spark.warehouse.assignments import USER, notes_of
from aurora_spark.warehouse.cell_days import Days, SeenDay
from aurora_spark.warehouse.events import BY_UNIT, TALLIES, Grains, carried_slots, measure_slots
from aurora_spark.warehouse.identities import Identities
from aurora_spark.warehouse.users import Users

log = logging.getLogger("aurora_spark")

# Most late events come within a day, and three days cover a weekend on which a pipeline was down.
DEFAULT_LOOKBACK = 3


def _reweighted(sums: Relation, strata: pa.Table, layout: Layout, to_store: bool) -> Relation:
    """Returns sums as the table holds them, or the reverse. A stratum that has gone leaves nulls.

    The table has each stratum's id, and weights that lack the arm's share of all users.
    """
    old, new, factor = ("stratum", "stratum_id", "(1 / share)") if to_store else ("stratum_id", "stratum", "share")
    factors = dict.fromkeys([*measure_slots(layout), "weights"], factor) | {"squares": f"{factor} * {factor}"}
    scaled = {name: f"{name} * {by}" for name, by in factors.items() if name in sums.types}
    kept = (name for name in sums.types if name != old and name not in scaled)
    return sums.join(strata, [old], "left").select(*kept, new, **scaled)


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

    def start(self, of_sums: Mapping[str, Any], settings: Settings) -> None:
        """Chooses the `days` to take, for a run whose sums depend on the settings in `of_sums`."""
        self._stored, records = self._table.snapshot()
        self._zone, self._until = settings.time_zone, None if settings.until is None else times.day_of(settings.until)
        self.days = Days.chosen(records, of_sums, self._lookback, self._until)

    @property
    def first_moment(self) -> int | None:
        """The time from which events are read, or None if all are."""
        return None if self.days.first is None else times.start_of(self.days.first, self._zone)

    def _taken(self, kind: str) -> Relation | None:
        """Returns the rows that pass a test among the days that are taken, or None if no day is."""
        if self._stored is None or self.days.first is None:
            return None
        return self._stored.where(f"{DAY_NUMBER} < {self.days.first} AND {kind}")

    def with_stored_users(self, rows: Relation, names_exposure: bool) -> Relation:
        """Returns a log's assignments, from its rows in the days that are read, which have a DAY_NUMBER.

        They are the rows that first show a user in an arm, or where each row `names_exposure`, with that time.
        """
        rows = rows.select(*rows.types, n_rows="CAST(1 AS BIGINT)")
        if (stored := self._taken(f"{USER} IS NOT NULL")) is not None:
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

    def _see_days(self, overall: Relation) -> None:
        totals = {"n_events": "CAST(sum(n_rows - n_repeats) AS BIGINT)", "latest": "max(latest)"}
        for row in _dated(overall).group([DAY_NUMBER], **totals).to_arrow().to_pylist():
            self._summed[row[DAY_NUMBER]] = SeenDay.of(row["n_events"], row["latest"], self._zone)

    def with_stored_sums(self, sums: Relation, layout: Layout) -> Grains:
        """Returns the sums of all days, from those by day of the events that were read."""
        sums = self.enter_context(_since(sums, self.days.first, otherwise="outcome < 0").kept())
        fresh, strata, measures = Grains.of(sums), self._identities.strata, measure_slots(layout)
        self._see_days(fresh.overall)
        # The rows by unit are the many, so they carry no column that they can do without.
        keys, totals = ["outcome", "fold", *carried_slots(layout)], {slot: f"sum({slot})" for slot in measures}
        by_unit = fresh.by_unit.select(DAY_NUMBER, "grain", "stratum", *keys, *measures, is_total="FALSE")
        others = sums.where(f"grain <> {BY_UNIT}").select(*(name for name in sums.types if name != "latest"))
        to_total, to_store = (_reweighted(_dated(one), strata, layout, to_store=True) for one in (by_unit, others))
        self._unsaved += [to_total, to_store]

        base = self.days.last_total
        after = "NOT is_total" if base is None else f"{DAY_NUMBER} >= {base} AND is_total = ({DAY_NUMBER} = {base})"
        if (of_units := self._taken(after)) is not None and (of_all := self._taken(f"grain <> {BY_UNIT}")) is not None:
            of_units, of_all = of_units.select(*to_total.types), of_all.select(*to_store.types)
            to_total = to_total.union(of_units)
            by_unit = by_unit.union(_reweighted(of_units, strata, layout, to_store=False))
            others = self.enter_context(others.union(_reweighted(of_all, strata, layout, to_store=False)).kept())

        self._records = self.days.following(self._summed, self._identities.checksums)
        for day in (record.day for record in self._records if record.has_total):
            total = to_total.where(f"{DAY_NUMBER} <= {day}").group(["stratum_id", "grain", *keys], **totals)
            self._unsaved.append(total.select(*total.types, is_total="TRUE", **{DAY_NUMBER: str(day)}))
        return Grains.of(others)._replace(by_unit=by_unit.group(["stratum", *keys], **totals))

    def findings(self) -> list[Finding]:
        """Returns what the run says of the cells."""
        return [*self.days.findings(self._summed, self._earliest, self._until)]

    def save(self) -> None:
        """Replaces the table's days from the first that was read on, in one commit."""
        if self.days.is_ahead:
            return
        log.info("Writing cells")
        days, texts = [one.day for one in self._records], [json.dumps(one._asdict()) for one in self._records]
        records = pa.table({DAY_NUMBER: pa.array(days, pa.int32()), RECORD: pa.array(texts, pa.string())})
        rows = reduce(lambda one, other: one.union(other), self._unsaved)
        self._table.replace_days(_since(rows, self.days.first).union(records), self.days.first)
