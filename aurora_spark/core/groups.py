"""The group axis: many groups' units side by side in one array, with sums and solves by group."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from aurora_spark.core.block import Array, Block, cached, ratio


@dataclass(frozen=True, eq=False)
class Groups:
    """Says which of `n` groups each of N units is in. `index` (N,) never falls, and a group may have no units.

    Groups lie along the last axis of every array that is by group, as units do in every array that is by unit.
    """

    index: Array
    n: int

    @classmethod
    def of(cls, block: Block, n: int = 1) -> Groups:
        """Returns the groups of a block. One with no group axis is all in the first."""
        return cls(np.zeros(len(block), dtype=np.intp) if block.groups is None else block.groups, n)

    @cached
    def edges(self) -> Array:
        """(G + 1,) holds where each group's units start, and where the last one's end."""
        return np.searchsorted(self.index, np.arange(self.n + 1))

    @cached
    def sizes(self) -> Array:
        """(G,) holds the number of units in each group."""
        return np.diff(self.edges)

    @cached
    def spans(self) -> list[slice]:
        """The list holds each group's slice of the units."""
        return [slice(*ends) for ends in pairwise(self.edges.tolist())]

    def take(self, units: Array | slice) -> Groups:
        """Returns the groups of the units that a mask, rising positions or a slice picks."""
        return Groups(self.index[units], self.n)

    def each(self, by_group: Array) -> Array:
        """Returns (..., G) values as (..., N) by unit, or as (..., 1) if there is one group, which broadcasts."""
        return by_group if self.n == 1 else np.repeat(by_group, self.sizes, axis=-1)

    def sum(self, values: Array) -> Array:
        """Returns the (..., G) sums of (..., N) values."""
        filled, out = self.sizes > 0, np.zeros((*values.shape[:-1], self.n))
        if filled.any():
            out[..., filled] = np.add.reduceat(values, self.edges[:-1][filled], axis=-1, dtype=float)
        return out

    def mean(self, values: Array, weights: Array, otherwise: float = 0.0) -> Array:
        """Returns the (..., G) weighted means of (..., N) values, and `otherwise` for a group with no weight."""
        return ratio(self.sum(values * weights), self.sum(weights), otherwise)

    def gram(self, left: Array, right: Array) -> Array:
        """Returns the (G, P, Q) sums of products of (P, N) and (Q, N) values, in the shape of a batched solve."""
        return np.array([left[:, span] @ right[:, span].T for span in self.spans])

    def quantiles(self, values: Array, levels: tuple[float, ...], among: Array) -> Array:
        """Returns the (L, G) quantiles of the (N,) values that the mask `among` picks, or zero where it picks none."""
        picked = self.take(among)
        ordered = np.concatenate([*map(np.sort, np.split(values[among], picked.edges[1:-1])), [0.0]])
        place = np.multiply.outer(levels, np.maximum(picked.sizes - 1, 0)) + picked.edges[:-1]
        below, above = ordered[np.floor(place).astype(np.intp)], ordered[np.ceil(place).astype(np.intp)]
        return np.where(picked.sizes > 0, below + (above - below) * (place % 1), 0.0)
