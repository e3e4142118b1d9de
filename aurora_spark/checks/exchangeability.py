"""Whether a unit's replicates look the same in any order, as Aurora assumes.

Three departures are tested against the within-unit permutation distribution: a bucket that runs high or
low, a bucket that is noisier, and neighbouring buckets that move together, as days do. Residuals are
scaled to length one in each unit, so no unit can dominate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.records import Finding

ALARM = 1e-4
# Millions of units make any departure significant. Below this size, in noise standard deviations, it
# does the estimates no harm.
MATERIAL = 0.05
# Departures that matter are plain in this many units, so larger groups are sampled.
ENOUGH_UNITS = 10_000

MESSAGES = {
    "bucket_mean": "Some buckets run higher than others across units.",
    "bucket_spread": "Some buckets are noisier than others across units.",
    "serial_correlation": "Neighbouring buckets are correlated within units.",
}
# The tests take units for independent, so they cannot tell these two causes apart.
REMEDY = (
    " Buckets should be equal, random splits of users, not periods or segments."
    " If they are, a few heavy users meet many units, which the intervals of auto and adaptive allow for."
)
# Buckets from a hash of the user are random, which leaves the second cause.
COMMON_SHOCKS = "A few heavy users meet many units. The intervals of auto and adaptive allow for that shared noise."


class Scores(NamedTuple):
    """Summed scores (K, G), and their covariance (K, K, G) under permutation."""

    total: Array
    covariance: Array


class BucketSums(NamedTuple):
    """The sums of G groups, which lie along the last axis."""

    mean: Scores
    spread: Scores
    replicates: Array  # (K, G)
    serial: Array  # (2, G) sum and sum of squares of the centred lag-one products


def _scores(groups: Groups, values: Array, present: Array, count: Array) -> Scores:
    variance = np.einsum("kn,kn->n", values, values) / (count - 1)
    shared = groups.gram(present * (variance / count), present).T
    return Scores(groups.sum(values), np.eye(len(values))[..., None] * groups.sum(present * variance) - shared)


def summarise(block: Block, groups: Groups) -> BucketSums:
    """Returns the sums of the units whose replicates vary."""
    varies = block.sample_variance > 1e-24 * block.mean**2
    block, groups = block.take(varies), groups.take(varies)
    present, count = block.present.astype(float), block.count
    scaled = block.residuals / np.sqrt(block.sample_variance)
    size = np.abs(scaled)
    size = (size - size.sum(axis=0) / count) * present * (count > 2)
    neighbours = np.einsum("kn,kn->n", present[1:], present[:-1])
    serial = (np.einsum("kn,kn->n", scaled[1:], scaled[:-1]) + neighbours / count) * (count > 2)
    scores = (_scores(groups, values, present, count) for values in (scaled, size))
    return BucketSums(next(scores), next(scores), groups.sum(present), groups.sum(np.array([serial, serial**2])))


def findings(sums: BucketSums, equal_buckets: bool = True, hashed_buckets: bool = False) -> list[Finding]:
    """Returns the tests of one group's sums.

    Buckets that were folded to unequal sizes are meant to differ in their spread. Hashed ones raise no warning.
    """
    if not sums.replicates.any():
        return []
    tests = {}
    for subject, scores in (("bucket_mean", sums.mean), ("bucket_spread", sums.spread)):
        values, vectors = np.linalg.eigh(scores.covariance)
        keep = values > 1e-9 * max(values[-1], 1)
        if keep.any() and (equal_buckets or subject == "bucket_mean"):
            statistic = ((scores.total @ vectors[:, keep]) ** 2 / values[keep]).sum()
            size = np.abs(ratio(scores.total, sums.replicates, 0.0)).max()
            tests[subject] = chdtrc(keep.sum(), statistic), size
    total, squares = sums.serial
    if squares > 1e-9:
        tests["serial_correlation"] = chdtrc(1, total**2 / squares), abs(total) / sums.replicates.sum()
    out = []
    for name, (p, size) in tests.items():
        finding, departs = Finding("exchangeability", name, float(p)), p < ALARM and size > MATERIAL
        if not hashed_buckets:
            finding = finding.warn_if(departs, MESSAGES[name] + REMEDY)
        elif departs and name == "bucket_mean":
            finding = finding._replace(message=COMMON_SHOCKS)
        out.append(finding)
    return out
