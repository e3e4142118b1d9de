"""Looks up the stratum, the weight and the fold of each row of the users."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.core.folds import fold_of
from aurora_spark.packing.user_ids import USER_HASH
from aurora_spark.warehouse.arm_rules import NO_ARM_NUMBER

# The columns of the users that their events need.
PLACED_BY = (USER_HASH, "exact_id", "arm_number", "exposed", "is_first", "is_tied")
# The stratum of a user who is left out.
NO_STRATUM = -1


class Placed(NamedTuple):
    """Rows of the users, each in one group. Every array is (U,)."""

    row: Array  # its position in the table that was placed, or -1
    user_hash: Array
    arm: Array
    exposed: Array
    is_first: Array
    fold: Array
    exposed_day: Array
    stratum: Array  # in the first phase
    weight: Array
    phase_step: Array  # from the stratum of one phase to that of the next

    @classmethod
    def unassigned(cls, hashes: Array) -> Placed:
        """Returns rows for users who are in no group."""
        zeros = np.zeros(len(hashes), np.int64)
        own = zeros - 1, hashes, zeros + NO_ARM_NUMBER, zeros, zeros == 0
        return cls(*own, zeros, zeros, zeros + NO_STRATUM, 0.0 * zeros, zeros)

    def take(self, rows: Array | slice) -> Placed:
        """Returns some of the rows."""
        return Placed(*(values[rows] for values in self))


class Placing(NamedTuple):
    """What the users of each arm and hour have in common. All but `hours` are in the order of the `keys`."""

    hours: Array  # the different starts, in order
    keys: Array
    exposed_day: Array
    stratum: Array
    weight: Array
    phase_step: Array

    @classmethod
    def of(cls, arm: Array, hour_start: Array, *columns: Array) -> Placing:
        """Returns the placing from a row for each arm and hour that has users, with the last four fields."""
        hours, rank = np.unique(hour_start, return_inverse=True)
        order = np.argsort(keys := arm * len(hours) + rank)
        return cls(hours, keys[order], *(values[order] for values in columns))

    def placed(self, users: pa.Table, n_buckets: int) -> Placed:
        """Returns the places of rows with the columns PLACED_BY."""
        hashes, exact_id, arm, exposed, is_first, is_tied = (users[name].to_numpy() for name in PLACED_BY)
        key = arm.astype(np.int64) * len(self.hours) + np.searchsorted(self.hours, exposed, "right")
        # A user's own hour is the arm's last that starts by the exposure.
        row = np.searchsorted(self.keys, key) - 1
        day, stratum, weight, step = (values[row] for values in self[2:])
        stratum[is_tied] = NO_STRATUM
        own = np.arange(len(users)), hashes, arm, exposed, is_first
        return Placed(*own, fold_of(exact_id, n_buckets), day, stratum, weight, step)
