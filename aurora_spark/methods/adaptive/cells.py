"""Each cell's part in the noise of a unit's evidence. Cells are independent of each other; units are not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.methods.adaptive.evidence import Evidence

# Pairing the arms halves the degrees of freedom, so it must cut the variance by this share, and by this many
# standard errors more.
PAIRING_CUT, PAIRING_ERRORS = 0.15, 3


def residuals(block: Block) -> Array:
    """(A, K, N) numerators less what the unit's rate in that arm predicts. They hold no effect."""
    numerator, denominator = block.arms
    return numerator - ratio(*block.totals, 0.0)[:, None] * denominator


def contributions(block: Block, divisor: Array) -> Array:
    """(A, K, N) signed parts of the noise in y, whose squares sum to an unbiased estimate of its variance.

    A residual is shrunk by the root of 1 - h, where h is the cell's share of its arm. That is undone here.
    """
    total = block.totals.denominator[:, None]
    others = np.maximum(total - block.arms.denominator, 0)
    signs = np.array([-1.0, 1.0])[-len(total) :, None, None]
    return signs * ratio(residuals(block), np.sqrt(total * others) * divisor, 0.0)


def arms_share_noise(block: Block) -> bool:
    """Whether the two arms of a bucket move together, by each unit's correlation between them."""
    if block.cells is None:
        return False
    control, treated = contributions(block, np.ones(1))
    sizes = np.sqrt((control**2).sum(axis=0) * (treated**2).sum(axis=0))
    usable = (sizes > 0) & (block.count > 1)
    # The control's parts are negated, and an uneven split leaves little for the arms to cancel.
    shares = block.totals.denominator / block.totals.denominator.sum(axis=0)
    cut = (-ratio((control * treated).sum(axis=0), sizes) * 2 * np.sqrt(shares.prod(axis=0)))[usable]
    return len(cut) > 1 and bool(cut.mean() - PAIRING_ERRORS * cut.std() / len(cut) ** 0.5 > PAIRING_CUT)


class BlindScatter(NamedTuple):
    """A unit's scatter when a part t of its y is counted as noise: squares = `within` + 2 `cross` t + `between` t².

    These are plain squares of numerators, so an event adds the same whichever arm it fell in. Weights built on them
    are therefore unrelated to the error in y, even under a 99/1 split. Arrays are (N,).
    """

    within: Array
    cross: Array
    between: Array
    expected_within: Array  # per unit of σ²
    dof: Array  # of `within`, by Satterthwaite's rule: cells of unequal size give fewer
    reach: Array

    @classmethod
    def of(cls, block: Block, evidence: Evidence, paired: bool) -> BlindScatter:
        """Where the arms share noise, only the scatter of their differences is noise in y, so that stands in."""
        if paired:
            return cls(evidence.squares, 0 * evidence.y, 1 / evidence.reach, evidence.dof, evidence.dof, evidence.reach)
        denominator, total = block.arms.denominator, block.totals.denominator
        # How far each arm lies from the pooled rate for each unit of y.
        offsets = np.array([-total[1], total[0]]) / evidence.denominator if len(total) == 2 else np.ones_like(total)
        own, lever = ratio(residuals(block), evidence.divisor, 0.0), denominator * offsets[:, None]
        second, third = ((denominator**power).sum(axis=1) for power in (2, 3))
        expected = np.maximum(total - second / total, 0).sum(axis=0) * (evidence.dof > 0)
        half_variance = (second - 2 * third / total + (second / total) ** 2).sum(axis=0)
        return cls(
            within=np.einsum("akn,akn->n", own, own) * (evidence.squares > 0),
            cross=np.einsum("akn,akn->n", own, lever),
            between=np.einsum("akn,akn->n", lever, lever),
            expected_within=expected,
            dof=np.minimum(np.maximum(ratio(expected**2, half_variance, 0.0), 1), evidence.dof),
            reach=evidence.reach,
        )

    def variance(self, residual: Array, noise_share: Array | float) -> Array:
        """σ², taking `noise_share` of the `residual` of y as noise and the rest as the unit's effect."""
        t = noise_share * residual
        squares = np.maximum(self.within + (2 * self.cross + self.between * t) * t, 0)
        return ratio(squares, self.expected_within + noise_share * self.between * self.reach, 0.0)
