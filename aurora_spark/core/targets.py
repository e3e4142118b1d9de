"""Targets other than the mean: θ = E[h(Z_1, ..., Z_r)] for a known h."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from math import comb, lcm
from typing import Any

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.errors import SettingsError

# Beyond this many ways to hold out r replicates, a balanced selection stands in for all of them.
MAX_SUBSETS = 200


@cache
def subsets(count: int, arity: int) -> Array:
    """(S, r) positions to hold out. Every position appears equally often."""
    if arity == 1 or comb(count, arity) <= MAX_SUBSETS:
        return np.array(list(combinations(range(count), arity)))
    steps = [step for step in range(1, count) if lcm(step, count) // step >= arity]
    starts = np.arange(count)[:, None]
    return np.vstack([(starts + step * np.arange(arity)) % count for step in steps[: max(MAX_SUBSETS // count, 1)]])


def others(z: Array, arity: int) -> Iterator[Array]:
    """For each of the `subsets`, the sorted (m - r, N) rest of complete replicates (m, N)."""
    return (np.sort(np.delete(z, subset, axis=0), axis=0) for subset in subsets(len(z), arity))


@dataclass(frozen=True)
class Target:
    name: str
    function: Callable[..., Any]
    arity: int
    bounds: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of(cls, function: Callable[..., Any]) -> Target:
        """Returns the target whose h is this function. r is the number of arguments that the function requires."""
        arity = getattr(function, "nin", None)
        if arity is None:
            try:
                parameters = inspect.signature(function).parameters.values()
            except (TypeError, ValueError):
                raise SettingsError(f"Wrap the target {function!r} in a function with named arguments.") from None
            arity = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
        if arity < 1:
            raise SettingsError("A target must take one argument for each replicate that it reads.")
        return cls(getattr(function, "__name__", "custom"), function, arity)

    def apply(self, *replicates: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(*replicates), dtype=float)
        if values.shape != replicates[0].shape or not np.isfinite(values).all():
            raise SettingsError(
                f"The target {self.name!r} must give one finite number for each element of its arguments."
            )
        return values

    def held_out(self, z: Array) -> Array:
        """(S, N) h on each of the `subsets`, from complete replicates (m, N)."""
        return self.apply(*z[subsets(len(z), self.arity).T])

    def statistic(self, block: Block) -> Array:
        """(N,) each unit's own U-statistic; NaN with fewer than r replicates."""
        if self == VARIANCE:
            return block.sample_variance
        out = np.full(len(block), np.nan)
        for _, units, stratum in block.strata(range(self.arity, len(block.z) + 1)):
            out[units] = self.held_out(stratum.compact(stratum.z)).mean(axis=0)
        return out


def _half_squared_difference(first: Array, second: Array) -> Array:
    return (first - second) ** 2 / 2


def _is_positive(z: Array) -> Array:
    return z > 0


MEAN = Target("mean", np.positive, 1)
VARIANCE = Target("variance", _half_squared_difference, 2, (0, np.inf))
NAMED = {
    "variance": VARIANCE,
    "second-moment": Target("second-moment", np.square, 1, (0, np.inf)),
    "positive": Target("positive", _is_positive, 1, (0, 1)),
}
