"""`auto` and `adaptive` for the target `variance`: a unit's own variance, shrunk to the size-aware trend.

How far is learnt from how well half of a unit's buckets predict the variance of the held-out half.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import chdtri

from aurora_spark.core.block import Block, ratio
from aurora_spark.core.passes import Fit
from aurora_spark.core.records import Term
from aurora_spark.methods.base import Method, Model, Prediction, Problem, Uncertainty
from aurora_spark.methods.noise.metric_units import MetricNoise, noise_pass
from aurora_spark.methods.noise.views import bucket_inverse_sizes, half_variances

MIN_HALVES = 100


@dataclass(frozen=True, eq=False)
class VarianceModel(Model):
    """Shrinks each unit's own variance towards the trend.

    Relative to the trend, true variances vary by `between`, and estimates about them by `within` / dof.
    """

    noise: MetricNoise
    between: float
    within: float
    typical_inverse_size: float
    confidence: float

    def predict(self, block: Block) -> Prediction:
        summaries, trend = self.noise.view(block), self.noise.trend(block)
        kept = self.between * summaries.dof / (self.between * summaries.dof + self.within)
        inverse_size = ratio(np.nansum(bucket_inverse_sizes(block), axis=0), block.count, self.typical_inverse_size)
        estimate = inverse_size * ((1 - kept) * trend + kept * ratio(summaries.squares, summaries.dof, 0.0))
        # Intervals come from the scaled inverse chi-square with the same relative error.
        relative = self.between * (1 - kept) / (1 + self.between * kept)
        dof, index = np.unique(4 + 2 / relative, return_inverse=True)
        tails = (1 - self.confidence) / 2, (1 + self.confidence) / 2
        lower, upper = (estimate * ((dof - 2) / chdtri(dof, tail))[index] for tail in tails)
        return Prediction(estimate, Uncertainty(estimate * np.sqrt(relative), lower, upper, np.ones(len(block))))

    def terms(self, problem: Problem) -> Iterable[Term]:
        yield from self.noise.terms()
        yield from (Term("variance", "between", self.between), Term("variance", "within", self.within))


def _solve(problem: Problem, block: Block, model: MetricNoise) -> VarianceModel:
    summaries, trend, halves = model.view(block), model.trend(block), half_variances(block)
    halves = (halves / trend)[:, ~np.isnan(halves).any(axis=0)]
    if halves.shape[1] >= MIN_HALVES and not model.model.arms.paired.any():
        products = (halves - halves.mean(axis=1, keepdims=True)).prod(axis=0)
        between = max(products.mean(), products.std() / len(products) ** 0.5 / 2, 1e-6)
    else:
        between = 2 / max(model.model.prior.dof.item() - 4, 0.5)
    seen = summaries.dof > 0
    dof, relative = summaries.dof[seen], (summaries.squares / trend)[seen] / summaries.dof[seen]
    within = max(np.mean(dof * ((relative - 1) ** 2 - between)), 0.5)
    inverse_size = float(np.median(summaries.inverse_size)) * len(problem.buckets)
    return VarianceModel(model, float(between), float(within), inverse_size, problem.level)


@dataclass(frozen=True)
class ModeratedVariance(Method):
    def fit(self, problem: Problem) -> Fit[Model]:
        return (yield noise_pass(problem, partial(_solve, problem)))
