"""Estimators that use a unit's own data alone."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.order_statistics import at
from aurora_spark.core.passes import Fit, Pass
from aurora_spark.core.records import Term
from aurora_spark.errors import DataError, SettingsError
from aurora_spark.methods.base import Method, Model, Prediction, Problem
from aurora_spark.methods.linear import fallback


class LocationEstimator(Method):
    stands_alone = True

    @abstractmethod
    def statistic(self, block: Block) -> Array:
        """Returns each unit's statistic (N,), which is NaN where it is undefined."""

    def fit(self, problem: Problem) -> Fit[Model]:
        rule = yield Pass(fallback.summarise, fallback.solve)
        return LocationModel(self, rule.centre)


@dataclass(frozen=True)
class LocationModel(Model):
    """Predicts a unit's statistic; failing that its aggregate; failing that the centre of the other units."""

    method: LocationEstimator
    centre: float

    def predict(self, block: Block) -> Prediction:
        own = self.method.statistic(block)
        undefined, no_data = np.isnan(own), np.isnan(block.aggregate)
        estimate = np.where(no_data, self.centre, np.where(undefined, block.aggregate, own))
        return Prediction(estimate, sources=(("aggregate", undefined), (fallback.NAME, no_data)))

    def terms(self, problem: Problem) -> Iterable[Term]:
        yield Term(fallback.NAME, "centre", self.centre)


@dataclass(frozen=True)
class Aggregate(LocationEstimator):
    def statistic(self, block: Block) -> Array:
        return block.aggregate


@dataclass(frozen=True)
class Mean(LocationEstimator):
    def statistic(self, block: Block) -> Array:
        return block.mean


@dataclass(frozen=True)
class Median(LocationEstimator):
    def statistic(self, block: Block) -> Array:
        return (at(block.ordered, (block.count - 1) // 2) + at(block.ordered, block.count // 2)) / 2


@dataclass(frozen=True)
class Midrange(LocationEstimator):
    def statistic(self, block: Block) -> Array:
        return (block.ordered[0] + at(block.ordered, block.count - 1)) / 2


@dataclass(frozen=True)
class TrimmedMean(LocationEstimator):
    """Drops floor(trim × count) replicates from each end."""

    trim: float = 0.25

    def __post_init__(self) -> None:
        if not 0 <= self.trim < 0.5:
            raise SettingsError(f"The option trim must be at least 0 and under 0.5, not {self.trim}.")

    def statistic(self, block: Block) -> Array:
        cut = (self.trim * block.count).astype(int)
        position = np.arange(len(block.z))[:, None]
        kept = (position >= cut) & (position < block.count - cut)
        return ratio(np.where(kept, block.ordered, 0.0).sum(axis=0), block.count - 2 * cut)


@dataclass(frozen=True)
class ParetoMLE(LocationEstimator):
    """The Pareto mean, scale / (1 - 1/α), at the maximum likelihood scale and tail index α.

    Where the fitted α is at most 1 the mean is infinite, and the aggregate stands in.
    """

    def statistic(self, block: Block) -> Array:
        scale = block.ordered[0]
        inverse_index = ratio(np.nansum(np.log(block.z / scale), axis=0), block.count)
        return ratio(scale, 1 - inverse_index)

    def fit(self, problem: Problem) -> Fit[Model]:
        if bad := (yield Pass(_count_not_positive)):
            raise DataError(
                f"pareto-mle needs positive replicates, and {bad:,} are zero or negative. Choose another method."
            )
        return (yield from super().fit(problem))


def _count_not_positive(block: Block) -> int:
    return int((block.z <= 0).sum())
