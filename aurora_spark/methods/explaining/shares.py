"""How much of the variation in true lifts one column explains, and whether it is shown to explain any.

The means of y by the column's values have a weighted sum of squares Q. Noise alone gives it the mean V, which the
scatter of the units and of the buckets measures. So U = Q - V is what the means have in common with other units' other
buckets. Shrunk by U / (U + V), they would predict such held-out data best, and would then explain

    U² / (U + V).

A column with many values is thus credited only with what can be learnt of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, ndtr

from aurora_spark.core.block import Array, ratio
from aurora_spark.methods.explaining.evidence import Evidence

# A value with fewer units' worth of weight is merged with the others like it, since its mean is far from normal.
LEAST_UNITS = 10
# The values past this many, by weight, are merged too. Each more costs time, and hides a little of the rest.
MOST_VALUES = 60


class Share(NamedTuple):
    """A column's share of the variance, with its standard error and its bounds."""

    value: float
    std_error: float
    lower: float
    upper: float

    @property
    def is_shown(self) -> bool:
        """Whether the column explains any of the variance, at the confidence of the interval."""
        return self.lower > 0


def merged_values(values: Array, weights: Array) -> Array:
    """Returns each unit's value (N,) as a number from 0, with the values that have too little weight as one."""
    sums, squares = np.bincount(values, weights), np.bincount(values, weights**2)
    is_kept = sums**2 >= LEAST_UNITS * np.maximum(squares, 1e-300)
    is_kept[np.argsort(-sums.astype(np.float32), kind="stable")[MOST_VALUES:]] = False
    merged = np.where(is_kept, np.arange(len(sums)), len(sums))
    if 0 < sums[~is_kept].sum() ** 2 < LEAST_UNITS * squares[~is_kept].sum():
        merged[~is_kept] = sums.argmax()
    return np.unique(merged[values], return_inverse=True)[1]


def of_column(evidence: Evidence, values: Array, alarm: float) -> Share:
    """Returns the share of a column, from its units' values (N,). The interval misses each way with chance `alarm`."""
    weights, values = evidence.weights, merged_values(values, evidence.weights)
    sums = np.bincount(values, weights)
    if len(sums) < 2:
        return Share(0.0, 0.0, 0.0, 0.0)
    root, means = np.sqrt(sums), np.bincount(values, weights * evidence.y) / sums
    # Each row gives one value's mean less that of all units, in its own standard errors.
    influence = ((values == np.arange(len(sums))[:, None]) / root[:, None] - root[:, None] / sums.sum()) * weights
    covariances, chances = evidence.sum_variances(influence, evidence.y - means[values])
    seen, noise = float(sums @ means**2), np.einsum("epp->e", covariances)
    scale = np.einsum("epq,epq->e", covariances, covariances) / noise

    def chance_of_more(explained: float) -> float:
        """Returns the chance of a larger Q. At each design effect Q is taken for a scaled χ²."""
        if not explained:
            return float(chances @ chdtrc(noise / scale, seen / scale))
        mean, variance = noise + explained, scale * (2 * noise + 4 * explained)
        return float(chances @ chdtrc(2 * mean**2 / variance, 2 * seen * mean / variance))

    def bound(chance: float) -> float:
        if chance_of_more(0.0) >= chance:
            return 0.0
        return brentq(lambda one: chance_of_more(one) - chance, 0, most) if chance_of_more(most) > chance else most

    usual = float(np.exp(chances @ np.log(noise)))
    most, explained = 1e3 * (seen + usual), max(seen - usual, 0.0)
    whole = max(evidence.variance * sums.sum(), explained)

    def as_share(one: float) -> float:
        return float(ratio(np.array(one**2), np.array((one + usual) * whole), 0.0).clip(max=1))

    below, above, lower, upper = (as_share(bound(chance)) for chance in (ndtr(-1), ndtr(1), alarm, 1 - alarm))
    value = as_share(explained)
    return Share(value, (above - below) / 2, min(lower, value), max(upper, value))
