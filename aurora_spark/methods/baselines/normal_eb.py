"""Empirical Bayes on the aggregate under normal noise, with one prior for all units."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from aurora_spark.core.block import Block
from aurora_spark.core.mixture import Mixture, fit_weights, likelihoods
from aurora_spark.core.passes import Fit
from aurora_spark.core.records import Term
from aurora_spark.errors import SettingsError
from aurora_spark.methods.base import Method, Model, Prediction, Problem, require_at_least
from aurora_spark.methods.noise.metric_units import MetricNoise, noise_pass


@dataclass(frozen=True, eq=False)
class PosteriorMean(Model):
    prior: Mixture
    noise: MetricNoise
    moderated: bool

    def predict(self, block: Block) -> Prediction:
        summaries, variance = self.noise.view(block), self.noise.variance(block, self.moderated)
        known = ~np.isnan(summaries.estimate)
        out = np.full(known.shape, self.prior.weights @ self.prior.centres)
        out[known] = self.prior.posterior(summaries.estimate[known], variance[known]).moments()[0]
        return Prediction(out)

    def terms(self, problem: Problem) -> Iterable[Term]:
        yield from self.prior.terms("prior")


def fit_normal_eb(moderated: bool, block: Block, model: MetricNoise) -> PosteriorMean:
    """A normal prior by maximum likelihood, through Fisher scoring."""
    estimate, variance = model.view(block).estimate, model.variance(block, moderated)
    signal = float(np.median((estimate - np.median(estimate)) ** 2))
    for _ in range(40):
        precision = (signal + variance.min()) / (signal + variance)
        centre = precision @ estimate / precision.sum()
        updated = max(precision**2 @ ((estimate - centre) ** 2 - variance) / (precision @ precision), 0.0)
        if abs(updated - signal) <= 1e-4 * signal:
            break
        signal = updated if updated > signal else max(updated, signal / 10)
    return PosteriorMean(Mixture(np.ones(1), np.array([centre]), np.array([updated])), model, moderated)


def fit_npmle(moderated: bool, size: int, block: Block, model: MetricNoise) -> PosteriorMean:
    """Kiefer and Wolfowitz's prior, on a grid of point masses."""
    estimate, variance = model.view(block).estimate, model.variance(block, moderated)
    # An even grid reaches the outliers. Quantiles of the precise units resolve the centre, which an even grid
    # misses when noise differs by orders of magnitude.
    precise = estimate[variance <= np.quantile(variance, 0.25)]
    even, dense = np.linspace(estimate.min(), estimate.max(), size // 2), np.linspace(0, 1, size - size // 2)
    grid = np.unique(np.append(even, np.quantile(precise, dense)))
    # Each point mass is smeared over half its gap, so that a unit more precise than the grid keeps its value.
    widths = (np.gradient(grid) / 2) ** 2 if len(grid) > 1 else np.zeros(1)
    weights, _ = fit_weights(likelihoods(grid, widths, estimate, variance), np.ones(len(estimate)))
    used = weights > 1e-9
    return PosteriorMean(Mixture(weights[used], grid[used], widths[used]), model, moderated)


@dataclass(frozen=True)
class NormalEB(Method):
    """Empirical Bayes with a normal prior. `variances` is "moderated" or "raw". Known variances override both."""

    variances: str = "moderated"
    takes_variances = True

    def __post_init__(self) -> None:
        if self.variances not in ("moderated", "raw"):
            raise SettingsError(f"The option variances must be moderated or raw, not {self.variances!r}.")

    def fit(self, problem: Problem) -> Fit[Model]:
        return (yield noise_pass(problem, partial(fit_normal_eb, self.variances == "moderated")))


@dataclass(frozen=True)
class NPMLE(NormalEB):
    """Empirical Bayes with a nonparametric prior. As in the paper, it uses each unit's raw variance by default."""

    variances: str = "raw"
    grid: int = 300
    max_units: int = 50_000

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least("grid", self.grid, 4)
        require_at_least("max_units", self.max_units, 1000)

    def fit(self, problem: Problem) -> Fit[Model]:
        solve = partial(fit_npmle, self.variances == "moderated", self.grid)
        return (yield noise_pass(problem, solve, self.max_units))
