"""Gram sums of the held-out regression: each replicate's residual from the pilot, on what the other buckets show.

The columns are the features, then Auroral's departure from the pilot if there is one, then the aggregate's. A rule is
a vector of coefficients on them. Its squared error against held-out buckets is its true error plus a constant that
all rules share. Rows are weighted by the held-out bucket's precision, so that a few tiny units cannot decide anything.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.core.moments import Moments
from aurora_spark.methods.adaptive import features
from aurora_spark.methods.adaptive.pilot import Pilot, Reading, without_shocks
from aurora_spark.methods.linear.stratified import StratifiedModel
from aurora_spark.noise.views import bucket_reach

# A unit loses weight once any of its misses is this many standard deviations: beyond any heavy tail, but short of a
# corrupt value. The whole unit does, in both directions alike, since clipping the miss would bias skewed noise.
WILD_MISS = 30.0


class Labels(NamedTuple):
    """The features' families and names. All blocks give the same, so merging keeps the first."""

    families: tuple[str, ...]
    names: tuple[str, ...]


class Sums(NamedTuple):
    """For Q columns. Errors are weighted sums of squares."""

    gram: Array  # (Q, Q)
    by_bucket: Array  # (Q, K) each column times the residual
    by_unit: Moments  # of the same products, summed within each unit
    aggregate_error: float
    stated_error: float  # the pilot's posterior variance
    level_error: float  # what the doubt about levels adds to it
    normal_error: float  # what that would be under a normal prior
    labels: dict[Labels, int]


def precision(pilot: Pilot, block: Block, reading: Reading) -> Array:
    """(K, N) one over the variance of each held-out residual, in units of τ. NaN where the replicate is missing."""
    traits = reading.traits
    unusual = np.where(reading.evidence.known, reading.moderated / reading.trend, 1)
    expected = pilot.noise.trend(traits.size, traits.level) * np.sqrt(unusual)
    return 1 / (expected * bucket_reach(block) / reading.tau**2 + reading.variance + reading.level_doubt)


def summarise(pilot: Pilot, regress: bool, auroral: StratifiedModel | None, block: Block) -> Sums | None:
    """With `regress` off there are no features, and the sums only score the pilot."""
    block = block.take(block.count > 1)
    oriented = pilot.scale.orient(block)
    calm = without_shocks(oriented, pilot.centre.shocks, pilot.scale.relative)
    reading = pilot.read(calm, held_out=True)
    valid = block.present & reading.evidence.known & ~pilot.steady(oriented)
    if not valid.any():
        return None
    shift, estimate, step = (
        pilot.centre.common.shared_mean * reading.traits.true_level.mean,
        reading.estimate,
        reading.step,
    )
    root = np.sqrt(np.where(valid, precision(pilot, calm, reading), 0.0))

    def departure(values: Array) -> Array:
        return np.where(valid, (values - shift - estimate) / step, 0.0) * root

    built = list(features.build(calm, reading)) if regress else []
    others = [] if auroral is None else [pilot.scale.sign * auroral.held_out(block)]
    others.append(calm.held_out_aggregates())
    columns = np.array([*(feature.values * root for feature in built), *map(departure, others)])
    residual = departure(calm.z)
    tame = WILD_MISS / np.maximum(np.maximum(np.abs(residual), np.abs(columns[-1])).max(axis=0), WILD_MISS)
    columns, residual, root = columns * tame, residual * tame, root * tame

    # The aggregate's miss is its own noise plus the held-out bucket's, in the ratio of their reaches.
    reach = reading.evidence.reach
    share = np.where(valid, reach / (reach + bucket_reach(block)), 0.0)
    flat = columns.reshape(len(columns), -1)
    return Sums(
        gram=flat @ flat.T,
        by_bucket=np.einsum("qkn,kn->qk", columns, residual),
        by_unit=Moments.of(np.einsum("qkn,kn->qn", columns, residual).compress(valid.any(axis=0), axis=1)),
        aggregate_error=float((share * (residual - columns[-1]) ** 2).sum()),
        stated_error=float((root**2 * reading.variance).sum()),
        level_error=float((root**2 * reading.level_doubt).sum()),
        normal_error=float((root**2 * reading.normal_variance).sum()),
        labels={Labels(tuple(one.family for one in built), tuple(one.name for one in built)): 0},
    )
