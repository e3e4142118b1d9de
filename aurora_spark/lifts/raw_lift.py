"""Each unit's lift from its own buckets alone, with an interval that holds whatever its true lift is.

It is a jackknife over each arm's buckets of the log ratio, with Welch's degrees of freedom. It needs no model.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Sums, ratio
from aurora_spark.lifts.critical_values import welch_margin

# The jackknife needs events in this many of an arm's buckets. With two, the arms' few events often agree by chance.
LEAST_BUCKETS = 2
# A lift is outside an own interval only by more than this, since that of a fixed price has no width.
ROUNDING = 1e-3


class RawLifts(NamedTuple):
    """Units' lifts from their own buckets, with their bounds. Each array is (N,).

    A lift is NaN where the control level is not positive, and a bound is NaN where buckets are few.
    """

    raw_lift: Array
    raw_lift_lower: Array
    raw_lift_upper: Array

    def exclude(self, lifts: Array) -> Array:
        """Returns which of the units' other lifts (N,) lie outside these intervals."""
        slack = ROUNDING * (1 + np.abs(lifts))
        return np.asarray((lifts < self.raw_lift_lower - slack) | (lifts > self.raw_lift_upper + slack))


class LogLevels(NamedTuple):
    """The log of a metric, with its jackknife variance and degrees of freedom. All are NaN where those are unknown."""

    value: Array
    variance: Array
    dof: Array

    @classmethod
    def of(cls, cells: Sums) -> LogLevels:
        """Returns each arm's log levels (A, N), from (A, K, N) sums."""
        numerator, denominator = cells
        top, bottom, used = numerator.sum(axis=1), denominator.sum(axis=1), np.count_nonzero(denominator, axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            # An empty bucket changes nothing when it is left out, so it adds zero to both sums.
            moves = np.log((1 - numerator / top[:, None]) / (1 - denominator / bottom[:, None]))
            squares = np.einsum("akn,akn->an", moves, moves) - moves.sum(axis=1) ** 2 / used
            is_known = (top > 0) & (np.count_nonzero(numerator, axis=1) >= LEAST_BUCKETS) & np.isfinite(squares)
            found = np.log(top / bottom), squares.clip(min=0) * (used - 1) / used, used - 1.0
        return cls(*(np.where(is_known, values, np.nan) for values in found))


def raw_lifts(cells: Sums, confidence: float) -> RawLifts:
    """Returns the lifts of units with these (2, K, N) sums."""
    control, treated = ratio(*(values.sum(axis=1) for values in cells))
    _, variances, dof = LogLevels.of(cells)
    lift, margin = ratio(treated, control) - 1, welch_margin(variances, dof, confidence)
    with np.errstate(over="ignore"):
        return RawLifts(lift, (1 + lift) * np.exp(-margin) - 1, (1 + lift) * np.exp(margin) - 1)
