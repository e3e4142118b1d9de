"""The effect and the lift of many units pooled, with jackknife intervals over buckets. They need no model."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from aurora_spark.core.block import Array, Sums, contrast, ratio
from aurora_spark.core.records import Finding

# An upper bound beyond this on the log scale, a factor of 150, comes of too few buckets. The plain interval stands.
WIDEST_LOG = 5.0


def _levels(cells: Sums) -> tuple[Array, Array, Array]:
    """Returns each arm's metric (A, S), the same without each bucket (A, S, K), and which buckets (S, K) have data."""
    numerator, denominator = (np.moveaxis(values, 1, 0) for values in cells)
    total, weight = numerator.sum(axis=2, keepdims=True), denominator.sum(axis=2, keepdims=True)
    return ratio(total, weight)[..., 0], ratio(total - numerator, weight - denominator), denominator.sum(axis=0) > 0


def _jackknife(value: Array, without: Array, used: Array, confidence: float) -> Array:
    """Returns (4, S) the value, its standard error and its bounds, of which the last three may be NaN."""
    k, without = used.sum(axis=1), np.where(used, without, 0.0)
    squares = ((without - ratio(without.sum(axis=1), k)[:, None]) ** 2 * used).sum(axis=1)
    error = np.sqrt(np.where(k > 1, ratio(k - 1, k) * squares, np.nan))
    dof, place = np.unique(np.maximum(k - 1, 1), return_inverse=True)
    margin = stdtrit(dof, (1 + confidence) / 2)[place] * error
    return np.array([value, error, value - margin, value + margin])


def findings(cells: Sums, confidence: float) -> list[list[Finding]]:
    """Returns `overall_effect` and `overall_lift`, where they exist, for each of S sets of (S, A, K) sums."""
    levels, without, used = _levels(cells)
    figures = np.array([_jackknife(contrast(levels), contrast(without), used, confidence), lifts(cells, confidence)])
    by_set = np.where(np.isnan(figures), None, figures).transpose(2, 0, 1).tolist()  # type: ignore[call-overload]
    names = "overall_effect", "overall_lift"
    return [
        [Finding(name, None, *row) for name, row in zip(names, rows, strict=True) if row[0] is not None]
        for rows in by_set
    ]


def lifts(cells: Sums, confidence: float) -> Array:
    """Returns (4, S) each set's lift, its standard error and its bounds. It needs two arms and a positive control."""
    levels, without, used = _levels(cells)
    if len(levels) < 2:
        return np.full((4, len(used)), np.nan)
    ratios = ratio(without[1], without[0])
    plain = _jackknife(ratio(levels[1], levels[0]) - 1, ratios - 1, used, confidence)
    # A ratio of positive levels is nearer to normal as a log, and its interval then stays above -100%.
    with np.errstate(divide="ignore", invalid="ignore"):
        in_logs = _jackknife(np.log1p(plain[0]), np.log(ratios), used, confidence)[2:]
    as_log = ((without > 0) | ~used).all(axis=(0, 2)) & (in_logs[1] <= WIDEST_LOG)
    plain[2:, as_log] = np.expm1(in_logs[:, as_log])
    return plain
