"""Moderated noise variances in the metric's own units, for `normal-eb`, `npmle` and the target `variance`.

log trend = splines(size) + splines(level),     σ² = (prior squares + own squares) / (prior dof + own dof)
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.passes import Pass
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Term
from aurora_spark.core.sampling import Sample
from aurora_spark.errors import DataError
from aurora_spark.noise.traits import Traits
from aurora_spark.noise.unit_sample import Units, gather, unpack
from aurora_spark.noise.variances import (
    FIRMEST_PRIOR,
    VariancePrior,
    fit_variance_prior,
    gamma_regression,
    trend_weight,
)
from aurora_spark.noise.views import View
from aurora_spark.wording import setting

# Units whose summaries are gathered on one executor to fit the noise and the prior.
SAMPLE_UNITS = 100_000
# Ridge penalties on the intercept and on `_trend_features`: light on the slopes, and firm on the curves.
TREND_PENALTIES = np.array([0, 2, 0.5, 10, 10, 20, 20, 20])


def _trend_features(size: Array, level: Array, knots: tuple[float, float]) -> list[Array]:
    bends = [np.maximum(level - knot, 0) for knot in knots]
    return [size, level, size * size, size * size * size, size * level, *bends]


@dataclass(frozen=True, eq=False)
class NoiseModel:
    traits: Traits
    paired: bool
    knots: tuple[float, float]
    coefficients: Array
    prior: VariancePrior

    def trend(self, size: Array, level: Array) -> Array:
        features = _trend_features(size, level, self.knots)
        return np.exp(self.coefficients[0] + sum(c * x for c, x in zip(self.coefficients[1:], features, strict=True)))

    def variance(self, units: View, moderated: bool = True, known: Array | None = None) -> Array:
        """The variance of the aggregate. A raw variance that is zero or unknown gives way to the trend."""
        if known is not None:
            return known * units.reach
        trend = self.trend(self.traits.size(units.denominator), self.traits.level(units))
        raw = np.where(units.squares > 0, ratio(units.squares, units.dof), trend)
        return units.reach * (self.prior.moderate(trend, units.squares, units.dof) if moderated else raw)

    def terms(self) -> Iterable[Term]:
        names = ("intercept", "size", "level", "size^2", "size^3", "size*level", "level_bend[1]", "level_bend[2]")
        yield from (Term("noise", name, float(c)) for name, c in zip(names, self.coefficients, strict=True))
        yield Term("noise", "prior_dof", self.prior.dof)
        yield Term("noise", "spread", setting="paired" if self.paired else "within arms")


def _fit_noise(units: Units) -> NoiseModel:
    summaries = units.view
    traits = Traits.learn(summaries, units.two_arms)
    size, level = traits.size(summaries.denominator), traits.level(summaries)
    low, high = np.quantile(level, [0.25, 0.75]).tolist()
    design = np.array([np.ones_like(size), *_trend_features(size, level, (low, high))])
    seen = summaries.squares > 0
    if not seen.any():
        # No noise at all. A trace of it, far below the data's last digit that matters, keeps ratios defined.
        scale = float(np.abs(summaries.estimate).max()) or 1e-50
        coefficients = np.append(2 * np.log(1e-12 * scale), np.zeros(len(design) - 1))
        return NoiseModel(traits, units.paired, (low, high), coefficients, FIRMEST_PRIOR)
    y = ratio(summaries.squares, summaries.dof, 0.0)
    coefficients = gamma_regression(design, y, trend_weight(summaries.dof), TREND_PENALTIES)
    relative = y / np.exp(coefficients @ design)
    prior = fit_variance_prior(relative[seen], summaries.dof[seen], size[seen])
    return NoiseModel(traits, units.paired, (low, high), coefficients, prior)


def require_scatter(sampled: View) -> None:
    """Raises a DataError if no sampled unit has two buckets to compare."""
    if not sampled.dof.any():
        raise DataError(
            "Almost no unit has data in both arms and two buckets, so the noise cannot be learnt. "
            f"Check {setting('unit')} and {setting('bucket')}, or leave out inactive units with {setting('where')}."
        )


def _solve(then: Callable[[Units, NoiseModel], Any], sample: Sample) -> Any:
    units = unpack(sample)
    require_scatter(units.view)
    return then(units, _fit_noise(units))


def sample_pass(problem: Problem, then: Callable[[Units, NoiseModel], Any], units: int = SAMPLE_UNITS) -> Pass:
    """Fits the noise on a seeded sample, on one executor, and passes both to `then`."""
    return Pass(partial(gather, problem.sampler(units)), partial(_solve, then), bulky=True)
