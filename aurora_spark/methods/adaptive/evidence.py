"""What a unit's own buckets say, on a scale that all units share.

    relative scale:  y = (treated - control) / magnitude,     magnitude = Σ |numerator| / Σ denominator
    absolute scale:  y = treated - control

The magnitude pools both arms, so it does not know which arm an event fell in. Dividing by it bounds y, and unlike a
cap it cuts neither tail: where there is no effect, y has mean zero however skewed the noise.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, ratio, sum_of_others
from aurora_spark.core.problem import Problem
from aurora_spark.noise.views import view

# A metric has a sign if this share of the units never leave it. The rest are taken for refunds or faults.
ONE_SIGNED = 0.8
# A count that was multiplied and divided by a factor is whole to within this share.
ROUNDING = 1e-15


class Evidence(NamedTuple):
    """Arrays are (N,), or (K, N) with row j blind to bucket j. The variance of y is σ² × `reach`."""

    y: Array  # zero where not `known`
    known: Array  # whether the unit has data in both arms and, on the relative scale, any event
    reach: Array
    squares: Array  # over `dof`, they estimate σ²
    dof: Array
    divisor: Array  # the magnitude on the relative scale, and otherwise 1
    pooled: Array  # the metric over both arms; its magnitude on the relative scale
    denominator: Array
    treated_share: Array  # of the denominator

    def take(self, units: Array | slice) -> Evidence:
        """The evidence of these units alone."""
        return Evidence(*(values[..., units] for values in self))

    def arm_levels(self) -> tuple[Array, Array]:
        """On the relative scale, the control's and the treated arm's metric over the pooled one."""
        return 1 - self.treated_share * self.y, 1 + (1 - self.treated_share) * self.y

    def skew_allowance(self) -> Array:
        """On the relative scale, the variance of y if each arm's noise grew with its own level, over the usual one."""
        control, treated = self.arm_levels()
        return self.treated_share * control**2 + (1 - self.treated_share) * treated**2


@dataclass(frozen=True)
class Scale:
    """The metric is read as `offset` + `sign` × metric, so that on the relative scale it is rarely negative."""

    relative: bool
    sign: float = 1.0
    offset: float = 0.0
    adjusted: bool = False  # for an earlier period, so that a negative cell is no event of the other sign

    @classmethod
    def choose(cls, block: Block, problem: Problem | None = None) -> Scale:
        """Relative for a metric of one sign. A rate near 100% is read through its failures, which are rare events."""
        if block.cells is None:
            return cls(False)
        factor = 1.0 if problem is None else problem.factor
        if problem is not None and (counted := problem.as_counted):
            return cls(counted.relative, counted.sign, counted.offset, adjusted=True)
        numerator, denominator = block.cells
        above, below = ((signed > 0).any(axis=(0, 1)) for signed in (numerator, -numerator))
        allowed = (1 - ONE_SIGNED) * np.count_nonzero(above | below)
        if np.count_nonzero(below) > allowed:
            return cls(True, -1.0) if np.count_nonzero(above) <= allowed else cls(False)
        counts = numerator / factor
        events = np.rint(counts)
        is_rate = not below.any() and (events <= denominator).all() and np.allclose(counts, events, ROUNDING, 0)
        return cls(True, -1.0, factor) if is_rate and 2 * events.sum() > denominator.sum() else cls(True)

    def orient(self, block: Block) -> Block:
        """The block of the metric as it is read."""
        if self.sign > 0:
            return block
        numerator, denominator = block.arms
        return Block.of_arms(self.offset * denominator - numerator, denominator, block.ids, block.covariates)

    def evidence(self, block: Block, paired: bool, held_out: bool = False) -> Evidence:
        """From an oriented block."""
        own = view(block, held_out=held_out, paired=paired)
        total = own.numerator
        if self.relative:
            sizes = (block.arms.numerator if self.adjusted else np.abs(block.arms.numerator)).sum(axis=0)
            total = sum_of_others(sizes) if held_out else np.abs(sizes.sum(axis=0))
        pooled = ratio(total, own.denominator, 0.0)
        divisor = pooled if self.relative else np.ones_like(pooled)
        known = ~np.isnan(own.estimate) & (divisor > 0)
        y, squares = np.where(known, ratio(own.estimate, divisor), 0.0), ratio(own.squares, divisor**2, 0.0)
        share = np.where(known, own.control_reach / own.reach, 0.5)
        return Evidence(y, known, own.reach, squares, own.dof, divisor, pooled, own.denominator, share)
