"""Gram sums of the held-out regression: each replicate's residual from the base model, on what the others show.

The columns are the features, then Auroral's departure from the base model, then the aggregate's. A rule is a vector of
coefficients on them. Its squared error against held-out buckets is its true error plus a constant that all rules share.
Rows are weighted by the held-out bucket's precision, so that a few tiny units cannot decide anything.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.core.groups import Groups
from aurora_spark.methods.adaptive import features
from aurora_spark.methods.adaptive.posterior import bayes
from aurora_spark.methods.adaptive.prior import Prior
from aurora_spark.methods.noise.model import NoiseModel
from aurora_spark.methods.noise.views import bucket_inverse_sizes

# A unit loses weight once any of its misses is this many standard deviations: beyond any heavy tail, but short of a
# corrupt value. The whole unit does, in both directions alike, since clipping the miss would bias skewed noise.
WILD_MISS = 30.0


class Labels(NamedTuple):
    """The features' families and names. All blocks give the same, so merging keeps the first."""

    families: tuple[str, ...]
    names: tuple[str, ...]


class GramSums(NamedTuple):
    """The sums of G groups for Q columns. Errors are (G,) weighted sums of squares."""

    gram: Array  # (G, Q, Q)
    by_bucket: Array  # (G, Q, K) each column times the residual
    by_unit: Array  # (G, Q, Q) the Gram matrix of the same products, summed within each unit
    n_units: Array
    aggregate_error: Array
    stated_error: Array  # the base model's posterior variance
    level_error: Array  # what the uncertain levels add to it
    normal_error: Array  # what it would be under a normal prior
    labels: dict[Labels, int]


def summarise(noise: NoiseModel, prior: Prior, block: Block, groups: Groups, auroral: Array) -> GramSums:
    """Returns the sums of units with two or more replicates. `auroral` (K, N) is its held-out estimate, or NaN."""
    block = noise.prepare(block, groups)
    units = noise.describe(block, groups, held_out=True)
    update, level = bayes(prior, groups, units, block.covariates), units.true_level
    mean, variance = update.posterior.moments()
    valid, inverse_size, tau = block.present & units.own.known, bucket_inverse_sizes(block), np.sqrt(update.signal)

    # Half of a unit's unusual scatter, on the log scale, is expected to come again in the held-out bucket.
    expected = noise.trend(groups, units.size, units.level) * np.sqrt(units.variance / units.trend)
    from_level = np.expm1(level.log_variance) * mean**2
    precision = np.where(valid, (1 - units.constant) / (expected * inverse_size + variance + from_level), 0.0)
    root, start, per_level = np.sqrt(precision), mean + groups.each(prior.centre.shock_mean), 1 / level.mean

    def departure(values: Array) -> Array:
        return np.where(valid & ~np.isnan(values), values * per_level - start, 0.0)

    residual, aggregate = departure(block.z), departure(block.held_out_aggregates())
    root *= WILD_MISS / np.maximum((root * np.maximum(np.abs(residual), np.abs(aggregate))).max(axis=0), WILD_MISS)
    built = features.build(block, units, update, mean, variance)
    columns = np.array([*(one.values for one in built), departure(auroral * groups.each(noise.scale.sign)), aggregate])
    columns[:-2] *= tau * root
    columns[-2:] *= root
    residual *= root
    products = columns * residual
    by_unit, precision = products.sum(axis=1), root**2

    # The aggregate's miss is its own noise plus the held-out bucket's, in the ratio of their inverse sizes.
    share = np.where(valid, units.own.inverse_size / (units.own.inverse_size + inverse_size), 0.0)
    normal = update.signal * update.noise / (update.signal + update.noise)
    errors = share * (residual - columns[-1]) ** 2, precision * variance, precision * from_level, precision * normal
    rows = [columns[..., span].reshape(len(columns), -1) for span in groups.spans]
    aggregate_error, stated, from_level, normal = (groups.sum(one.sum(axis=0)) for one in errors)
    return GramSums(
        gram=np.array([one @ one.T for one in rows]),
        by_bucket=groups.sum(products).transpose(2, 0, 1),
        by_unit=groups.gram(by_unit, by_unit),
        n_units=groups.sum(valid.any(axis=0)),
        aggregate_error=aggregate_error,
        stated_error=stated,
        level_error=from_level,
        normal_error=normal,
        labels={Labels(tuple(one.family for one in built), tuple(one.name for one in built)): 0},
    )
