"""What keeps the prior's moments unbiased where rows carry weights.

With weights, the arm that an event fell in shows in its size. The pooled metric then knows of the arms, and a y that
was divided by it no longer has mean zero. So the moments are made linear in the numerators, where rows have weights.
"""

from __future__ import annotations

import numpy as np

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.methods.adaptive.heterogeneity import folded
from aurora_spark.methods.noise.fit import Sampled
from aurora_spark.methods.noise.model import NoiseModel

# The linear y may differ from the usual one by this many standard errors. One huge order would otherwise swamp it.
FURTHEST_ERRORS = 2.0


def usual_noise(model: NoiseModel, sample: Sampled, groups: Groups) -> Array:
    """Returns the variance of y that weights in the moments assume. For events, it undoes the division by the level."""
    own, trend = sample.units.own, sample.units.trend
    if not model.arms.weighted.any():
        return trend * own.inverse_size
    power, dispersion = groups.each(model.levels.power), groups.each(model.levels.dispersion)
    linear = dispersion * np.where(own.pooled > 0, own.pooled, 1.0) ** (power - 2)
    return trend * (linear / trend) ** groups.each(model.arms.weighted) * own.inverse_size


def unbiased_y(model: NoiseModel, sample: Sampled, groups: Groups) -> Array:
    """Returns the y that the centre is fitted to. For prices, each fold's difference is over the other folds' level."""
    y, share = sample.units.own.y, model.arms.weighted * (model.levels.power - 1)
    if not share.any():
        return y
    (x0, x1), (n0, n1) = folded(sample.block)
    x, n, imagined = x0 + x1, n0 + n1, groups.each(model.levels.dispersion)
    usual = np.exp(model.levels.prior_mean(groups, sample.units.size))
    others = ratio(x.sum(axis=0) - x + imagined * usual, n.sum(axis=0) - n + imagined, 1.0)
    # A fold's own size would discount its heavy rows, so the others give that too, with the smallest unit's added.
    size = (n.sum(axis=0) - n + groups.each(np.exp(model.size.low))) / max(len(n) - 1, 1)
    linear = ratio(x1 * n0 - x0 * n1, size * others, 0.0).sum(axis=0) * sample.units.own.inverse_size
    furthest = FURTHEST_ERRORS * np.sqrt(sample.units.trend * sample.units.own.inverse_size)
    return y + groups.each(share) * (linear - y).clip(-furthest, furthest)
