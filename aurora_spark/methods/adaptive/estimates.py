"""Effects and lifts, with their intervals, from the posterior of θ.

    effect = P × θ,     v = gain × θ,     control = pooled × (1 - s v),     lift = v / (1 - s v)

v is the effect over the pooled metric, and s is the treated arm's share of the denominator. So the control level is
shrunk together with the effect, and nothing is divided by a control that happened to have no events.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.methods.adaptive.posterior import Posterior
from aurora_spark.methods.base import Lifts, Prediction, Uncertainty
from aurora_spark.methods.noise.levels import Level
from aurora_spark.methods.noise.model import Units
from aurora_spark.methods.noise.scale import Scale

# The ways of sharing a bound's distance between θ and its factor. The extreme is flat, so a few find it.
ANGLES = np.radians([0, 25, 50, 75, 90])
# In an estimate or a draw, the control level is at least this share of the pooled one, which keeps the lift finite.
LEAST_CONTROL = 0.02
# Where a metric takes both signs, a level counts as positive if it is this many standard errors above zero.
POSITIVE_ERRORS = 3.0


class Interval(NamedTuple):
    """The posterior mean and standard deviation of a quantity, and its bounds. Each array is (N,)."""

    mean: Array
    error: Array
    lower: Array
    upper: Array

    def mean_times(self, factor: Level, sign: Array) -> tuple[Array, Array]:
        """Returns the mean and the standard deviation of the product that `times` describes."""
        error = factor.mean * np.sqrt(self.error**2 + np.expm1(factor.log_variance) * (self.error**2 + self.mean**2))
        return sign * factor.mean * self.mean, error

    def times(self, factor: Level, sign: Array, confidence: float) -> Interval:
        """Returns the interval of this quantity's product with a sign and with an independent lognormal factor.

        A bound of the product is its extreme over a circle in the two factors' normal scores, so it keeps its sign.
        """
        mean, median = factor.mean, np.exp(factor.log_mean)
        lower = np.minimum(mean * self.mean, median * self.lower)
        upper = np.maximum(mean * self.mean, median * self.upper)
        width = ndtri((1 + confidence) / 2) * np.sqrt(factor.log_variance)
        for angle in ANGLES[1:] if width.any() else ():
            stretch = np.exp(width * np.sin(angle))
            low, high = (median * (self.mean + np.cos(angle) * (bound - self.mean)) for bound in self[2:])
            lower = np.minimum(lower, np.minimum(low * stretch, low / stretch))
            upper = np.maximum(upper, np.maximum(high * stretch, high / stretch))
        bounds = np.where(sign > 0, lower, -upper), np.where(sign > 0, upper, -lower)
        return Interval(*self.mean_times(factor, sign), *bounds)


def moments(posterior: Posterior) -> Interval:
    """Returns θ's mean and standard deviation, with no bounds yet."""
    (mean, variance), affected = posterior.moments(), 1 - posterior.unaffected
    error = np.sqrt(affected * (variance + posterior.unaffected * mean**2))
    # Normals on both sides of zero cancel only to within rounding, which would give an effect of nothing a sign.
    mean = np.where(affected * np.abs(mean) > 1e-7 * error, mean, 0.0)
    return Interval(affected * mean, error, *np.full((2, len(mean)), np.nan))


def with_bounds(posterior: Posterior, theta: Interval, confidence: float) -> tuple[Interval, Array]:
    """Returns θ with its bounds, which always hold its mean, and the chance that it is positive. Zero counts half."""
    negative = np.einsum("jn,jn->n", posterior.weights, ndtr(-posterior.means / np.sqrt(posterior.variances)))
    positive, tail = np.maximum(1 - posterior.zero - negative, 0), (1 - confidence) / 2
    lower, upper = posterior.lower_bound(tail, negative), -posterior.mirrored().lower_bound(tail, positive)
    chance = (0.5 + (1 - posterior.unaffected) * (positive - negative) / 2).clip(0, 1)
    return theta._replace(lower=np.minimum(lower, theta.mean), upper=np.maximum(upper, theta.mean)), chance


def effects(theta: Interval, positive: Array, level: Level, sign: Array, confidence: float) -> Prediction:
    """Returns the effects in the metric's units."""
    mean, *uncertainty = theta.times(level, sign, confidence)
    return Prediction(mean, Uncertainty(*uncertainty, np.where(sign > 0, positive, 1 - positive)))  # type: ignore[call-arg]


class LiftScale(NamedTuple):
    """Turns θ into lifts. Arrays are (N,), and all but `share` are arbitrary where the level is not `positive`."""

    positive: Array
    gain: Array  # its sign is the scale's
    log_variance: Array  # of the gain
    share: Array
    pooled: Array  # the true level over both arms, in the metric's units
    floor: Array  # the least lift that there can be, or NaN where the level is not positive

    @classmethod
    def of(cls, block: Block, groups: Groups, units: Units, scale: Scale, has_control: Array) -> LiftScale:
        """Returns the lift scale of a prepared block. A group whose control has no events at all has no lifts."""
        own, level = units.own, units.true_level
        relative, sign, offset, _, adjusted = map(groups.each, scale)
        seen = ratio(block.totals.numerator.sum(axis=0), own.denominator, 0.0)
        # The level that was modelled counts refunds as sales, and may be that of the failures or of minus the metric.
        net = np.where(adjusted | (sign < 0), 1.0, ratio(seen, own.pooled, 1.0))
        pooled = np.where(relative, offset + sign * net * level.mean, seen)
        if_absolute = ratio(units.variance, own.denominator * seen**2, np.inf)
        log_variance = np.where(relative, level.log_variance * ratio(offset, pooled, 0.0) ** 2, if_absolute)
        is_sure = relative | (own.known & (if_absolute < POSITIVE_ERRORS**-2))
        positive = (pooled > 0) & is_sure & groups.each(has_control)
        gain, floor = sign * np.where(positive, ratio(level.mean, pooled), 1.0), np.where(relative, -1.0, -np.inf)
        return cls(
            positive,
            gain,
            np.where(positive, log_variance.clip(max=1), 0.0),
            own.treated_share,
            pooled,
            np.where(positive, floor, np.nan),
        )

    def control(self, v: Array) -> Array:
        """Returns the control level over the pooled one."""
        return np.maximum(1 - self.share * v, LEAST_CONTROL)

    def lift(self, v: Array) -> Array:
        """Returns the lift, or NaN where the level is not positive."""
        return np.maximum(v / self.control(v), self.floor)

    def beyond(self, posterior: Posterior, theta: Interval, threshold: float, shared: Array | float = 0.0) -> Array:
        """Returns the chance that the lift is past the threshold, on the side of its estimate.

        The threshold starts from a `shared` θ, where that lies on the same side.
        """
        side = np.where(theta.mean * self.gain < 0, -1.0, 1.0)
        edge = side * threshold / (1 + self.share * side * threshold) / self.gain
        edge = edge + np.where(shared * theta.mean > 0, shared, 0.0)
        return np.where(self.positive, posterior.beyond(edge, side * np.sign(self.gain)), np.nan)

    def lifts(self, theta: Interval, beyond: Array, known: Array, confidence: float) -> Lifts:
        """Returns the lifts. Where the control level may be zero, the upper bound is infinite."""
        gain = Level(np.log(np.abs(self.gain)) - self.log_variance / 2, self.log_variance)
        v = theta.times(gain, np.sign(self.gain), confidence)
        upper = np.where(self.positive & (self.share * v.upper >= 1), np.inf, self.lift(v.upper))
        control = np.where(self.positive, self.pooled * self.control(v.mean), np.nan)
        return Lifts(self.lift(v.mean), self.lift(v.lower), upper, beyond, control, known & self.positive)
