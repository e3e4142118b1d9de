"""Finds the values of a column whose units moved furthest from the rest."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, ratio
from aurora_spark.methods.explaining.evidence import Evidence

# Each category that is named must add this much to the explained sum of squares, as two standard errors would.
LEAST_GAIN = 4.0


class Split(NamedTuple):
    """The `values` of the units that moved further, and the typical lifts of those and of the rest."""

    values: list[int]
    lift: float
    rest: float


def _candidates(means: Array, is_present: Array, n_ordered: int) -> Array:
    """Returns (S, V) the sets of values that may be named: each run of bins, or the lowest categories by mean."""
    numbers = np.arange(len(means))
    if n_ordered:
        first, last = np.triu_indices(n_ordered)
        runs = (first[:, None] <= numbers) & (numbers <= last[:, None])
        return np.vstack([runs, numbers >= n_ordered]) & is_present
    ranks = np.argsort(np.argsort(means.astype(np.float32), kind="stable"))
    return (ranks < numbers[1:, None]) & is_present


def _typical_lift(evidence: Evidence, units: Array) -> float:
    """Returns the lift of some units' weighted mean, or NaN if most of their weight has no lift."""
    (common, gains), weights = evidence.lifts[:, units], evidence.weights[units]
    if 2 * weights[np.isnan(gains)].sum() > weights.sum():
        return np.nan
    known = ~np.isnan(gains)
    change = np.average(((evidence.y[units] + common) * gains)[known], weights=weights[known])
    treated_share = np.average(evidence.treated_shares[units], weights=weights)
    return float(ratio(change, 1 - treated_share * change)) if change * treated_share < 1 else np.inf


def best_split(evidence: Evidence, values: Array, n_ordered: int) -> Split:
    """Returns the split that explains most. The first `n_ordered` values are a number's bins, in their order."""
    weights, sums = np.bincount(values, evidence.weights), np.bincount(values, evidence.weights * evidence.y)
    sets = _candidates(ratio(sums, weights, 0.0), weights > 0, min(n_ordered, len(weights)))
    inside = sets @ weights
    gains = ratio((sets @ sums) ** 2, inside * (~sets @ weights), 0.0)
    gains *= weights.sum()
    if not n_ordered:
        gains -= LEAST_GAIN * np.minimum(sets.sum(axis=1), (~sets & (weights > 0)).sum(axis=1))
    gains[(inside == 0) | (~sets @ weights == 0)] = -np.inf
    best = sets[gains.astype(np.float32).argmax()]
    lifts = [_typical_lift(evidence, side[values]) for side in (best, ~best)]
    if abs(np.log1p(max(lifts[1], -0.999))) > abs(np.log1p(max(lifts[0], -0.999))):
        best, lifts = ~best & (weights > 0), lifts[::-1]
    return Split(np.flatnonzero(best).tolist(), *lifts)
