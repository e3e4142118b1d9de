"""Has an engine sum the events for every group in one scan, and brings the sums over all units to the driver."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array, cached
from aurora_spark.core.passes import merge_into
from aurora_spark.engines.interface import Relation, Schema
from aurora_spark.errors import DataError
from aurora_spark.packing.layout import SUSPECT, Layout
from aurora_spark.packing.row_stats import RowStats
from aurora_spark.warehouse.assignments import is_missing, without_notes
from aurora_spark.warehouse.event_arrays import MASK_BITS, NULL, carried_aliases, filled, measure_aliases
from aurora_spark.warehouse.event_tables import stacked
from aurora_spark.warehouse.grains import (
    AGE_FOLDS_PER_BUCKET,
    BY_AGE,
    BY_DAY,
    BY_FOLD,
    BY_TABLE,
    COUNTS,
    METRIC,
    OF_USERS,
    SAMPLE,
    TALLIES,
    FoldCounts,
)
from aurora_spark.warehouse.outcomes import LEFT_OUT, NOW, OUTCOMES, UNASSIGNED
from aurora_spark.warehouse.summing import EventSumming
from aurora_spark.warehouse.user_weights import Users


class StageSums(NamedTuple):
    """The sums BY_UNIT, those of all the other grains, and any by the values of dimensions.

    Sums by age that an earlier release stored are coarser.
    """

    by_unit: Relation
    overall: Relation
    age_folds_per_bucket: int = AGE_FOLDS_PER_BUCKET
    by_value: Relation | None = None

    @classmethod
    def together(cls, parts: Sequence[StageSums], layout: Layout) -> StageSums:
        """Returns the sums of several summings, of which each may lack some measures. The last has any by value."""
        if len(parts) == 1:
            return parts[0]
        by_unit, overall = stacked([one.by_unit for one in parts]), stacked([one.overall for one in parts])
        measures = {alias: f"coalesce({alias}, 0e0)" for alias in measure_aliases(layout)}
        by_unit = by_unit.select(*(name for name in by_unit.types if name not in measures), **measures)
        return cls(by_unit, overall, min(one.age_folds_per_bucket for one in parts), parts[-1].by_value)


def with_numbers(log: Relation, layout: Layout, users: Users) -> Relation:
    """Returns a log's rows with the numbers of their groups and arms in place of those columns."""
    by, labels = layout.group_aliases, users.assignments.labels
    kept, rows = [name for name in log.types if name not in (*by, "arm")], log
    if "arm" in log.types:
        rows, kept = rows.join(labels.drop_columns("group_number"), [*by, "arm"], "left"), [*kept, "arm_number"]
    if not by:
        return rows.select(*kept)
    rows = rows.join(labels.group_by([*by, "group_number"]).aggregate([]), by, "left")
    return rows.select(*kept, "group_number", lacks_group=" OR ".join(is_missing(alias, log) for alias in by))


@contextmanager
def summed(events: Relation, users: Users, summing: EventSumming) -> Iterator[StageSums]:
    """Gives the sums of events with the layout's aliases, hashed users and float measures."""
    with events.summed(users.rows, summing) as (by_unit, overall, by_value):
        yield StageSums(by_unit, overall, by_value=by_value if summing.layout.dimensions else None)


def _for_driver(n_folds: FoldCounts, rows: pa.Table) -> pa.Table:
    """Returns sums over all units without the keys that only the cells need. Theirs BY_FOLD also give those BY_DAY."""
    grain = rows["grain"].to_numpy()
    own = np.flatnonzero((grain != SAMPLE) | (filled(rows, "outcome", NOW) != UNASSIGNED))
    again = np.flatnonzero((grain == BY_FOLD) & rows["day_number"].is_valid().to_numpy())
    rows, grain = rows.take(np.append(own, again)), np.append(grain[own], np.full(len(again), BY_DAY, grain.dtype))
    folds = np.select([grain == BY_DAY, grain == BY_AGE], [n_folds.by_day, n_folds.by_age], n_folds.whole)
    changed = {
        "grain": pa.array(grain),
        "fold": pa.array((filled(rows, "fold", 0) % folds).astype(np.int32)),
        "day_number": pc.if_else(pa.array(np.isin(grain, (COUNTS, BY_DAY, BY_TABLE))), rows["day_number"], None),
        "age": pc.if_else(pa.array(grain == BY_FOLD), None, rows["age"]),
    }
    return pa.table({name: changed.get(name, rows[name]) for name in rows.column_names})


def _row_stats(counts: pa.Table, layout: Layout, row_stats: RowStats) -> RowStats:
    """Adds the events' counts to those of a reader's notes. Raises a DataError for a bad value."""
    outcome, suspect = counts["outcome"].to_numpy(), filled(counts, SUSPECT, -1)
    if (outcome < 0).any():
        raise DataError(
            f"The column {layout.measures[-1 - outcome[outcome < 0].max()].name!r} has an infinite value, or a "
            "negative one in a denominator. Correct or remove such rows."
        )
    # An event that counts for several groups is one row. So is one that lacks a key.
    n_events = counts["n_rows"].to_numpy() - counts["n_repeats"].to_numpy()
    for number, total in enumerate(np.bincount(outcome, n_events, len(OUTCOMES)).astype(int).tolist()):
        merge_into(row_stats.counts, (OUTCOMES[number] if number in LEFT_OUT else "rows", None), total)
    for number in np.unique(suspect[(suspect >= 0) & (outcome == NOW)]).tolist():
        row_stats.suspects[number] = int(n_events[suspect == number].sum())
    return row_stats


@dataclass(frozen=True, eq=False)
class EventSums:
    """The sums, and what the driver knows of them. The `layout` has a measure for each of their columns."""

    relations: StageSums
    layout: Layout
    users: Users
    n_folds: FoldCounts
    collected: pa.Table
    row_stats: RowStats
    n_rows: Array  # (outcomes, strata) the events of the users who have a stratum
    moments: Array  # (3, strata) the sums of 1, the weight and its square, over the events that count now
    whole: frozenset[int]  # the measures that are whole in every event

    @classmethod
    def of(cls, sums: StageSums, layout: Layout, users: Users) -> EventSums:
        """Returns the sums with their tallies. Raises a DataError for a bad value."""
        n_folds, row_stats, n_strata = (
            FoldCounts.of(users, layout, sums.age_folds_per_bucket),
            RowStats.empty(),
            len(users.strata),
        )
        merges = dict.fromkeys([*TALLIES, *measure_aliases(layout)], "sum")
        collected = without_notes(sums.overall.totals(partial(_for_driver, n_folds), merges), row_stats)
        row_stats = _row_stats(counts := _of_grain(collected, COUNTS), layout, row_stats)
        counts = counts.filter(counts["stratum"].is_valid())
        outcome, stratum, fractions, n_rows, weights, squares = (
            counts[name].to_numpy() for name in ("outcome", "stratum", "fractions", "n_rows", "weights", "squares")
        )
        by_outcome, is_now = np.zeros((len(OUTCOMES), n_strata)), outcome == NOW
        np.add.at(by_outcome, (outcome, stratum), n_rows)
        moments = np.array([np.bincount(stratum, one * is_now, n_strata) for one in (n_rows, weights, squares)])
        mask = int(np.bitwise_or.reduce(fractions[is_now]))
        # A column that a user-level metric makes of a measure is as whole as that, but for a few capped users.
        sources = map(layout.measures.index, layout.measures)
        whole = frozenset(i for i, source in enumerate(sources) if source < MASK_BITS and not mask >> source & 1)
        return cls(sums, layout, users, n_folds, collected, row_stats, by_outcome, moments, whole)

    def of_grain(self, grain: int) -> pa.Table:
        """Returns the driver's sums of one grain."""
        return _of_grain(self.collected, grain)

    @cached
    def by_day(self) -> pa.Table:
        """The COUNTS of the events that have a time."""
        counts = self.of_grain(COUNTS)
        return counts.filter(counts["day_number"].is_valid())

    def of_metric(self, grain: int, metric: int) -> pa.Table:
        """Returns the sums of a grain that are about the metric at this position, or with NULL about none."""
        rows = self.of_grain(grain)
        return rows.filter(filled(rows, METRIC, NULL) == metric) if METRIC in rows.column_names else rows

    def weights_in(self, metric: int) -> Array:
        """Returns the sums (strata, F) of the users' weights: of those who count in a window, or with NULL of all."""
        rows, weights = self.of_metric(OF_USERS, metric), np.zeros((len(self.users.strata), self.n_folds.whole))
        weights[rows["stratum"].to_numpy(), rows["fold"].to_numpy()] = rows["weights"].to_numpy()
        return weights

    @cached
    def weights(self) -> Array:
        """The sums (strata, F) of the users' weights."""
        return self.weights_in(NULL)

    def cells(self, outcome: int) -> Relation:
        """Returns one period's sums under the layout's aliases. A set of cohorts has K bucket labels of its own."""
        values, strata = [*carried_aliases(self.layout), *measure_aliases(self.layout)], self.users.strata
        schema = Schema(values, strata.schema)
        return self.relations.by_unit.mapped(partial(_as_cells, outcome, values, strata), schema)


def _as_cells(outcome: int, values: list[str], strata: pa.Table, rows: pa.Table) -> pa.Table:
    rows = rows.filter(pc.and_(pc.equal(rows["outcome"], outcome), rows["stratum"].is_valid()))
    keys = strata.take(rows["stratum"])
    columns = {name: keys[name] for name in keys.column_names} | {"bucket": pc.add(keys["bucket"], rows["fold"])}
    return pa.table({name: rows[name] for name in values} | columns)


def _of_grain(rows: pa.Table, grain: int) -> pa.Table:
    return rows.filter(pc.equal(rows["grain"], grain))
