"""The paper's linear shrinkage comparators. Each is exact, from sums over all units.

They shrink the aggregate X, whose variance V is known or else estimated from the unit's own spread.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.moments import Moments
from aurora_spark.core.passes import Fit, Pass
from aurora_spark.core.records import Term
from aurora_spark.methods.base import Method, Model, Prediction, Problem
from aurora_spark.methods.noise.views import view

TINY = 1e-300


@dataclass(frozen=True)
class Extent:
    low: float
    high: float

    def __add__(self, other: Extent) -> Extent:
        return Extent(min(self.low, other.low), max(self.high, other.high))


def _pooled_spread(block: Block) -> Array:
    summaries = view(block)
    return np.array([summaries.squares.sum(), summaries.dof.sum()])


@dataclass(frozen=True)
class Observations:
    """Reads each unit's aggregate X and its variance V. The pooled σ² serves units whose spread is zero or unknown."""

    pooled: float

    def __call__(self, block: Block) -> tuple[Array, Array, Array]:
        """X and V for the units that have an aggregate, and the mask of those units."""
        summaries = view(block)
        own = np.where(summaries.squares > 0, ratio(summaries.squares, summaries.dof), self.pooled)
        variance = (own if block.variances is None else block.variances) * summaries.inverse_size
        known = ~np.isnan(summaries.estimate)
        return summaries.estimate[known], np.maximum(variance[known], TINY), known

    def describe(self, block: Block) -> tuple[Moments, Extent] | None:
        x, v, _ = self(block)
        return (Moments.of(np.array([x, v])), Extent(v.min(), v.max())) if len(x) else None


def _observe() -> Fit[tuple[Observations, Moments, Extent]]:
    squares, dof = yield Pass(_pooled_spread)
    observations = Observations(squares / dof)
    moments, extent = yield Pass(observations.describe)
    return observations, moments, extent


@dataclass(frozen=True, eq=False)
class Shrunk(Model):
    """X - pull × (X - target), by bin of log V. SURE's pull is V / (V + signal) instead."""

    observations: Observations
    centre: float
    edges: Array
    targets: Array
    pulls: Array
    signal: float | None = None

    def predict(self, block: Block) -> Prediction:
        x, v, known = self.observations(block)
        index = np.searchsorted(self.edges, np.log(v))
        pull = self.pulls[index] if self.signal is None else v / (v + self.signal)
        estimate = np.full(len(block), self.centre)
        estimate[known] = x - pull * (x - self.targets[index])
        return Prediction(estimate)

    def terms(self, problem: Problem) -> Iterable[Term]:
        yield Term("shrinkage", "centre", self.centre)
        if self.signal is not None:
            yield Term("shrinkage", "signal_variance", self.signal)
            return
        for index, (target, pull) in enumerate(zip(self.targets.tolist(), self.pulls.tolist(), strict=True), 1):
            yield from (Term(f"bin={index}", "target", target), Term(f"bin={index}", "pull", pull))


def _to_the_mean(observations: Observations, moments: Moments, pull: float, signal: float | None) -> Shrunk:
    return Shrunk(observations, float(moments.mean[0]), np.zeros(0), moments.mean[:1], np.array([pull]), signal)


@dataclass(frozen=True)
class JamesStein(Method):
    """The positive-part James-Stein rule. It shrinks towards the grand mean, with the mean V as the common variance."""

    takes_variances = True

    def fit(self, problem: Problem) -> Fit[Model]:
        observations, moments, _ = yield from _observe()
        noise, squares = (moments.n - 3) * moments.mean[1], moments.gram[0, 0]
        return _to_the_mean(observations, moments, noise / squares if squares > noise else 1.0, None)


def _sure_sums(observations: Observations, centre: float, n: float, signals: Array, block: Block) -> Array:
    x, v, _ = observations(block)
    squares = (x - centre) ** 2
    pulls = (v / (v + signal) for signal in signals)
    return np.array([pull @ (pull * squares + s - v + 2 * v / n) for s, pull in zip(signals, pulls, strict=True)])


@dataclass(frozen=True)
class Sure(Method):
    """Xie, Kou and Brown's shrinkage to the grand mean, whose prior variance minimises Stein's risk estimate."""

    takes_variances = True

    def fit(self, problem: Problem) -> Fit[Model]:
        observations, moments, extent = yield from _observe()
        top = max(100 * moments.gram[0, 0] / moments.n, extent.high)
        signals = np.geomspace(max(extent.low / 1000, top * 1e-16), top, 48)
        # A coarse grid, and then a fine one about its best point.
        for _ in range(2):
            risks = yield Pass(partial(_sure_sums, observations, moments.mean[0], moments.n, signals))
            best = int(risks.argmin())
            signal = float(signals[best])
            signals = np.geomspace(signals[max(best - 1, 0)], signals[min(best + 1, len(signals) - 1)], 48)
        return _to_the_mean(observations, moments, 0.0, signal)


def _by_bin(observations: Observations, edges: Array, block: Block) -> dict[int, tuple[Moments, Extent]]:
    x, v, _ = observations(block)
    index = np.searchsorted(edges, np.log(v))
    parts = {int(i): np.array([x[index == i], v[index == i]]) for i in np.unique(index)}
    return {i: (Moments.of(part), Extent(part[1].min(), part[1].max())) for i, part in parts.items()}


@dataclass(frozen=True)
class GroupLinear(Method):
    """Weinstein, Ma, Brown and Zhang: the spherical rule within each of N^(1/3) equal bins of log V."""

    takes_variances = True

    def fit(self, problem: Problem) -> Fit[Model]:
        observations, moments, extent = yield from _observe()
        n_bins = int(moments.n ** (1 / 3) + 1e-9)
        edges = np.linspace(np.log(extent.low), np.log(extent.high), n_bins + 1)[1:-1]
        targets, pulls = np.zeros(n_bins), np.zeros(n_bins)
        for index, (own, variances) in (yield Pass(partial(_by_bin, observations, edges))).items():
            targets[index], mean_variance = own.mean
            noise = max(own.n - 1 - 2 * variances.high / mean_variance, 0) * mean_variance
            pulls[index] = noise / own.gram[0, 0] if own.gram[0, 0] > noise else float(noise > 0)
        return Shrunk(observations, float(moments.mean[0]), edges, targets, pulls)
