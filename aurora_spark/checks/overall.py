"""The effect and the lift of many units pooled, with jackknife intervals over buckets. They need no model."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from aurora_spark.core.block import Array, Sums, contrast, ratio
from aurora_spark.core.records import Finding

# An upper bound beyond this on the log scale, a factor of 150, comes of too few buckets. The plain interval stands.
WIDEST_LOG = 5.0


def _levels(cells: Sums) -> tuple[Array, Array]:
    """From (A, K) sums, each arm's metric (A,), and the same without each bucket that has data (A, k)."""
    numerator, denominator = cells
    total, weight = numerator.sum(axis=1, keepdims=True), denominator.sum(axis=1, keepdims=True)
    return ratio(total, weight)[:, 0], ratio(total - numerator, weight - denominator)[:, denominator.any(axis=0)]


def _jackknife(diagnostic: str, value: float, without: Array, confidence: float) -> Finding:
    k = len(without)
    if k < 2 or np.isnan(without).any():
        return Finding(diagnostic, None, value)
    error = float(np.sqrt((k - 1) * without.var()))
    margin = float(stdtrit(k - 1, (1 + confidence) / 2)) * error
    return Finding(diagnostic, None, value, error, value - margin, value + margin)


def effect(cells: Sums, confidence: float) -> list[Finding]:
    """`overall_effect`, unless an arm has no data. The sums are (A, K)."""
    levels, without = _levels(cells)
    value = float(contrast(levels))
    return [] if np.isnan(value) else [_jackknife("overall_effect", value, contrast(without), confidence)]


def lift(cells: Sums, confidence: float) -> list[Finding]:
    """`overall_lift`, if there are two arms and the control's level is positive. The sums are (A, K)."""
    levels, without = _levels(cells)
    if len(levels) < 2 or not levels[0] > 0 or np.isnan(levels[1]):
        return []
    value = float(levels[1] / levels[0] - 1)
    found = _jackknife("overall_lift", value, ratio(without[1], without[0]) - 1, confidence)
    if found.ci_upper is None or not (without > 0).all():
        return [found]
    # A ratio of positive levels is nearer to normal as a log, and its interval then stays above -100%.
    in_logs = _jackknife("", float(np.log1p(value)), np.log(without[1] / without[0]), confidence)
    assert in_logs.ci_lower is not None and in_logs.ci_upper is not None
    if in_logs.ci_upper > WIDEST_LOG:
        return [found]
    return [found._replace(ci_lower=float(np.expm1(in_logs.ci_lower)), ci_upper=float(np.expm1(in_logs.ci_upper)))]
