"""A monotone single-index model, m(x) = t(α·x) with t non-decreasing, as a scikit-learn regressor."""

from __future__ import annotations

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.isotonic import isotonic_regression

from aurora_spark.core.block import Array


def _link(index: Array, y: Array) -> tuple[Array, Array]:
    """Knots and values of an isotonic fit to about 2 N^(1/5) bin means, carried on to the extremes."""
    edges = np.unique(np.quantile(index, np.linspace(0, 1, int(2 * len(y) ** 0.2) + 3)[1:-1]))
    bins = np.unique(np.searchsorted(edges, index), return_inverse=True)[1]
    sizes = np.bincount(bins)
    knots = np.bincount(bins, index) / sizes
    values = isotonic_regression(np.bincount(bins, y) / sizes, sample_weight=sizes)
    if len(knots) < 2 or np.diff(knots).min() <= 0:
        return np.array([0.0, 1.0]), np.full(2, y.mean())
    slopes = np.diff(values) / np.diff(knots)
    span = np.ptp(index)
    ends = values[0] - span * slopes[0], values[-1] + span * slopes[-1]
    return np.r_[knots[0] - span, knots, knots[-1] + span], np.r_[ends[0], values, ends[1]]


class MonotoneSingleIndex(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Starts α at least squares, then alternates the link with Gauss-Newton steps while the fit improves."""

    def __init__(self, steps: int = 5) -> None:
        self.steps = steps

    def fit(self, x: Array, y: Array) -> MonotoneSingleIndex:
        centred = x - x.mean(axis=0)
        direction, best = np.linalg.lstsq(centred, y - y.mean(), rcond=1e-10)[0], np.inf
        for _ in range(self.steps + 1):
            direction = direction / (np.linalg.norm(direction) or 1)
            index = x @ direction
            knots, values = _link(index, y)
            residual = y - np.interp(index, knots, values)
            if residual @ residual >= best:
                break
            best, self.direction_, self.knots_, self.values_ = residual @ residual, direction, knots, values
            slope = (np.diff(values) / np.diff(knots))[np.searchsorted(knots[1:-1], index)]
            direction = direction + np.linalg.lstsq(centred * slope[:, None], residual, rcond=1e-10)[0]
        return self

    def predict(self, x: Array) -> Array:
        return np.interp(x @ self.direction_, self.knots_, self.values_)
