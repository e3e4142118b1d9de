"""The array code that sums users and events by the values of each dimension, under their labels as they are spelt."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.packing import labels
from aurora_spark.packing.keyed_sums import Bins, sums_by
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.rows import column
from aurora_spark.warehouse import grains
from aurora_spark.warehouse.event_arrays import NULL, EventArrays
from aurora_spark.warehouse.grains import METRIC, as_rows
from aurora_spark.warehouse.matching import Matches, Runs
from aurora_spark.warehouse.outcomes import NOW
from aurora_spark.warehouse.placing import Placed


class Values(NamedTuple):
    """The dimension at some `position`, with a code into its `spellings` for each row of the users, or each event."""

    position: int
    of_users: bool
    codes: Array
    spellings: list[str]
    columns: pa.Schema
    n_folds: int

    @property
    def key_codes(self) -> Array:
        """The codes under which the spellings of one value are the same."""
        return labels.recode(self.codes, self.spellings, labels.arm_key)[0]

    def rows(self, grain: int, sums: Mapping[str, Array], **constants: int) -> pa.Table:
        """Returns sums, whose `value` has codes, as rows of a grain."""
        named = {**sums, "value": pa.array(self.spellings, pa.string()).take(sums["value"])}
        return as_rows(named, self.columns, grain=grain, dimension=self.position, **constants)

    def counted(self, stratum: Array, codes: Array, n_rows: Array) -> pa.Table:
        """Returns the rows of COUNTS, by which the commonest values are chosen."""
        return self.rows(grains.COUNTS, sums_by({"stratum": stratum, "value": codes}, {"n_rows": n_rows}))

    def summed(self, matches: Matches, runs: Runs, terms: Mapping[str, Array], counts_events: bool = False) -> pa.Table:
        """Returns the sums BY_FOLD of some matches' terms. If it `counts_events`, any COUNTS follow."""
        keys = {"outcome": runs.outcome, "stratum": runs.stratum, "fold": runs.users.fold % self.n_folds}
        counts = runs.counts
        cell, examples = runs.numbered(keys.values())
        cell, n_values = cell * len(self.spellings), len(self.spellings)
        if self.of_users:
            codes = np.repeat(cell + self.codes[runs.users.row] * counts, runs.lengths)
        else:
            codes = np.repeat(cell, runs.lengths) + self.codes[matches.event]
        bins = Bins(codes, len(examples) * n_values)
        cell, value = np.divmod(bins.found, n_values)
        own = np.flatnonzero(counts[examples][cell])
        sums = {name: key[examples[cell[own]]] for name, key in keys.items()} | {"value": value[own]}
        rows = self.rows(grains.BY_FOLD, sums | {alias: bins.sum(values)[own] for alias, values in terms.items()})
        if self.of_users or not counts_events:
            return rows
        is_now = sums["outcome"] == NOW
        return pa.concat_tables(
            [rows, self.counted(sums["stratum"][is_now], sums["value"][is_now], bins.sum(None)[own][is_now])]
        )


class ValueSumming(NamedTuple):
    """Sums by the values of a `layout`'s dimensions, in so many folds."""

    layout: Layout
    n_folds: int

    def values(self, users: pa.Table, events: EventArrays | None) -> list[Values]:
        """Returns the values that these rows of the users have, and any events."""
        columns, found = grains.by_value_columns(self.layout), []
        for position, dimension in enumerate(self.layout.dimensions):
            if dimension.of_users and len(users):
                found.append(
                    Values(position, True, *labels.encode(column(users, f"d{position}")), columns, self.n_folds)
                )
            elif events is not None and not dimension.of_users:
                found.append(Values(position, False, *events.dimensions[f"d{position}"], columns, self.n_folds))
        return found

    def of_users(self, users: pa.Table, placed: Placed, metric: int) -> Iterator[pa.Table]:
        """Yields the summed weights of the `placed` users, who count in a metric's window, or with NULL in all."""
        for own in self.values(users, None):
            keys = {"stratum": placed.stratum, "fold": placed.fold % self.n_folds, "value": own.codes[placed.row]}
            yield own.rows(
                grains.OF_USERS,
                sums_by(keys, {"weights": placed.weight}),
                **({} if metric == NULL else {METRIC: metric}),
            )
            if metric == NULL:
                yield own.counted(placed.stratum, keys["value"], np.ones(len(placed.row)))
