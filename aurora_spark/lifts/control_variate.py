"""Steadies a variance that only the buckets can measure, with the one that the folds measure.

A segment's lift, the rate and the default's common shock all weigh units, whose sums are kept only by bucket. Part of
their noise is that of the overall level, whose variance is known from the folds. So in each arm

    variance = slope² × (the overall level's variance over the folds) + (the residuals' variance over the buckets),

from a regression on the overall level across the buckets. If that explains a share R² of the variance, the estimate's
own variance falls by the factor 1 - R⁴.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, ratio

# With fewer degrees of freedom, a slope would fit most of the noise by chance.
LEAST_DOF = 4


class ControlVariate(NamedTuple):
    """The noise in the overall levels of A arms in S sets of units."""

    parts: Array  # (A, S, K) the buckets' parts of it, whose squares add up to their estimate of its variance
    variances: Array  # (A, S) over the folds
    dof: Array  # (A, S) of those

    def take(self, sets: Array) -> ControlVariate:
        """Returns the noise of the sets at these positions."""
        return ControlVariate(*(values[:, sets] for values in self))

    def steadied(self, parts: Array, dof: Array) -> tuple[Array, Array]:
        """Returns a statistic's variances (A, S) and degrees of freedom, from the buckets' own parts and `dof`."""
        coarse = (self.parts**2).sum(axis=-1)
        is_usable = (dof >= LEAST_DOF) & (coarse > 0) & np.isfinite(self.variances)
        squared_slopes = np.where(is_usable, ratio((parts * self.parts).sum(axis=-1), coarse) ** 2, 0.0)
        explained = squared_slopes * np.nan_to_num(self.variances)
        variances = explained + ((parts**2).sum(axis=-1) - squared_slopes * np.nan_to_num(coarse)).clip(min=0)
        gain = np.nan_to_num(ratio(explained, variances)) ** 2
        return variances, 1 / ((1 - gain) / dof + gain / self.dof)
