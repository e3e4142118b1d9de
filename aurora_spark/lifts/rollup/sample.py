"""The units whose lifts are drawn. Large ones are more often among them, so that shares of volume are well known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.core.sampling import Sample, uniform

# For the whole group, this many units are taken at random, and up to as many again by volume. A share is then known
# to about a point, and in a fifth to about two.
GROUP_UNITS = 3000
# The same for each value of a segment column, within a budget of replicates for all of its values: 16 MB.
SEGMENT_UNITS, LEAST_SEGMENT_UNITS, COLUMN_REPLICATES = 2000, 100, 500_000
# Added to the run's seed, so that these samples are not parts of the method's.
SEED_OFFSET = 1 << 32


def segment_units(n_values: int, n_buckets: int) -> float:
    """How many units to take at random from each value of a column."""
    return float(np.clip(COLUMN_REPLICATES / (n_values * n_buckets), LEAST_SEGMENT_UNITS, SEGMENT_UNITS))


def inclusion(wanted: Array | float, n_units: Array | int, over_mean_size: Array) -> Array:
    """(N,) each unit's chance of being taken, from a part of `n_units`."""
    return np.minimum(wanted / n_units * (1 + over_mean_size), 1)


class Drawn(NamedTuple):
    """Sampled units. Arrays are (N,)."""

    block: Block
    inclusion: Array
    sizes: Array
    numbers: Array  # of each unit's segment
    kinds: Array  # as in `tally.kinds`
    lift: Array
    control: Array  # in the units of the metric's numerator

    def gather(self, seed: int) -> Sample:
        """Returns the units that the seed picks, in a form that merges."""
        kept = np.flatnonzero(uniform(self.block.ids, seed + SEED_OFFSET) < self.inclusion)
        arrays = self.block.ids, *self.block.arms, self.block.covariates, *self[1:]
        return Sample.of(*(values.take(kept, axis=-1) for values in arrays))

    @classmethod
    def of(cls, sample: Sample) -> Drawn:
        """Returns the merged results of `gather`, by segment and then by size, so that ids do not decide the draws."""
        _, numerator, denominator, _, _, sizes, numbers, *_ = arrays = sample.arrays()
        # Units of one size are told apart by their cells. Single precision hides the rounding by which engines differ.
        weights = np.sqrt(np.pi + np.arange(np.prod(numerator.shape[:2]))).reshape(*numerator.shape[:2], 1)
        keys = (denominator * weights).sum(axis=(0, 1)), (numerator * weights).sum(axis=(0, 1)), sizes
        order = np.lexsort((*np.array(keys, dtype=np.float32), numbers))
        ids, numerator, denominator, covariates, *rest = (values.take(order, axis=-1) for values in arrays)
        return cls(Block.of_arms(numerator, denominator, ids, covariates), *rest)

    def take(self, which: Array) -> Drawn:
        """Returns the units picked by a boolean mask."""
        return Drawn(self.block.take(which), *(values[which] for values in self[1:]))
