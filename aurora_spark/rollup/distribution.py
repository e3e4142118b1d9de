"""What joint draws of a sample's true lifts say of all the units. Each figure is a median over the draws."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.records import Finding
from aurora_spark.rollup.sample import Drawn
from aurora_spark.rollup.tally import KINDS, Amounts
from aurora_spark.rollup.verdicts import DOWN, UP, VERDICTS

# With this many, a 95% interval runs from the third lowest to the third highest.
DRAWS = 119
# The quantiles of a whole group, which are enough to draw its distribution, and those of a segment.
GROUP_QUANTILES = (0.01, *(n / 20 for n in range(1, 20)), 0.99)
SEGMENT_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
# A drawn lift must pass the threshold by more than rounding, or untouched units would pass one of zero.
ROUNDING = 1e-12


class Draws(NamedTuple):
    """Of units that have a lift. `lifts` and `weights` are (D, N)."""

    units: Drawn
    lifts: Array
    weights: Array  # how many units each stands for

    @classmethod
    def of(cls, units: Drawn, lifts: Array, rng: Generator) -> Draws:
        """The weights vary between draws as much as the sampling does, and not at all where every unit is taken."""
        weights = np.ones_like(lifts)
        if (units.inclusion < 1).any():
            signs = rng.integers(2, size=lifts.shape, dtype=np.int8) * 2 - 1
            weights = (1 + np.sqrt(1 - units.inclusion) * signs) / units.inclusion
        return cls(units, lifts, weights).take(~np.isnan(lifts[0] + units.lift))

    def take(self, which: Array) -> Draws:
        """The units picked by a boolean mask."""
        if which.all():
            return self
        return Draws(self.units.take(which), self.lifts.compress(which, axis=1), self.weights.compress(which, axis=1))


def _summary(values: Array, confidence: float) -> Array:
    """(4, ...) the median, the standard deviation and the bounds of (D, ...) draws."""
    bounds = np.quantile(values, [0.5, (1 - confidence) / 2, (1 + confidence) / 2], axis=0, method="weibull")
    return np.array([bounds[0], values.std(axis=0), bounds[1], bounds[2]])


def _quantiles(draws: Draws, levels: Sequence[float]) -> Array:
    """(D, Q). Where every unit is taken, a plain sort gives the same in a fraction of the time."""
    if (draws.units.inclusion == 1).all():
        places = np.searchsorted(np.arange(1, len(draws.units.lift) + 1), np.multiply(levels, len(draws.units.lift)))
        return np.sort(draws.lifts, axis=1)[:, places]
    order = np.argsort(draws.lifts, axis=1)
    below = np.cumsum(np.take_along_axis(draws.weights, order, axis=1), axis=1)
    places = np.array([np.searchsorted(row, np.multiply(levels, row[-1])) for row in below])
    return np.take_along_axis(draws.lifts, np.take_along_axis(order, places, axis=1), axis=1)


def describe(draws: Draws, threshold: float, levels: Sequence[float], confidence: float) -> Iterator[Finding]:
    """The shares past the threshold, the standard deviation of the true lifts, and their quantiles at `levels`."""
    _, lifts, weights = draws
    if not lifts.size:
        return
    names: list[tuple[str, str | None]] = []
    figures = []
    past = {VERDICTS[UP]: lifts > threshold + ROUNDING, VERDICTS[DOWN]: lifts < -threshold - ROUNDING}
    for diagnostic, counted in (("share_of_units", weights), ("share_of_volume", weights * draws.units.sizes)):
        for side, is_past in past.items():
            names.append((diagnostic, side))
            figures.append(ratio(np.einsum("dn,dn->d", counted, is_past), counted.sum(axis=1), 0.0))
    mean, square = (np.einsum("dn,dn->d", weights, power) / weights.sum(axis=1) for power in (lifts, lifts * lifts))
    names += [("lift_sd", None), *(("lift_quantile", f"{level:g}") for level in levels)]
    figures += [np.sqrt(np.maximum(square - mean**2, 0)), *_quantiles(draws, levels).T]
    for name, found in zip(names, _summary(np.array(figures).T, confidence).T.tolist(), strict=True):
        yield Finding(*name, *found)


def called(draws: Draws, sums: Amounts, called_ranks: int, confidence: float) -> Iterator[Finding]:
    """The total effect on the units called each way, and their lift together. `sums` are by verdict.

    Raw effects overstate it, since units were called partly for their luck. Posterior means have that luck removed,
    however the units are chosen. The total is exact, and the draws give its error.
    """
    rank, sides, _ = np.unravel_index(draws.units.kinds, KINDS)
    for side in (side for side in (UP, DOWN) if sums.units[side]):
        units, lifts, weights = draws.take((rank < called_ranks) & (sides == side))
        error, low, high = _summary((weights * (lifts - units.lift)) @ units.control, confidence)[1:].tolist()
        # The sample may miss the few units that are called. Their own errors are the least that there can be.
        least, total = float(np.sqrt(sums.variance[side])), float(sums.effect[side])
        margin = least * float(ndtri((1 + confidence) / 2))
        figures = np.array([total, max(error, least), total + min(low, -margin), total + max(high, margin)])
        yield Finding("called_effect", VERDICTS[side], *figures.tolist())
        yield Finding("called_lift", VERDICTS[side], *(figures / sums.control[side]).tolist())
