"""Keeps each day's sums from one run to the next, so that a run reads only the events of new and changed days.

The table holds the stage's sums, some days' running totals, each day's record, and for a log its users' first rows.
"""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial, reduce

import numpy as np
import pyarrow as pa

from aurora_spark.checks.enrolment import busy_days
from aurora_spark.core.records import Finding
from aurora_spark.engines.interface import Relation
from aurora_spark.input import times
from aurora_spark.packing.conversion import TIME
from aurora_spark.packing.grouping import Group
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.selecting import MappedTable, renamed
from aurora_spark.packing.user_ids import USER_HASH
from aurora_spark.warehouse.assignments import notes_of
from aurora_spark.warehouse.cells import findings
from aurora_spark.warehouse.cells.changes import changes
from aurora_spark.warehouse.cells.days import Days
from aurora_spark.warehouse.cells.identities import Identities
from aurora_spark.warehouse.cells.inputs import settings_of_sums
from aurora_spark.warehouse.cells.migration import in_grains
from aurora_spark.warehouse.cells.records import DayRecord
from aurora_spark.warehouse.cells.table import DAY_NUMBER, RECORD, STORED_USER_HASH, CellTable
from aurora_spark.warehouse.event_arrays import carried_aliases, measure_aliases
from aurora_spark.warehouse.event_tables import EventTables
from aurora_spark.warehouse.events import StageSums
from aurora_spark.warehouse.grains import AGE_FOLDS_PER_BUCKET, BY_FOLD, BY_UNIT
from aurora_spark.warehouse.outcomes import EARLIER
from aurora_spark.warehouse.precision import Precision, sample_head
from aurora_spark.warehouse.user_weights import Users

log = logging.getLogger("aurora_spark")


def _reweighted(sums: Relation, strata: pa.Table, layout: Layout, to_store: bool) -> Relation:
    """Returns a run's sums in the table's form if `to_store`, and otherwise stored sums in the run's form.

    A stratum that has gone leaves nulls. The table has each stratum's id, and weights that lack the arm's share of all
    users.
    """
    old, new, factor = ("stratum", "stratum_id", "(1 / share)") if to_store else ("stratum_id", "stratum", "share")
    factors = dict.fromkeys([*measure_aliases(layout), "weights"], factor) | {"squares": f"{factor} * {factor}"}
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


def _among(days: Sequence[int]) -> str:
    return f"coalesce({DAY_NUMBER} IN ({', '.join(map(str, days))}), FALSE)" if days else "FALSE"


def _like(stored: Relation, fresh: Relation) -> Relation:
    """Returns stored rows in the columns of fresh ones. Those that an earlier format version lacks are null."""
    lacking = {name: f"CAST(NULL AS {kind})" for name, kind in fresh.types.items() if name not in stored.types}
    return stored.select(*(name for name in fresh.types if name not in lacking), **lacking)


class CellStore(ExitStack):
    """One run's use of a table of cells. Within this context the stage calls `head` and `start`. Then it can `save`.

    The run reads at least the last `lookback` days. If it `drops_expired` days, it goes on without their sums.
    """

    days: Days
    sample_limit: int

    def __init__(self, table: CellTable, lookback: int = 0, drops_expired: bool = False) -> None:
        super().__init__()
        self._table, self._lookback, self._drops_expired = table, lookback, drops_expired
        self._unsaved: list[Relation] = []

    def head(self, events: MappedTable, also: Mapping[str, str]) -> tuple[pa.Table, Precision]:
        """Opens the table, and returns the first events and their precision, as `sample_head` does.

        The events start at the last stored day that is busy, if the precision of their times is as before.
        """
        rows, texts = self._table.snapshot()
        self._stored = None if rows is None else renamed(rows, STORED_USER_HASH, USER_HASH)
        self._stored_records = stored = sorted(map(DayRecord.of_json, texts), key=lambda record: record.day)
        if stored and stored[-1].ledger and (days := busy_days({record.day: record.n_events for record in stored})):
            head, precision = sample_head(events, also, times.start_of(days[-1], events.settings.time_zone))
            if len(head) and json.dumps(precision) == json.dumps(json.loads(stored[-1].ledger.input.reading)[0]):
                return head, precision
        return sample_head(events, also)

    def start(
        self, events: EventTables, name: str, log: Relation | None, start: int | None, reading: Sequence[object]
    ) -> None:
        """Chooses the `days` of a run that needs the events of the table with this name from `start` on.

        `reading` has the precision of their times, and then all else that the run has learnt of how to read them.
        """
        settings, stored = events.settings, self._stored_records
        self._zone, self._before_days = settings.time_zone, settings.before_days or 0
        self._needed = None if start is None else int(times.on_clock(np.array([start]), self._zone)[0]) // times.DAY
        of_sums = json.loads(json.dumps(settings_of_sums(events, name, log), default=str))
        until = math.inf if settings.until is None else times.day_of(settings.until)
        find_changes = partial(changes, events.tables[name], reading=reading)
        days = Days.chosen(stored, of_sums, find_changes, self._needed, until, self._drops_expired)
        self.days = days.with_lookback(self._lookback)

    @property
    def first_moment(self) -> int | None:
        """The time from which events are read, or None if all are."""
        return None if self.days.first is None else times.start_of(self.days.first, self._zone)

    @property
    def _is_held(self) -> str:
        """The SQL for the rows from the first day that is read on whose events are gone, so that they stay as stored.

        An earlier period's sums lie under the day of exposure, and rest on the days before it.
        """
        held, after = _among([one.day for one in self.days.held]), _among(self.days.after_gone(self._before_days))
        is_earlier = f"grain IN ({BY_UNIT}, {BY_FOLD}) AND outcome = {EARLIER}"
        return held if after == "FALSE" else f"(CASE WHEN {is_earlier} THEN {held} OR {after} ELSE {held} END)"

    def _from_table(self, kind: str, like: Relation, taken: str = "TRUE") -> Relation | None:
        """Returns the rows of a kind among those that are held, or that are `taken` among the first days."""
        if self._stored is None or not self.days.takes_any:
            return None
        is_taken = "FALSE" if self.days.first is None else f"{DAY_NUMBER} < {self.days.first} AND {taken}"
        is_held = f"{self._is_held} AND NOT coalesce(is_total, FALSE)"
        is_held = is_held if self.days.first is None else f"{DAY_NUMBER} >= {self.days.first} AND {is_held}"
        return _like(self._stored.where(f"({is_taken} OR {is_held}) AND {kind}"), like)

    def with_stored_users(self, rows: Relation, names_exposure: bool) -> Relation:
        """Returns a log's assignments, from its rows in the days that are read, which have a DAY_NUMBER.

        They are the rows that first show a user in an arm, or where each row `names_exposure`, with that time.
        """
        rows = rows.where(f"NOT {_among([record.day for record in self.days.held])}")
        rows = rows.select(*rows.types, n_rows="CAST(1 AS BIGINT)")
        if (stored := self._from_table(f"{USER_HASH} IS NOT NULL", _dated(rows))) is not None:
            rows = rows.union(stored)
        merged = {DAY_NUMBER: f"min({DAY_NUMBER})", "n_rows": "CAST(sum(n_rows) AS BIGINT)"}
        merged |= {} if names_exposure else {TIME: f"min({TIME})"}
        rows = self.enter_context(rows.group([name for name in rows.types if name not in merged], **merged).kept())
        known = [f"{USER_HASH} IS NOT NULL", f"{TIME} IS NOT NULL"]
        known += [] if self.days.until == math.inf else [f"{DAY_NUMBER} <= {self.days.until}"]
        self._unsaved.append(_dated(rows).where(" AND ".join(known)))
        return rows

    def check_users(self, users: Users, reach: int) -> None:
        """Gives up the days whose users are no longer the same, and so many days before the first new exposure."""
        self._identities = Identities(users, self._zone)
        self.days = self.days.with_users(self._identities, reach)
        self.sample_limit = self.days.sample_limit(users.sample_limit)

    def _fresh(self, sums: Relation) -> Relation:
        """Returns the sums of the days that the run does not take, and those that show a bad value."""
        is_bad = "coalesce(outcome < 0, FALSE)"
        return _since(sums, self.days.first, otherwise=is_bad).where(f"NOT {self._is_held} OR {is_bad}")

    def with_stored_sums(self, sums: StageSums, layout: Layout) -> StageSums:
        """Returns the sums of all days, from those by day of the events that were read."""
        identities, measures = self._identities, measure_aliases(layout)
        keys, totals = ["outcome", "fold", *carried_aliases(layout)], {alias: f"sum({alias})" for alias in measures}
        by_unit = sums.by_unit.select(*sums.by_unit.types, grain=f"CAST({BY_UNIT} AS INTEGER)", is_total="FALSE")
        by_unit, others = self._fresh(by_unit), self._fresh(sums.overall)
        to_total, to_store = (_reweighted(_dated(one), identities.strata, layout, True) for one in (by_unit, others))

        base = self.days.last_total
        after = "NOT is_total" if base is None else f"{DAY_NUMBER} >= {base} AND is_total = ({DAY_NUMBER} = {base})"
        of_units = self._from_table(f"grain = {BY_UNIT}", to_total, after)
        of_all = self._from_table(f"grain <> {BY_UNIT}", to_store)
        self._unsaved += [to_total, to_store]
        has_grains = all(record.has_grains for record in (*self.days.taken, *self.days.held))
        if of_units is not None and of_all is not None:
            of_all = of_all if has_grains else in_grains(of_all, measures)
            to_total = to_total.union(of_units)
            by_unit = by_unit.union(_reweighted(of_units, identities.stored_strata, layout, to_store=False))
            others = others.union(_reweighted(of_all, identities.stored_strata, layout, to_store=False))
            others = self.enter_context(others.kept())
            self._unsaved += [of_units, of_all] * (self._is_held != "FALSE")

        self._records = self.days.following(self._needed, identities, self.sample_limit)
        for day in (record.day for record in self._records if record.has_total):
            total = to_total.where(f"{DAY_NUMBER} <= {day}").group(["stratum_id", "grain", *keys], **totals)
            self._unsaved.append(total.select(*total.types, is_total="TRUE", **{DAY_NUMBER: str(day)}))
        return StageSums(by_unit.group(["stratum", *keys], **totals), others, AGE_FOLDS_PER_BUCKET if has_grains else 1)

    def findings(self) -> Iterator[tuple[Group | None, Finding]]:
        """Yields what the run says of the cells, each with its group or with None."""
        return findings.findings(self.days, self._identities)

    def of_unstored(self, what: str) -> Iterator[tuple[Group | None, Finding]]:
        """Yields the warnings about `what` the cells cannot hold, each with its group."""
        return findings.of_unstored(self.days, self._identities, what)

    def save(self) -> None:
        """Replaces the table's days from the first that was read on, in one commit."""
        if self.days.is_ahead:
            return
        log.info("Writing cells")
        days, texts = [one.day for one in self._records], [one.as_json() for one in self._records]
        records = pa.table({DAY_NUMBER: pa.array(days, pa.int32()), RECORD: pa.array(texts, pa.string())})
        rows = renamed(reduce(lambda one, other: one.union(other), self._unsaved), USER_HASH, STORED_USER_HASH)
        self._table.replace_days(_since(rows, self.days.first).union(records), self.days.first)
