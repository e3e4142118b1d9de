"""How the noise of a group's two arms is related: whether they share it, and whether one has more."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, ramp, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.noise.scale import Scale
from aurora_spark.noise.views import arm_spreads

# A relation between the arms starts to count at the first of these standard errors, and counts in full at the second.
CLEAR_ERRORS = (3.0, 5.0)
# Pairing the arms halves the degrees of freedom, so it phases in as it cuts the variance by these shares.
PAIRING_CUTS = (0.1, 0.2)
# Rows are taken to be weighted as one arm's dispersion passes these multiples of the other's. Effects give less.
WEIGHTED_RATIOS = (1.5, 2.0)
# No arm's dispersion is taken to be over this many times the other's, which is that of a 99/1 split with weights.
LARGEST_RATIO = 100.0


def contributions(block: Block) -> Array:
    """Returns each cell's signed part (A, K, N) of the noise in the aggregate. They hold no effect.

    A residual is shrunk by the root of 1 - h, where h is the cell's share of its arm. That is undone here.
    """
    (numerator, denominator), total = block.arms, block.totals.denominator[:, None]
    residuals = numerator - ratio(*block.totals, 0.0)[:, None] * denominator
    signs = np.array([-1.0, 1.0])[-len(total) :, None, None]
    return ratio(residuals, np.sqrt(total * np.maximum(total - denominator, 0)), 0.0) * signs


class Arms(NamedTuple):
    """Each array is (G,). The first two run from 0 to 1."""

    paired: Array  # how far the noise is read from the differences between a bucket's arms
    weighted: Array  # how sure it is that rows carry weights
    dispersion_ratio: Array  # the treated arm's variance for each unit of denominator, over the control's

    @classmethod
    def fit(cls, block: Block, groups: Groups, scale: Scale) -> Arms:
        """Returns the relations that an oriented block shows."""
        if block.cells is None:
            return cls(np.zeros(groups.n), np.zeros(groups.n), np.ones(groups.n))
        log_ratio, errors = _dispersions(block, groups, scale)
        # Weights hide an uneven split. A small arm that only seems quiet, since its cells hold few users, is no sign.
        split = np.subtract(*np.log(groups.sum(block.totals.denominator) + 1e-300))
        hidden = np.abs(split + log_ratio) - np.abs(split)
        weighted = ramp(hidden, *np.log(WEIGHTED_RATIOS)) * ramp(errors, *CLEAR_ERRORS) * scale.relative
        return cls(_pairing(block, groups), weighted, np.exp(weighted * log_ratio))

    def effective(self, block: Block, groups: Groups) -> Block:
        """Returns the block with Kish's effective denominators, by which both arms are equally noisy."""
        if not self.weighted.any():
            return block
        factors = groups.each(self.dispersion_ratio ** np.array([[0.5], [-0.5]]))[:, None]
        numerator, denominator = (cells * factors for cells in block.arms)
        return Block.of_arms(numerator, denominator, block.ids, block.covariates, block.groups)


def _pairing(block: Block, groups: Groups) -> Array:
    control, treated = contributions(block)
    sizes = np.sqrt(np.einsum("kn,kn->n", control, control) * np.einsum("kn,kn->n", treated, treated))
    # The control's parts are negated, and an uneven split leaves little for the arms to cancel.
    shares = ratio(block.totals.denominator, block.totals.denominator.sum(axis=0), 0.0)
    cuts = -ratio(np.einsum("kn,kn->n", control, treated), sizes, 0.0) * 2 * np.sqrt(shares.prod(axis=0))
    usable = (sizes > 0) & (block.count > 1)
    errors = ratio(groups.sum(cuts * usable), np.sqrt(groups.sum(cuts**2 * usable)), 0.0)
    return ramp(groups.mean(cuts, usable), *PAIRING_CUTS) * ramp(errors, *CLEAR_ERRORS)


def _dispersions(block: Block, groups: Groups, scale: Scale) -> tuple[Array, Array]:
    """Returns the log ratio of the arms' dispersions, and its distance from zero in standard errors."""
    squares, dof = arm_spreads(block)
    pooled = ratio(np.abs(block.arms.numerator).sum(axis=(0, 1)), block.totals.denominator.sum(axis=0), 0.0)
    usable, power = (dof > 0).all(axis=0) & (pooled > 0), groups.each(scale.power)
    # A lift that all units have moves an arm's variance too, and is no sign of weights.
    levels = groups.mean(ratio(np.abs(ratio(*block.totals, 0.0)), pooled ** (power - 1), 0.0), usable)
    own = ratio(squares, dof * pooled**power * groups.each(levels**scale.power), 0.0) * usable
    control, treated = groups.sum(own)
    log_ratio = np.log(np.where(treated > 0, ratio(treated, control, 1.0), 1.0).clip(1 / LARGEST_RATIO, LARGEST_RATIO))
    return log_ratio, ratio(np.abs(treated - control), np.sqrt(groups.sum((own[1] - own[0]) ** 2)), 0.0)
