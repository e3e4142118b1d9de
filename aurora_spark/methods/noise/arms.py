"""How the noise of a group's two arms is related: whether they share it, and whether one has more."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, contrast, ramp, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.problem import Problem
from aurora_spark.methods.noise.scale import Scale
from aurora_spark.methods.noise.views import arm_spreads

# A relation between the arms starts to count at the first of these standard errors, and counts in full at the second.
CLEAR_ERRORS = (3.0, 5.0)
# Pairing the arms halves the degrees of freedom, so it phases in as it cuts the variance by these shares.
PAIRING_CUTS = (0.1, 0.2)
# Rows are taken to be weighted as one arm's dispersion passes these multiples of the other's.
WEIGHTED_RATIOS = (1.5, 2.0)
# Known weights bias a small unit's y by about their design effect less one. They count as that passes these values.
UNEQUAL_WEIGHTS = (1.005, 1.02)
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


class ArmNoise(NamedTuple):
    """How the noise of each group's two arms is related. Each array is (G,), and the first two run from 0 to 1."""

    paired: Array  # how far the noise is read from the differences between a bucket's arms
    weighted: Array  # how sure it is that rows carry weights
    dispersion_ratio: Array  # the treated arm's variance for each unit of denominator, over the control's

    @classmethod
    def fit(cls, block: Block, groups: Groups, scale: Scale, problems: Sequence[Problem]) -> ArmNoise:
        """Returns the relations that an oriented block shows."""
        if block.cells is None:
            return cls(np.zeros(groups.n), np.zeros(groups.n), np.ones(groups.n))
        log_ratio, errors = _volume_dispersions(np.abs(block.arms[0 if problems[0].is_total else 1]), groups)
        # On real traffic, noise that units share can double either ratio. Only weights move both.
        of_metric = _metric_dispersions(block, groups, scale)
        agreed = np.clip(of_metric, np.minimum(log_ratio, 0), np.maximum(log_ratio, 0))
        # Weights hide an uneven split. A small arm that only seems quiet, since its cells hold few users, is no sign.
        split = -contrast(np.log(groups.sum(block.totals.denominator) + 1e-300))
        hidden = np.abs(split + agreed) - np.abs(split)
        weighted = ramp(hidden, *np.log(WEIGHTED_RATIOS)) * ramp(errors, *CLEAR_ERRORS) * scale.relative
        known = np.array([one.weights.design_effect if one.weights else np.nan for one in problems])
        weighted, is_known = np.where(np.isnan(known), weighted, 0.0), ~np.isnan(known) & scale.relative
        sure = np.where(is_known, ramp(known, *UNEQUAL_WEIGHTS), weighted)
        return cls(_pairing(block, groups), sure, np.exp(weighted * log_ratio))

    def effective(self, block: Block, groups: Groups) -> Block:
        """Returns the block with Kish's effective denominators, by which both arms are equally noisy."""
        if (self.dispersion_ratio == 1).all():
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


def _metric_dispersions(block: Block, groups: Groups, scale: Scale) -> Array:
    """Returns the log ratio of the arms' variances of the metric, for each unit of denominator."""
    squares, dof = arm_spreads(block)
    pooled = ratio(np.abs(block.arms.numerator).sum(axis=(0, 1)), block.totals.denominator.sum(axis=0), 0.0)
    own = ratio(squares, dof * pooled ** groups.each(scale.power), 0.0) * (dof > 0).all(axis=0)
    return contrast(np.log(groups.sum(own) + 1e-300))


def _volume_dispersions(volume: Array, groups: Groups) -> tuple[Array, Array]:
    """Returns the log ratio of the arms' dispersions, and its distance from zero in standard errors.

    A weight multiplies the variance of a cell's `volume` (2, K, N) over its mean, and no split does.
    """
    total, by_cell = volume.sum(axis=1), groups.sum(volume)
    expected = total[:, None] * groups.each(ratio(by_cell, by_cell.sum(axis=1, keepdims=True), 0.0))
    dispersion = ratio(((volume - expected) ** 2).sum(axis=1), total, 0.0)
    usable = (dispersion > 1e-12 * total).all(axis=0)
    logs = contrast(np.log(np.where(usable, dispersion, 1.0)))
    # Large units count most, since a small arm's few users seem less dispersed than they are.
    weights = usable * np.count_nonzero(volume, axis=1).min(axis=0) ** 2
    errors = ratio(np.abs(groups.sum(weights * logs)), np.sqrt(groups.sum((weights * logs) ** 2)), 0.0)
    return groups.mean(logs, weights).clip(-np.log(LARGEST_RATIO), np.log(LARGEST_RATIO)), errors
