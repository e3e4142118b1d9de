"""Moves the posteriors until the units' estimates add up to a clear overall effect.

Small-area estimation calls this benchmarking. A gap may be noise in a few large units, or a common lift that the prior
has missed. So the posteriors are conditioned on their sum, as normals would be, with a common lift that is as uncertain
as the gap is wide:

    move of a normal = own × w × its variance + common × how far it follows a common lift

Here w is what one unit of θ adds to the overall effect.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.methods.adaptive.overall_effect import OverallEffect
from aurora_spark.methods.adaptive.posterior import Posterior


class EffectSums(NamedTuple):
    """Sums (G,) over all of a group's units."""

    effect: Array  # of w × E[θ]
    variance: Array  # of w² × the variance within the normals
    following: Array  # of w × how far E[θ] follows a common lift
    weight: Array  # of w

    @classmethod
    def of(cls, groups: Groups, posterior: Posterior, follows: Array, w: Array) -> EffectSums:
        """Returns the sums of some units. `follows` (J, N) is how far each normal follows a common lift."""
        mean, variance, following = (
            np.einsum("jn,jn->n", posterior.weights, values) * (1 - posterior.unaffected) * w
            for values in (posterior.means, posterior.variances, follows)
        )
        return cls(*groups.sum(np.array([mean, variance * w, following, w])))


class Shift(NamedTuple):
    """The two factors (G,) of the move."""

    own: Array
    common: Array

    @classmethod
    def none(cls, n_groups: int) -> Shift:
        """Returns the shift that changes nothing."""
        return cls(np.zeros(n_groups), np.zeros(n_groups))

    @classmethod
    def solve(cls, overall: OverallEffect, sums: EffectSums) -> Shift:
        """Returns the least shift that brings the units' sum within the overall effect's bounds."""
        gap = sums.effect.clip(*overall.bounds) - sums.effect
        covariance = ratio(gap, np.abs(sums.weight), 0.0) ** 2 * sums.following
        own = ratio(gap, sums.variance + covariance * sums.following, 0.0)
        return cls(own, own * covariance)

    def apply(self, groups: Groups, posterior: Posterior, follows: Array, w: Array) -> Posterior:
        """Returns the moved posterior.

        The prior may yet be right, so each normal's standard deviation grows by its common move. That move then makes
        next to no calls.
        """
        common = groups.each(self.common) * follows
        means = posterior.means + groups.each(self.own) * w * posterior.variances + common
        return posterior._replace(means=means, variances=(np.sqrt(posterior.variances) + np.abs(common)) ** 2)
