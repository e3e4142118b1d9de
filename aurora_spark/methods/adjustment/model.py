"""The adjustment for an earlier period, as it is applied to a block.

A cell's pre-period residual is how far its users lay from the unit's level before the experiment. Users were dealt to
arms by chance, so these residuals average zero in both arms, and removing any multiple of them leaves the effect as it
is (Deng et al., 2013).

    adjusted numerator = numerator - denominator × (slope(sizes) × pre-period residual + the cell's common part)

For a metric of one sign, the residuals are relative to the unit's level in their period, so that all units share the
slopes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, Sums, contrast, ratio
from aurora_spark.core.problem import AsCounted
from aurora_spark.core.records import Term

# Sizes count up to this many standard deviations from the usual, so that no slope is extrapolated far.
FURTHEST_SIZE = 2.5
SIZES = ("cell", "events", "growth")
# These names are stored in `models`, where "habit" stands for the pre-period residual.
SLOPE_TERMS = ("habit", *(f"habit*{size}" for size in SIZES), "habit*cell^2", "habit*events^2", "habit*cell*events")


def oriented(sums: Sums, scale: AsCounted) -> Sums:
    """The cells of the metric as the scale reads it."""
    return sums if scale.sign > 0 else Sums(scale.offset * sums.denominator - sums.numerator, sums.denominator)


def magnitude(sums: Sums) -> Array:
    """(N,) each unit's usual size of the metric, over all of its cells."""
    return ratio(np.abs(sums.numerator).sum(axis=(0, 1)), sums.denominator.sum(axis=(0, 1)), 0.0)


class PreResiduals(NamedTuple):
    """The pre-period residuals of oriented cells, and the sizes on which their slopes depend.

    Nothing here depends on which arm an event fell in, apart from `residual`, which is linear.
    """

    residual: Array  # (2, K, N), zero where not `known`
    known: Array  # (2, K, N) whether the cell has a denominator in both periods, and the unit had any event before
    sizes: Array  # (3, 2, K, N) logs of the cell's earlier denominator, its expected events, and the unit's growth

    @classmethod
    def of(cls, now: Sums, before: Sums, relative: bool) -> PreResiduals:
        top, bottom = (values.sum(axis=(0, 1)) for values in before)
        usual = magnitude(before)
        known = (before.denominator > 0) & (now.denominator > 0) & (usual > 0)
        gap = ratio(before.numerator, before.denominator, 0.0) - ratio(top, bottom, 0.0)
        growth = ratio(now.denominator.sum(axis=(0, 1)), bottom, 1.0)
        sizes = [
            np.log(np.where(known, size, 1.0)) for size in (before.denominator, before.denominator * usual, growth)
        ]
        return cls(np.where(known, ratio(gap, usual, 0.0) if relative else gap, 0.0), known, np.array(sizes))


@dataclass(frozen=True, eq=False)
class SlopeBasis:
    """The functions of a cell's sizes, in the order of SLOPE_TERMS, of which its slope is a weighted sum."""

    centres: Array
    spreads: Array

    @classmethod
    def learn(cls, pre: PreResiduals) -> SlopeBasis:
        seen = pre.sizes[:, pre.known]
        # A size that hardly varies is not blown up into a feature.
        return cls(seen.mean(axis=1), np.maximum(seen.std(axis=1), 0.1))

    def of(self, pre: PreResiduals) -> list[Array]:
        """Returns the values (2, K, N) of each function of the basis."""
        cell, events, growth = (
            np.clip((size - centre) / spread, -FURTHEST_SIZE, FURTHEST_SIZE)
            for size, centre, spread in zip(pre.sizes, self.centres, self.spreads, strict=True)
        )
        return [np.ones_like(cell), cell, events, growth, cell**2 - 1, events**2 - 1, cell * events]


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The fitted adjustment for an earlier period.

    `common` (2, K) is what each cell is predicted to bring to every unit, beyond the unit's own pre-period residuals.
    """

    as_counted: AsCounted
    basis: SlopeBasis
    coefficients: Array
    common: Array

    def apply(self, block: Block) -> Block:
        """The block without the noise that its earlier period predicts."""
        assert block.before is not None
        scale = self.as_counted
        now = oriented(block.arms, scale)
        pre = PreResiduals.of(now, oriented(block.before, scale), scale.relative)
        slope = sum(c * values for c, values in zip(self.coefficients, self.basis.of(pre), strict=True))
        predicted = np.maximum(slope, 0) * pre.residual + self.common[..., None]
        # The unit's level over both arms stays as it is.
        predicted -= ratio((now.denominator * predicted).sum(axis=(0, 1)), now.denominator.sum(axis=(0, 1)), 0.0)
        # A unit whose cells agree within each arm, as with a fixed price, has no noise to remove.
        predicted *= _varies(now) * (magnitude(now) if scale.relative else 1.0)
        cells = Sums(block.arms.numerator - scale.sign * now.denominator * predicted, now.denominator)
        return replace(block, z=contrast(ratio(*cells)), cells=cells, before=None)

    def terms(self) -> Iterator[Term]:
        """Yields the adjustment's rows of the `models` table."""
        yield Term("before", "scale", setting="relative" if self.as_counted.relative else "absolute")
        yield from (Term("before", name, float(c)) for name, c in zip(SLOPE_TERMS, self.coefficients, strict=True))
        yield Term("before", "common_sd", float(self.common.std()))


def _varies(now: Sums) -> Array:
    values, seen = ratio(*now), now.denominator > 0
    highest, lowest = values.max(axis=1, where=seen, initial=-np.inf), values.min(axis=1, where=seen, initial=np.inf)
    # With one cell in each arm, nothing shows that a unit is steady.
    return (highest - lowest > 1e-12 * np.abs(highest)).any(axis=0) | (seen.sum(axis=1) < 2).all(axis=0)
