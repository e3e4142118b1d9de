"""Reduces each user's rows of the assignments to one for each group, with the first arm and the first exposure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.input.times import HOUR
from aurora_spark.packing import labels
from aurora_spark.packing.profile import MAX_ARMS
from aurora_spark.packing.rows import column
from aurora_spark.packing.user_ids import USER_HASH
from aurora_spark.warehouse.arm_rules import ArmRules

# `exact_id` is the hash of the id as it is spelt, which gives the fold. A user who was in several arms `is_mixed`, and
# also `is_tied` if none came first. One with several spellings `is_respelt`. Just one row of each user `is_first`.
USERS = pa.schema(
    dict.fromkeys([USER_HASH, "exact_id", "exposed", "latest", "hour_start"], pa.int64())
    | {"arm_number": pa.int32()}
    | dict.fromkeys(["is_first", "is_mixed", "is_tied", "is_respelt"], pa.bool_())
)
# How a user's rows in one arm become one.
MERGES = {"exposed": "min", "latest": "max"}


def _starts(values: Array) -> Array:
    """Returns whether each value differs from the one before it."""
    return np.append(True, values[1:] != values[:-1])


class FirstExposures(NamedTuple):
    """The reduction, under some `rules`. The zone's hours start `offset` microseconds before those of UTC.

    The events of a log each belong to one group, so where the assignments are a log's, every row `is_first`.
    """

    rules: ArmRules
    offset: int
    is_log: bool
    dimensions: Sequence[str] = ()  # the aliases of the users' own

    @property
    def columns(self) -> pa.Schema:
        """The columns of the reduced rows: those of USERS, and each dimension's label at first exposure."""
        return pa.schema([*USERS, *((alias, pa.string()) for alias in self.dimensions)])

    def _hour_starts(self, exposed: Array, arm: Array) -> Array:
        """Returns the start of each user's hour, which the end of an arm divides."""
        starts = exposed - (exposed + self.offset) % HOUR
        for moment in (breaks[arm] for breaks in self.rules.breaks):
            starts = np.where(exposed >= moment, np.maximum(starts, moment), starts)
        return starts

    def reduced(self, table: pa.Table) -> pa.Table:
        """Returns the USERS from all the rows of some.

        The rows have USER_HASH, an `arm_number`, the columns of MERGES, the dimensions, and perhaps an `exact_id`.
        """
        rules, columns = (
            self.rules,
            {name: table[name].to_numpy() for name in table.column_names if name not in self.dimensions},
        )
        key = pd.factorize(columns[USER_HASH])[0] * len(rules.group) + rules.group[columns["arm_number"]]
        order = np.argsort(key)
        rows, firsts = {name: own[order] for name, own in columns.items()}, np.flatnonzero(_starts(key[order]))

        def least(values: Array) -> Array:
            return values if len(firsts) == len(values) else np.minimum.reduceat(values, firsts)

        # A time and a place in one number give the lowest and the highest arm among the earliest rows.
        place, hashes = rules.place[rows["arm_number"]], rows[USER_HASH][firsts]
        exposed, lowest = np.divmod(least(rows["exposed"] * MAX_ARMS + place), MAX_ARMS)
        is_tied = least(rows["exposed"] * MAX_ARMS - place) != exposed * MAX_ARMS - lowest
        arm, latest = (rows["arm_number"] - place)[firsts] + lowest, -least(-rows["latest"])
        # The users of an arm that has ended are often given another, and their events no longer count by then.
        is_mixed = (least(place) != -least(-place)) & (latest < rules.end[arm])
        ids = rows.get("exact_id", rows[USER_HASH])
        exact_id = np.where(least(ids != rows[USER_HASH]), least(ids), hashes)
        found = (hashes, exact_id, exposed, latest, self._hour_starts(exposed, arm), arm.astype(np.int32))
        flags = _starts(hashes) | self.is_log, is_mixed, is_tied, least(ids) != ~least(~ids)
        is_earliest = (
            rows["exposed"] == np.repeat(exposed, np.diff(firsts, append=len(order))) if self.dimensions else None
        )

        def first_label(alias: str) -> pa.Array:
            # Of several rows at the first exposure, the one with the greatest label counts, so any value beats none.
            codes, names = labels.encode(column(table, alias))
            in_order = np.argsort(names)
            ranks = np.where(is_earliest, np.argsort(in_order)[codes[order]], -1)  # type: ignore[arg-type]
            return pa.array(names, pa.string()).take(in_order[-least(-ranks)])

        return pa.table([*found, *flags, *map(first_label, self.dimensions)], schema=self.columns)
