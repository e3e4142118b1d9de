"""A stable rule for units whose count of replicates is too rare to have its own regression.

It shrinks the unit's mean linearly. The variance of true effects is shared by all counts, and only the
noise is particular to a count.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.moments import Moments
from aurora_spark.core.records import Term
from aurora_spark.methods.base import Model, Prediction, Problem

NAME = "shrunken-mean"
# A count's own variances weigh as much as the overall ones once it has this many units.
PRIOR_UNITS = 10


def summarise(block: Block) -> dict[int, Moments]:
    """Moments of [mean, sample variance] for each count of replicates."""
    if block.complete and len(block) and len(block.z) > 1:
        return {len(block.z): Moments.of(np.array([block.mean, block.sample_variance]))}
    known = ~np.isnan(block.simple_estimate)
    count = block.count[known]
    variables = np.array([block.simple_estimate[known], np.where(count > 1, block.sample_variance[known], 0.0)])
    sizes = np.bincount(count)
    means = np.array([np.bincount(count, values) for values in variables]) / np.maximum(sizes, 1)
    first, second = variables - means[:, count]
    grams = np.array([[np.bincount(count, a * b) for a in (first, second)] for b in (first, second)])
    return {m: Moments(int(sizes[m]), means[:, m], grams[:, :, m]) for m in np.flatnonzero(sizes).tolist()}


@dataclass(frozen=True, eq=False)
class ShrunkenMean(Model):
    centre: float
    slopes: Array  # by count of replicates; the last serves every larger count

    def shrink(self, mean: Array, count: Array) -> Array:
        slope = self.slopes[np.clip(count, 0, len(self.slopes) - 1)]
        return self.centre + slope * np.where(np.isnan(mean), 0.0, mean - self.centre)

    def predict(self, block: Block) -> Prediction:
        return Prediction(self.shrink(block.simple_estimate, block.count))

    def terms(self, problem: Problem) -> Iterable[Term]:
        yield Term(NAME, "centre", self.centre)
        for count, slope in enumerate(self.slopes):
            yield Term(NAME, f"slope[replicates={count}]", float(slope))


def solve(strata: dict[int, Moments]) -> ShrunkenMean:
    table = np.zeros((4, max(strata, default=0) + 1))
    for m, moments in strata.items():
        table[:, m] = moments.n, moments.mean[0], moments.gram[0, 0], moments.mean[1]
    n, mean, squares, within = table
    count = np.arange(len(n))
    replicated = n * (count > 1)
    if not replicated.any():
        return ShrunkenMean(float(n @ mean / n.sum()) if n.any() else np.nan, np.ones(len(n)))

    overall = n @ mean / n.sum()
    squares_about = squares + n * (mean - overall) ** 2
    variance = (squares_about + PRIOR_UNITS * squares_about.sum() / n.sum()) / (n + PRIOR_UNITS)
    if not variance.all():
        return ShrunkenMean(float(overall), np.ones(len(n)))
    precision = variance.min() / variance
    centre = np.average(mean, weights=n * precision)
    observed = ratio(squares, n, 0.0) + (mean - centre) ** 2
    divisor = np.maximum(count, 1)
    signal = max(np.average(observed - within / divisor, weights=replicated * precision**2), 0.0)

    pooled = np.average(within, weights=replicated)
    noise = (replicated * within + PRIOR_UNITS * pooled) / (replicated + PRIOR_UNITS) / divisor
    # Units with under two replicates show their noise only through how their means vary.
    noise = np.where(count > 1, noise, np.maximum(noise, (observed - signal) * n / (n + 1)))
    return ShrunkenMean(float(centre), ratio(np.full(len(n), signal), signal + noise, 1.0))
