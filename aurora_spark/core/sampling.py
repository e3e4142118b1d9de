"""Seeded samples of units that do not depend on partitioning or row order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.core.groups import Groups


def uniform(ids: Array, seed: int) -> Array:
    """(N,) a number in [0, 1) for each unit id, by the SplitMix64 finaliser."""
    x = ids.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((x ^ (x >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


def in_sample(block: Block, rates: Array, seed: int) -> Array:
    """Returns which units (N,) the seed picks, where `rates` (G,) gives each group's share."""
    return uniform(block.ids, seed) < Groups.of(block, len(rates)).each(rates)


@dataclass(frozen=True)
class Sampler:
    """Keeps each unit with probability `rate`; a rate of 1 or more keeps all."""

    rate: float
    seed: int

    def mask(self, block: Block) -> Array:
        return uniform(block.ids, self.seed) < self.rate

    def __call__(self, block: Block) -> Block:
        return block if self.rate >= 1 else block.take(self.mask(block))


@dataclass(frozen=True, eq=False)
class Sample:
    """Per-unit arrays, units last, gathered from many blocks. The first array is the ids."""

    parts: list[tuple[Array, ...]]

    @classmethod
    def of(cls, ids: Array, *arrays: Array) -> Sample:
        return cls([(ids, *arrays)])

    def __add__(self, other: Sample) -> Sample:
        return Sample(self.parts + other.parts)

    def arrays(self, by_group: bool = False) -> list[Array]:
        """Returns the arrays in id order, whatever order the blocks came in, or first `by_group`, the second array."""
        joined = [np.concatenate(pieces, axis=-1) for pieces in zip(*self.parts, strict=True)]
        order = np.lexsort(joined[: 1 + by_group])
        return [values.take(order, axis=-1) for values in joined]
