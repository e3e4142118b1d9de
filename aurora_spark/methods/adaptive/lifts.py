"""Lifts, from the belief about a unit's effect u in units of y.

    v = gain × u is the effect over the pooled level,     control = pooled × (1 - s v),     lift = v / (1 - s v)

where s is the treated arm's share of the denominator. So the control level is shrunk together with the effect, and
nothing is divided by a control that happened to have no events. The gain is itself in doubt: y was divided by levels
that were only estimated, so the scale of u is known no better than those of the units that τ was learnt from.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.methods.adaptive import intervals
from aurora_spark.methods.adaptive.intervals import Assessment, Belief, Quantiles
from aurora_spark.methods.adaptive.levels import Level
from aurora_spark.methods.adaptive.pilot import Pilot, Reading
from aurora_spark.methods.adaptive.sparsity import Shapes
from aurora_spark.methods.base import Lifts

# The control level is taken to be at least this share of the pooled one, which bounds a lift.
LEAST_CONTROL = 0.02
# Where a metric takes both signs, a level counts as positive if it is this many standard errors above zero.
POSITIVE_ERRORS = 3.0


class Conversion(NamedTuple):
    """From u to lifts. Arrays are (N,), and all but `share` are arbitrary where a level is not `positive`."""

    positive: Array
    gain: Array  # its sign is the scale's
    log_variance: Array  # of the gain
    share: Array
    pooled: Array  # the true level over both arms, in the metric's units
    floor: float  # the least lift that there can be

    @classmethod
    def of(cls, pilot: Pilot, oriented: Block, reading: Reading) -> Conversion:
        scale, evidence, level = pilot.scale, reading.evidence, reading.traits.true_level
        seen = ratio(oriented.totals.numerator.sum(axis=0), evidence.denominator, 0.0)
        share, floor = np.where(evidence.known, evidence.treated_share, pilot.treated_share), -1.0
        if not scale.relative:
            log_variance = ratio(reading.moderated, evidence.denominator * seen**2, np.inf)
            positive = evidence.known & (seen > 0) & (log_variance < POSITIVE_ERRORS**-2)
            pooled, floor = seen, -np.inf
        elif scale.sign < 0:
            # The level that was modelled is that of the failures, or of minus the metric.
            pooled = scale.offset - level.mean
            positive = pooled > 0
            log_variance = pilot.level_variance + level.log_variance * ratio(np.array(scale.offset), pooled, 0.0) ** 2
        else:
            # The level that was modelled counts refunds as if they were sales.
            net = np.ones_like(seen) if scale.adjusted else ratio(seen, evidence.pooled, 1.0)
            pooled, positive, log_variance = net * level.mean, net > 0, np.full_like(seen, pilot.level_variance)
        gain = scale.sign * np.where(positive, ratio(level.mean, pooled), 1.0)
        return cls(positive, gain, np.where(positive, log_variance.clip(max=1), 0.0), share, pooled, floor)

    def control(self, v: Array) -> Array:
        """The control level over the pooled one."""
        return np.maximum(1 - self.share * v, LEAST_CONTROL)

    def lift(self, v: Array) -> Array:
        """NaN where the level is not positive."""
        return np.where(self.positive, np.maximum(v / self.control(v), self.floor), np.nan)

    def at_lift(self, lift: Array) -> Array:
        """The u at which a unit has this lift."""
        return lift / (1 + self.share * lift) / self.gain


def _past_under(shapes: Shapes, pilot: Pilot, reading: Reading, edge: Array, side: Array) -> Array:
    """(N,) the least chance, over the shapes, that u lies past `edge` on the side whose sign is given."""
    seen = pilot.seen(reading)
    weights, means, variances = shapes.posterior(seen, pilot.n_units)
    doubt = seen.blur + reading.from_prior**2 * pilot.centre.variance(reading.traits) / reading.tau**2
    past = ndtr(side * (means - shapes.real * seen.zero - edge / reading.tau) / np.sqrt(variances + doubt + 1e-300))
    past[0] *= ~shapes.untouched
    return (weights * past).sum(axis=0).min(axis=0)


def _chance_past(assessment: Assessment, pilot: Pilot, edge: Array, side: Array) -> Array:
    """The lower of the pilot's chance, and that under the sparsest shapes that the data allow."""
    below = assessment.posterior.below(edge)
    chance = np.where(side > 0, 1 - below, below)
    if pilot.sparsity.sparsest is not None:
        chance = np.minimum(chance, _past_under(pilot.sparsity.sparsest, pilot, assessment.reading, edge, side))
    return (chance * (1 - assessment.unaffected)).clip(0, 1)


def _over_pooled(assessment: Assessment, conversion: Conversion, quantiles: Quantiles) -> Belief:
    """The belief about v."""
    found, size, log_variance = assessment.belief, np.abs(conversion.gain), conversion.log_variance
    gain = Level(np.log(size) - log_variance / 2, log_variance, np.zeros_like(size))
    found = intervals.times_level(found, gain, quantiles.normal)
    found = intervals.allow_for_no_effect(found, assessment.unaffected, quantiles.tail)
    evidence = assessment.reading.evidence
    return intervals.keep_steady(
        found, assessment.steady, size * ratio(assessment.oriented.aggregate, evidence.divisor)
    )


def lifts_of(assessment: Assessment, pilot: Pilot, quantiles: Quantiles, threshold: float) -> Lifts:
    """For a block that has two arms."""
    conversion = Conversion.of(pilot, assessment.oriented, assessment.reading)
    v = _over_pooled(assessment, conversion, quantiles)
    v = v if pilot.scale.sign > 0 else intervals.mirrored(v)
    lift, lower, upper = (conversion.lift(values) for values in (v.estimate, v.lower, v.upper))
    side = np.where(v.estimate < 0, -1.0, 1.0)
    beyond = _chance_past(assessment, pilot, conversion.at_lift(side * threshold), side * pilot.scale.sign)
    beyond = np.where(assessment.steady & (np.abs(lift) <= threshold), 0.0, beyond)
    beyond, control = (
        np.where(conversion.positive, values, np.nan)
        for values in (beyond, conversion.pooled * conversion.control(v.estimate))
    )
    return Lifts(lift, lower, upper, beyond, control, assessment.reading.evidence.known & conversion.positive)
