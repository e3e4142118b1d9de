"""Posterior intervals. They hold on average over similar units, not for each fixed true effect."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from aurora_spark.core.block import Array, Block
from aurora_spark.core.mixture import Mixture, Posterior
from aurora_spark.methods.adaptive.levels import Level
from aurora_spark.methods.adaptive.pilot import Reading
from aurora_spark.methods.base import Prediction, Uncertainty

# The grid on which quantiles are found: log relative noise, by asinh of the standardised evidence.
LOG_NOISE = np.linspace(-8, 10, 19)
SIGNAL = np.linspace(-3, 3, 37)
# Halvings of the bracket on a quantile, which find it to about a hundredth of a standard deviation.
BISECTIONS = 9
# A prior with this much weight on one wide component is normal, and needs no table.
NORMAL_WEIGHT = 0.98
# The ways of sharing a bound's distance between θ and the level. The extreme is flat, so a few find it.
ANGLES = np.radians([0, 20, 40, 60, 80, 90])


class Calibration(NamedTuple):
    """What the held-out regression changes in the pilot's posterior.

    The error that it removes narrows the posterior. The more it moves the estimates, the less the
    posterior's fine shape can be trusted, so that is smoothed towards a normal of the same mean variance.
    """

    narrowing: float = 1.0
    smoothing: float = 0.0
    normal_share: float = 1.0


class Belief(NamedTuple):
    """What is believed of each unit's effect. Arrays are (N,)."""

    estimate: Array
    error: Array
    lower: Array
    upper: Array
    positive: Array

    def prediction(self) -> Prediction:
        return Prediction(self.estimate, Uncertainty(self.error, self.lower, self.upper, self.positive))


class Assessment(NamedTuple):
    """What effects and lifts are both made from. The belief and the posterior are in units of y."""

    oriented: Block
    reading: Reading
    belief: Belief  # given that the treatment does something, as is the posterior
    posterior: Posterior
    unaffected: Array  # the chance that it does not
    steady: Array


def _locate(values: Array, grid: Array) -> tuple[Array, Array]:
    position = ((values - grid[0]) / (grid[1] - grid[0])).clip(0, len(grid) - 1 - 1e-9)
    index = position.astype(np.intp)
    return index, position - index


@dataclass(frozen=True, eq=False)
class Quantiles:
    """`table` (2, grid) holds the distances to the two bounds in posterior standard deviations.

    Solving for each unit's quantiles would cost more than the rest of the prediction.
    """

    tail: float
    table: Array | None

    @classmethod
    def tabulate(cls, prior: Mixture, confidence: float) -> Quantiles:
        tail, main = (1 - confidence) / 2, prior.weights.argmax()
        if prior.weights[main] > NORMAL_WEIGHT and prior.variances[main] > 0.5:
            return cls(tail, None)
        noise = np.repeat(np.exp(LOG_NOISE), len(SIGNAL))
        posterior = prior.posterior(np.tile(np.sinh(SIGNAL), len(LOG_NOISE)) * np.sqrt(1 + noise), noise)
        mean, variance = posterior.moments()
        table = []
        for sign, target in ((-1, tail), (1, 1 - tail)):
            # Chebyshev's inequality brackets the quantile.
            distance = np.full(len(mean), step := tail**-0.5 / 2)
            for _ in range(BISECTIONS):
                step /= 2
                short = sign * (target - posterior.below(mean + sign * distance * np.sqrt(variance))) > 0
                distance += np.where(short, step, -step)
            table.append(distance)
        return cls(tail, np.array(table, dtype=np.float32))

    @property
    def normal(self) -> float:
        """The distance to a bound of a normal posterior."""
        return float(-ndtri(self.tail))

    def distances(self, y: Array, noise: Array) -> Array:
        """To the lower bound and to the upper, by bilinear interpolation."""
        if self.table is None:
            return np.full(2, self.normal)
        row, down = _locate(np.log(noise), LOG_NOISE)
        column, across = _locate(np.arcsinh(y / np.sqrt(1 + noise)), SIGNAL)
        corner = row * len(SIGNAL) + column
        near, far = (
            self.table.take(start, axis=1) * (1 - across) + self.table.take(start + 1, axis=1) * across
            for start in (corner, corner + len(SIGNAL))
        )
        return near + down * (far - near)


def _calibrated(reading: Reading, calibration: Calibration, applies: Array, doubt: Array) -> tuple[Array, Array]:
    """The factor on the pilot's posterior of θ, and the normal variance that is added to it."""
    scale = reading.tau * np.where(applies, calibration.narrowing, 1)
    smooth = applies * calibration.smoothing
    return np.sqrt(1 - smooth) * scale, smooth * calibration.normal_share * reading.normal_variance * scale**2 + doubt


def around(
    estimate: Array, reading: Reading, quantiles: Quantiles, calibration: Calibration, applies: Array, doubt: Array
) -> tuple[Belief, Posterior]:
    """The pilot's posterior in units of y, moved to `estimate` and calibrated for the units where that `applies`.

    Its summary comes first. `doubt` is the variance that the fitted centre and the shared noise add.
    """
    kept, plain = _calibrated(reading, calibration, applies, doubt)
    weights, means, variances = reading.posterior
    moved = Posterior(weights, estimate + (means - reading.mean) * kept, variances * kept**2 + plain)
    own = reading.variance * kept**2
    distances = quantiles.distances(reading.y, reading.noise)
    below, above = (np.sqrt(distance**2 * own + quantiles.normal**2 * plain) for distance in distances)
    lower, upper = estimate - below, estimate + above
    # The bounds are interpolated and this is exact, so near a bound they could disagree on the sign.
    tail = quantiles.tail
    least = np.where(lower > 0, 1 - tail, np.where(upper < 0, 0, tail))
    most = np.where(upper < 0, tail, np.where(lower > 0, 1, 1 - tail))
    positive = (1 - moved.below(np.zeros(1))).clip(least, most)
    return Belief(estimate, np.sqrt(own + plain), lower, upper, positive), moved


def times_level(found: Belief, level: Level, normal: float) -> Belief:
    """A relative effect in the metric's units. `normal` is the bounds' distance for a normal posterior.

    A bound of the product is its extreme over the circle of that radius in the two factors' normal scores. So it has
    the sign of the relative effect's bound.
    """
    estimate, error, lower, upper, positive = found
    mean, median, width = level.mean, np.exp(level.log_mean), normal * np.sqrt(level.log_variance)
    lowest, highest = mean * estimate, mean * estimate
    middle, *distances = median * estimate, median * (lower - estimate), median * (upper - estimate)
    for angle in ANGLES:
        stretch = np.exp(width * np.sin(angle))
        low, high = (middle + np.cos(angle) * distance for distance in distances)
        lowest = np.minimum(lowest, np.minimum(low * stretch, low / stretch))
        highest = np.maximum(highest, np.maximum(high * stretch, high / stretch))
    error = mean * np.sqrt(error**2 + np.expm1(level.log_variance) * (error**2 + estimate**2))
    return Belief(mean * estimate, error, lowest, highest, positive)


def allow_for_no_effect(found: Belief, chance: Array, tail: float) -> Belief:
    """Mixes in an effect of exactly zero, which counts half on each side.

    The interval is stretched as far as zero, and never cut down to it: an effect too small to detect is still covered.
    """
    estimate, positive = (1 - chance) * found.estimate, chance / 2 + (1 - chance) * found.positive
    lower = np.minimum(found.lower, np.where(positive < 1 - tail, 0, estimate))
    upper = np.maximum(found.upper, np.where(positive > tail, 0, estimate))
    return Belief(estimate, np.sqrt(found.error**2 + (chance * found.estimate) ** 2), lower, upper, positive)


def keep_steady(found: Belief, steady: Array, raw: Array) -> Belief:
    """A steady unit has no noise to remove, so it keeps its raw effect. Its interval is stretched to hold that."""
    estimate = np.where(steady, raw, found.estimate)
    lower, upper = np.minimum(found.lower, estimate), np.maximum(found.upper, estimate)
    return found._replace(estimate=estimate, lower=lower, upper=upper)


def mirrored(found: Belief) -> Belief:
    """The belief about minus the metric."""
    return Belief(-found.estimate, found.error, -found.upper, -found.lower, 1 - found.positive)
