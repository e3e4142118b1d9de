"""The exact sums of the roll-up, over every unit: by segment, and by how sure a call would be."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from aurora_spark.core.block import Array, Block, Sums
from aurora_spark.core.groups import Groups
from aurora_spark.lifts.rollup import verdicts
from aurora_spark.lifts.rollup.verdicts import RANKS, VERDICTS
from aurora_spark.methods.base import Lifts, Prediction


class Totals(NamedTuple):
    """The sums of S segments."""

    units: Array  # (S,)
    volume: Array  # (S,)
    cells: Sums  # each (S, 2, K)
    squares: Array  # (S,) of the units' numerators

    @classmethod
    def of(cls, block: Block, sizes: Array, numbers: Array, n_values: int) -> Totals:
        """Returns the totals of a block's units by segment. `numbers` (N,) gives each unit's value."""

        def by_value(cells: Array) -> Array:
            sums = [np.bincount(numbers, row, n_values) for row in cells.reshape(-1, len(block))]
            return np.array(sums).T.reshape(n_values, *cells.shape[:2])

        units, volume = np.bincount(numbers, minlength=n_values), np.bincount(numbers, sizes, n_values)
        return cls(
            units,
            volume,
            Sums(*map(by_value, block.arms)),
            np.bincount(numbers, block.totals.numerator.sum(axis=0) ** 2, n_values),
        )


class Amounts(NamedTuple):
    """What is summed for the calls. The last three are in the units of the metric's numerator."""

    units: Array
    risk: Array
    standing_alone: Array  # NaN if the model does not say
    effect: Array
    variance: Array
    control: Array

    @classmethod
    def of(cls, prediction: Prediction, lifts: Lifts, weights: Array) -> Amounts:
        """Returns each unit's amounts. `weights` (N,) turn a unit's metric into its numerator."""
        assert prediction.uncertainty is not None, "a model with lifts gives intervals"
        effect, error = prediction.estimate * weights, prediction.uncertainty.std_error * weights
        risk, *in_numerator = np.nan_to_num([1 - lifts.beyond, effect, error**2, lifts.control * weights])
        return cls(np.ones(len(weights)), risk, verdicts.stand_alone(lifts), *in_numerator)


# A unit's kind is its rank, then its side, then its verdict if it is not called.
KINDS = (RANKS + 1, 2, len(VERDICTS))


def kinds(lifts: Lifts, threshold: float) -> Array:
    """(N,) flat positions in KINDS."""
    parts = verdicts.ranks(lifts), verdicts.sides(lifts), verdicts.if_not_called(lifts, threshold)
    return np.ravel_multi_index(parts, KINDS)


@dataclass(frozen=True, eq=False)
class Ranked:
    """`Amounts` (6, M) summed by value and kind, for the M `keys` that occur. Most do not, in a small group."""

    keys: Array
    sums: Array

    @classmethod
    def summed(cls, keys: Array, amounts: Array | Amounts) -> Ranked:
        places, found = pd.factorize(keys)
        return cls(found, np.array([np.bincount(places, row) for row in amounts]))

    @classmethod
    def of(cls, numbers: Array, unit_kinds: Array, amounts: Amounts) -> Ranked:
        """Returns the units' amounts summed by value and kind. `numbers` (N,) gives each unit's value."""
        return cls.summed(numbers * int(np.prod(KINDS)) + unit_kinds, amounts)

    def __add__(self, other: Ranked) -> Ranked:
        return Ranked.summed(np.append(self.keys, other.keys), np.hstack([self.sums, other.sums]))

    def ranks_to_call(self, tasks: Groups, fdr: float) -> Array:
        """Returns how many ranks each task calls. `tasks` gives each segment's."""
        (segment, rank, _, _), amounts = np.unravel_index(self.keys, (len(tasks.index), *KINDS)), Amounts(*self.sums)
        place, shape = tasks.index[segment] * KINDS[0] + rank, (tasks.n, KINDS[0])
        counts, risks = (
            np.bincount(place, row, np.prod(shape)).reshape(shape) for row in (amounts.units, amounts.risk)
        )
        return verdicts.ranks_to_call(counts, risks, fdr)

    def by_verdict(self, called_ranks: Array) -> Array:
        """Returns the `Amounts` (6, V, S) by verdict of S segments, which call these ranks (S,)."""
        shape = len(VERDICTS), len(called_ranks)
        segment, rank, side, otherwise = np.unravel_index(self.keys, (shape[1], *KINDS))
        place = np.where(rank < called_ranks[segment], side, otherwise) * shape[1] + segment
        return np.array([np.bincount(place, row, np.prod(shape)).reshape(shape) for row in self.sums])
