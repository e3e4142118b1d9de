"""What a unit's own buckets say, on its group's scale. Every later step starts from these."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, ratio, sum_of_others
from aurora_spark.core.groups import Groups
from aurora_spark.methods.noise.scale import Scale
from aurora_spark.methods.noise.views import view


class Summaries(NamedTuple):
    """What each unit's own buckets say of its effect y, and of the noise in it.

    Arrays are (N,), or (K, N) with row j blind to bucket j. The variance of y is σ² × `inverse_size`.
    """

    y: Array  # zero where not `known`
    known: Array  # whether the unit has data in both arms and, on the relative scale, any event
    inverse_size: Array  # the sum over arms of 1 / denominator
    own_variance: Array  # σ² from the scatter of the unit's own cells, or zero
    dof: Array
    divisor: Array  # `pooled` on the relative scale, and otherwise 1
    pooled: Array  # the metric over both arms; its magnitude on the relative scale
    denominator: Array
    largest_cell: Array  # its share of the denominator over all buckets
    treated_share: Array  # of the denominator
    control_squares: Array  # the control's share of the scatter
    least_dof: Array  # of either arm

    @classmethod
    def of(cls, block: Block, groups: Groups, scale: Scale, paired: Array, held_out: bool = False) -> Summaries:
        """Returns the summaries of an oriented block. `paired` (G,) is as in `ArmNoise`."""
        own, relative = view(block, held_out=held_out, paired=groups.each(paired)), groups.each(scale.relative)
        total, numerator = own.numerator, block.arms.numerator
        if (numerator < 0).any() and scale.relative.any():
            gross = np.where(groups.each(scale.adjusted), numerator, np.abs(numerator)).sum(axis=0)
            total = np.where(relative, np.abs(sum_of_others(gross) if held_out else gross.sum(axis=0)), total)
        pooled = ratio(total, own.denominator, 0.0)
        divisor = np.where(relative, pooled, 1.0)
        known = ~np.isnan(own.estimate) & (divisor > 0)
        y, variance = np.where(known, ratio(own.estimate, divisor), 0.0), ratio(own.squares, own.dof * divisor**2, 0.0)
        inverse_size = np.where(known, own.inverse_size, 1.0)
        share = np.where(known, own.control_inverse_size / own.inverse_size, 0.5)
        return cls(
            y,
            known,
            inverse_size,
            variance,
            own.dof * (divisor > 0),
            divisor,
            pooled,
            own.denominator,
            ratio(block.arms.denominator.max(axis=(0, 1)), block.totals.denominator.sum(axis=0), 0.0),
            share,
            own.control_squares,
            own.least_dof,
        )

    def arm_levels(self) -> tuple[Array, Array]:
        """Returns the control's and the treated arm's metric over the pooled one, on the relative scale."""
        return 1 - self.treated_share * self.y, 1 + (1 - self.treated_share) * self.y


class BlindVariance(NamedTuple):
    """σ² from the plain squares of a unit's residuals, to which an event adds the same whichever arm it fell in.

    Weights that rest on it are unrelated to the error in y, even under a 99/1 split. Each array is (N,).
    """

    variance: Array
    dof: Array  # by Satterthwaite's rule: cells of unequal size give fewer

    @classmethod
    def of(cls, block: Block, own: Summaries, paired: Array) -> BlindVariance:
        """Returns the blind variance of an oriented block's units.

        Where the arms are `paired`, only their differences are noise in y.
        """
        (numerator, denominator), total = block.arms, block.totals.denominator
        residuals = numerator - ratio(*block.totals, 0.0)[:, None] * denominator
        squared = denominator * denominator
        second, third = ratio(squared.sum(axis=1), total, 0.0), ratio((squared * denominator).sum(axis=1), total, 0.0)
        expected = np.maximum(total - second, 0).sum(axis=0) * (own.own_variance > 0)
        variance = ratio(np.einsum("akn,akn->n", residuals, residuals), expected * own.divisor**2, 0.0)
        dof = ratio(expected**2, (second * total - 2 * third + second**2).sum(axis=0), np.inf)
        dof = np.minimum(np.maximum(np.where(expected > 0, dof, own.dof), 1), own.dof)
        return cls(variance + paired * (own.own_variance - variance), dof + paired * (own.dof - dof))
