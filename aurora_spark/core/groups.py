"""The group axis: many groups' units side by side in one array, with sums and solves by group."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np

from aurora_spark.core.block import Array, Block, cached, ratio

T = TypeVar("T", bound=tuple[Any, ...])


def mapped(function: Callable[..., Any], first: T, *others: T) -> T:
    """Returns a named tuple of arrays, which may be nested, with the function applied to the arrays in each place."""
    parts = zip(first, *others, strict=True)
    made = [
        mapped(function, *part) if isinstance(part[0], tuple) else None if part[0] is None else function(*part)
        for part in parts
    ]
    return cast(T, type(first)._make(made))  # type: ignore[attr-defined]


def picked(values: T, which: Array | slice | int) -> T:
    """Returns a named tuple of arrays with only these places along their last axis."""
    return mapped(lambda one: one[..., which][()], values)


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
        return cls(cls.single(len(block)).index if block.groups is None else block.groups, n)

    @classmethod
    def single(cls, n_units: int) -> Groups:
        """Returns one group of this many units."""
        return cls(np.zeros(n_units, dtype=np.intp), 1)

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

    def sum(self, values: Array | np.bool_) -> Array:
        """Returns the (..., G) sums of (..., N) values."""
        filled, out = self.sizes > 0, np.zeros((*values.shape[:-1], self.n))
        if filled.any():
            out[..., filled] = np.add.reduceat(values, self.edges[:-1][filled], axis=-1, dtype=float)
        return out

    def counts(self, codes: Array, n_codes: int) -> Array:
        """Returns the (C, G) counts of the units that have each code, from their (N,) codes."""
        return np.bincount(codes * self.n + self.index, minlength=n_codes * self.n).reshape(n_codes, self.n)

    def mean(self, values: Array, weights: Array, otherwise: float = 0.0) -> Array:
        """Returns the (..., G) weighted means of (..., N) values, and `otherwise` for a group with no weight."""
        return ratio(self.sum(values * weights), self.sum(weights), otherwise)

    def gram(self, left: Array, right: Array) -> Array:
        """Returns the (G, P, Q) sums of products of (P, N) and (Q, N) values, in the shape of a batched solve."""
        return np.array([left[:, span] @ right[:, span].T for span in self.spans])

    def apply(self, matrices: Array, values: Array) -> Array:
        """Returns the (Q, N) products of each group's matrix, from (G, Q, P), with its units' (P, N) values."""
        return np.hstack([matrix @ values[:, span] for matrix, span in zip(matrices, self.spans, strict=True)])

    def linear(self, coefficients: Array, terms: Iterable[Array | float]) -> Array:
        """Returns each unit's sum of P terms, times its group's coefficients (P, G)."""
        return np.asarray(sum(self.each(row) * term for row, term in zip(coefficients, terms, strict=True)))

    def largest(self, values: Array) -> Array:
        """Returns the (G,) maxima of (N,) values that are not negative."""
        filled, out = self.sizes > 0, np.zeros(self.n)
        if filled.any():
            out[filled] = np.maximum.reduceat(values, self.edges[:-1][filled])
        return out

    def quantiles(self, values: Array, levels: tuple[float, ...] | Array, among: Array) -> Array:
        """Returns the (L, G) quantiles of the (N,) values that the mask `among` picks, or zero where it picks none."""
        chosen = self.take(among)
        ordered = np.concatenate([*map(np.sort, np.split(values[among], chosen.edges[1:-1])), [0.0]])
        place = np.reshape(levels, (len(levels), -1)) * np.maximum(chosen.sizes - 1, 0) + chosen.edges[:-1]
        below, above = ordered[np.floor(place).astype(np.intp)], ordered[np.ceil(place).astype(np.intp)]
        return np.where(chosen.sizes > 0, below + (above - below) * (place % 1), 0.0)
