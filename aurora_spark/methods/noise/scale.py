"""The scale on which a group's units are compared.

    relative scale:  y = (treated - control) / pooled,     pooled = Σ |numerator| / Σ denominator
    absolute scale:  y = treated - control

The pooled metric does not know which arm an event fell in. Dividing by it bounds y, and unlike a cap it cuts neither
tail: where there is no effect, y has mean zero however skewed the noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.problem import Problem

# A metric has a sign, or is a rate, if this share of the units agree. The rest are taken for refunds or faults.
MOST_UNITS = 0.8
# The relative scale needs this many units with events in which to see the noise.
LEAST_WITH_EVENTS = 5
# A count that was multiplied and divided by a factor is whole to within this share.
ROUNDING = 1e-15
# Two sums of the same weights agree to within this share.
SUM_ROUNDING = 1e-12
# Where more than about this share of the cells have no events, the metric is a sum of events, and not a price.
EMPTY_CELLS = 0.02


class Scale(NamedTuple):
    """Each array is (G,). The metric is read as `offset` + `sign` × metric, which is rarely negative if `relative`."""

    relative: Array
    sign: Array
    offset: Array
    empty_share: Array  # of the cells of the units that have any event
    adjusted: Array  # for an earlier period, so that a negative cell is no event of the other sign

    @classmethod
    def choose(cls, block: Block, groups: Groups, problems: Sequence[Problem]) -> Scale:
        """Returns the relative scale for a metric of one sign. A rate over one half is read through its failures."""
        numerator, denominator = block.arms
        above, below = (groups.sum((signed > 0).any(axis=(0, 1))) for signed in (numerator, -numerator))
        allowed = (1 - MOST_UNITS) * groups.sum(numerator.any(axis=(0, 1)))
        negative = (above <= allowed) & (below > allowed)
        relative = (negative | (below <= allowed)) & (block.cells is not None)

        factor = problems[0].factor
        successes, trials = (groups.sum(total.sum(axis=0)) for total in block.totals)
        by_failures = relative & ~negative & (2 * successes / factor > trials)
        if by_failures.any():
            counts = numerator / factor
            whole = np.rint(counts)
            is_rate = ((whole <= denominator) & (np.abs(counts - whole) <= ROUNDING * whole)).all(axis=(0, 1))
            # Weights hide that the counts are whole.
            if (were_whole := np.array([bool(one.weights and one.weights.counts_events) for one in problems])).any():
                is_rate |= groups.each(were_whole) & (counts <= denominator * (1 + SUM_ROUNDING)).all(axis=(0, 1))
            by_failures &= groups.sum(is_rate) >= MOST_UNITS * groups.sizes
        sign, unknown = np.where(relative & (negative | by_failures), -1.0, 1.0), np.zeros(groups.n)
        scale = cls(relative, sign, factor * by_failures, unknown, unknown > 0)

        events = scale.orient(block, groups).arms.numerator != 0
        has_events = events.any(axis=(0, 1))
        empty, cells = (
            groups.sum(one.sum(axis=(0, 1)) * has_events) for one in (~events & (denominator > 0), denominator > 0)
        )
        scale = scale._replace(empty_share=ratio(empty, cells, 0.0))
        for group, problem in enumerate(problems):
            if problem.as_counted is not None:
                for values, known in zip(scale, (*problem.as_counted, True), strict=True):
                    values[group] = known
        scale.relative[:] &= groups.sum(has_events) >= LEAST_WITH_EVENTS
        return scale._replace(sign=np.where(scale.relative, scale.sign, 1.0), offset=scale.offset * scale.relative)

    @property
    def power(self) -> Array:
        """A cell's variance follows this power of its level: 1 for sums of events, and 2 for prices."""
        return 1 + 1 / (1 + (self.empty_share / EMPTY_CELLS) ** 4)

    def orient(self, block: Block, groups: Groups) -> Block:
        """Returns the block of the metric as it is read."""
        if (self.sign > 0).all():
            return block
        numerator, denominator = block.arms
        trials = groups.each(self.offset) * denominator
        numerator = trials + groups.each(self.sign) * numerator
        numerator[np.abs(numerator) < SUM_ROUNDING * trials] = 0
        return Block.of_arms(numerator, denominator, block.ids, block.covariates, block.groups)
