"""The effect and the lift of many units pooled, with jackknife intervals over buckets. They need no model."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from aurora_spark.checks.critical_values import critical_value, welch_inverse_dof
from aurora_spark.core.block import Array, Sums, contrast, ratio
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding

# An upper bound beyond this on the log scale, a factor of 150, comes of too few buckets. The plain interval stands.
WIDEST_LOG = 5.0


def _variance(without: Array, used: Array) -> Array:
    """Returns the jackknife variances (S,), from a statistic without each bucket (S, K)."""
    k, without = used.sum(axis=1), np.where(used, without, 0.0)
    squares = ((without - ratio(without.sum(axis=1), k)[:, None]) ** 2 * used).sum(axis=1)
    return np.where(k > 1, ratio(k - 1, k) * squares, np.nan)


class Jackknife(NamedTuple):
    """The metric of A arms in S sets of units. Any axes between those two are periods, which share their buckets.

    One look leaves out a bucket from both arms at once. A `sequential` interval leaves out each arm's apart, since its
    far tail needs the degrees of freedom of both.
    """

    levels: Array  # (A, ..., S)
    without: Array  # (A, ..., S, K) the same without each bucket
    sizes: Array  # (A, S, K) the denominators
    confidence: float
    sequential: bool

    @classmethod
    def of(cls, cells: Sums, problem: Problem) -> Jackknife:
        """Returns that of (S, A, ..., K) sums."""
        numerator, denominator = (np.moveaxis(values, 0, -2) for values in cells)
        total, weight = numerator.sum(axis=-1, keepdims=True), denominator.sum(axis=-1, keepdims=True)
        sizes = denominator.sum(axis=tuple(range(1, denominator.ndim - 2)))
        without = ratio(total - numerator, weight - denominator)
        return cls(ratio(total, weight)[..., 0], without, sizes, problem.level, problem.sequential)

    @property
    def critical_values(self) -> Array:
        """The multiples (S,) of a standard error that the intervals reach each way."""
        if self.sequential:
            # The arms' sizes stand for their variances, whose own noise would make the boundary waver.
            dof = np.maximum(np.count_nonzero(self.sizes, axis=2) - 1, 1)
            inverse_dof = welch_inverse_dof(ratio(np.ones(dof.shape), self.sizes.sum(axis=2), 0.0), dof)
            return critical_value(inverse_dof, self.confidence, sequential=True)
        dof, place = np.unique(np.maximum(np.count_nonzero(self.sizes.sum(axis=0), axis=1) - 1, 1), return_inverse=True)
        return stdtrit(dof, (1 + self.confidence) / 2)[place]

    def _variances(self, statistic: Callable[[Array], Array]) -> Array:
        if not self.sequential:
            return _variance(statistic(self.without), self.sizes.sum(axis=0) > 0)
        variances = np.zeros(self.sizes.shape[1])
        for arm, sizes in enumerate(self.sizes):
            levels = np.repeat(self.levels[..., None], sizes.shape[1], axis=-1)
            levels[arm] = self.without[arm]
            variances += _variance(statistic(levels), sizes > 0)
        return variances

    def figures(self, statistic: Callable[[Array], Array]) -> Array:
        """Returns (4, S) a statistic of the levels, its standard error and its bounds. The last three may be NaN."""
        value, error = statistic(self.levels), np.sqrt(self._variances(statistic))
        margin = self.critical_values * error
        return np.array([value, error, value - margin, value + margin])

    def lifts(self) -> Array:
        """Returns the `figures` of each set's lift. It needs two arms and a positive control."""
        if len(self.levels) < 2:
            return np.full((4, self.sizes.shape[1]), np.nan)
        plain = self.figures(lift)
        # A ratio of positive levels is nearer to normal as a log, and its interval then stays above -100%.
        with np.errstate(divide="ignore", invalid="ignore"):
            in_logs = self.figures(lambda levels: np.log(ratio(levels[1], levels[0])))[2:]
        as_log = ((self.without > 0) | (self.sizes.sum(axis=0) == 0)).all(axis=(0, 2)) & (in_logs[1] <= WIDEST_LOG)
        plain[2:, as_log] = np.expm1(in_logs[:, as_log])
        return plain


def lift(levels: Array) -> Array:
    """Returns the lift of two arms' levels, which is NaN unless the control's is positive."""
    return ratio(levels[1], levels[0]) - 1


def findings(cells: Sums, problem: Problem) -> list[list[Finding]]:
    """Returns `overall_effect` and `overall_lift`, where they exist, for each of S sets of (S, A, K) sums."""
    jackknife = Jackknife.of(cells, problem)
    figures = np.array([jackknife.figures(contrast), jackknife.lifts()])
    by_set = np.where(np.isnan(figures), None, figures).transpose(2, 0, 1).tolist()  # type: ignore[call-overload]
    names = "overall_effect", "overall_lift"
    return [
        [Finding(name, None, *row) for name, row in zip(names, rows, strict=True) if row[0] is not None]
        for rows in by_set
    ]
