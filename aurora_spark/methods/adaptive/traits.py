"""What describes a unit without knowing which arm its events fell in: its size and its level.

The noise and the prior may depend on these without biasing the effect.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.methods.adaptive.evidence import Evidence
from aurora_spark.methods.adaptive.levels import Level, LevelModel, fit_levels

# Trends are followed between these quantiles of a trait and held level beyond, where few units could check them.
TRUSTED = (0.002, 0.998)
# Sizes that differ by less than this on the log scale are about equal, and are not stretched apart.
LEAST_SIZE_WIDTH = 0.5
# The prior follows the level up to this far from the median on the log scale: a factor of about 50.
LEVEL_RANGE = 4.0


class Traits(NamedTuple):
    """Arrays of order one that broadcast together, but for `true_level`. `covariates` is (C, N)."""

    size: Array  # the standardised log of the denominator
    seen_level: Array  # from the pooled metric as it was seen, which is what the noise follows
    level: Array  # from the best guess of the true level, which is what the effect follows
    covariates: Array
    true_level: Level  # exactly 1 on the absolute scale

    @property
    def bounded_size(self) -> Array:
        """In (-1, 1), so that what large units show is not carried far down the long tail."""
        return np.tanh(self.size / 2)


class Axis(NamedTuple):
    """Centres and scales a trait, within the range that the sample covers."""

    centre: float
    width: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Array, width: float) -> Axis:
        low, centre, high = np.quantile(values, [TRUSTED[0], 0.5, TRUSTED[1]]).tolist()
        return cls(centre, width, low, high)

    def __call__(self, values: Array) -> Array:
        return (values.clip(self.low, self.high) - self.centre) / self.width


def safe_log(values: Array) -> Array:
    """The log, with zero taken as a tiny number that an Axis then clips."""
    return np.log(np.maximum(values, 1e-300))


@dataclass(frozen=True, eq=False)
class TraitModel:
    """`levels` is None on the absolute scale. `level` is None for ready-made replicates, which have none."""

    size: Axis
    level: Axis | None
    levels: LevelModel | None

    def describe(self, block: Block, evidence: Evidence) -> Traits:
        """Denominators are fixed before any outcome, so held-out evidence may know the unit's whole size."""
        size = self.size(safe_log(block.totals.denominator.sum(axis=0)))
        seen, zero = self.seen_level(evidence), np.zeros_like(evidence.y)
        if self.level is None or self.levels is None:
            return Traits(size, seen, seen, block.covariates, Level(zero, zero, zero))
        true_level = self.levels.posterior(evidence, size)
        level = (np.log(true_level.mean) - self.level.centre).clip(-LEVEL_RANGE, LEVEL_RANGE)
        return Traits(size, seen, level, block.covariates, true_level)

    def seen_level(self, evidence: Evidence) -> Array:
        """The pooled metric about its median: as a log on the relative scale, and otherwise as an arcsinh."""
        if self.level is None:
            return np.zeros_like(evidence.y)
        if self.levels is None:
            return np.arcsinh(self.level(evidence.pooled)) * (evidence.denominator > 0)
        return self.level(safe_log(evidence.pooled))


def fit_traits(block: Block, evidence: Evidence, relative: bool, has_empty: bool | None = None) -> TraitModel:
    """From an oriented sample. `has_empty` is as for `fit_levels`."""
    log_size = safe_log(evidence.denominator)
    size = Axis.of(log_size, max(float(log_size.std()), LEAST_SIZE_WIDTH))
    if relative:
        level = Axis.of(safe_log(evidence.pooled[evidence.known]), 1.0)
        return TraitModel(size, level, fit_levels(block, evidence, size(log_size), has_empty))
    width = float(np.subtract(*np.quantile(evidence.pooled, [0.75, 0.25])))
    has_level = block.cells is not None and width > 1e-9 * np.abs(evidence.pooled).mean()
    return TraitModel(size, Axis.of(evidence.pooled, width) if has_level else None, None)
