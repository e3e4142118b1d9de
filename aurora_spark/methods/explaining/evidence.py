"""A sample's evidence on its units' lifts, as the default's prior would weight it if it knew no attribute."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.problem import Problem
from aurora_spark.methods.adaptive import centre, design_effect
from aurora_spark.methods.adaptive.coefficients import Learnt
from aurora_spark.methods.adaptive.design_effect import DESIGN_EFFECTS
from aurora_spark.methods.adaptive.estimates import LiftScale
from aurora_spark.methods.adaptive.prior import fit_moments
from aurora_spark.methods.noise.fit import fit_noise


class Evidence(NamedTuple):
    """One group's units, which lie along the last axis. y is as in `Summaries`, less its weighted mean."""

    ids: Array
    attributes: Array  # (E, N)
    y: Array
    weights: Array  # one over the variance of y
    noise: Array  # the part of that variance which is noise
    parts: Array  # (A, K, N) the cells' parts of the noise
    scores: Array  # (F, N) of disjoint sets of buckets. A score's mean is the unit's effect times its share
    shares: Array  # (F, N)
    lifts: Array  # (2, N) what turns y into a lift: the mean that was taken off, and a gain, which may be NaN
    treated_shares: Array  # of the denominators
    variance: float  # of the true effects, under the same weights

    def sum_variances(self, influence: Array, residuals: Array) -> tuple[Array, Array]:
        """Returns the covariance (E, Q, Q) of the sums `influence` (Q, N) @ y at each design effect, and its chances.

        The noise that units share is taken to have the shape that the buckets' own sums show.
        """
        own = (influence * residuals) @ (influence * residuals).T
        # Few units can agree by luck, so the variance is at least what the weights imply.
        implied = (influence / self.weights) @ influence.T
        own += np.diag(np.maximum(np.diag(implied - own), 0))
        sums = self.parts @ influence.T
        by_arm = np.einsum("akn,akn->an", self.parts, self.parts) @ (influence**2).sum(axis=0)
        between = np.einsum("akp,akq->pq", sums, sums)
        arm_dof = np.maximum(np.count_nonzero(sums.any(axis=2), axis=1) - 1, 1)
        dof = ratio(by_arm.sum() ** 2, (by_arm**2 / arm_dof).sum(), 0.0)
        # Some of the sums may share all their noise, so they count as the fewest that the buckets' own scatter allows.
        spread = ratio((between**2).sum(), between.trace() ** 2, 1.0)
        n_sums = np.clip(ratio(1 - 1 / np.maximum(dof, 2), spread - 1 / np.maximum(dof, 2), np.inf), 1, len(influence))
        chances = design_effect.measure(*np.atleast_1d(between.trace(), by_arm.sum(), dof * n_sums, len(self.y)))
        shared = between * ratio((influence**2 @ self.noise).sum(), between.trace(), 0.0)
        return own + (DESIGN_EFFECTS[..., None] - 1) * shared, chances[:, 0]


def of_groups(problems: Sequence[Problem], block: Block) -> list[Evidence]:
    """Returns the evidence of each group in a sample of units that have data in both arms. Some may have no units."""
    assert block.attributes is not None
    groups = Groups.of(block, len(problems))
    noise, sample = fit_noise(block, groups, problems)
    mean, spread, moment, weighted = fit_moments(noise, sample, groups, Learnt(), None)
    weights, terms = weighted.weights, centre.design(sample.units, sample.block.covariates)
    common = groups.mean(weighted.y, weights)
    fitted = groups.linear(mean.coefficients, terms)
    # Where the data cannot tell τ² from zero, its standard error stands for it.
    about_centre = groups.mean(spread.of(groups, terms[centre.TRAITS]), weights)
    variances = about_centre * np.maximum(moment.estimate, moment.error)
    variances += groups.mean((fitted - groups.each(groups.mean(fitted, weights))) ** 2, weights)
    scale = LiftScale.of(sample.block, groups, sample.units, noise.scale, np.ones(groups.n, dtype=bool))
    lifts = np.array(np.broadcast_arrays(groups.each(common), np.where(scale.positive, scale.gain, np.nan)))
    scores = weighted.folds.score - groups.each(common) * weighted.folds.share
    arrays = block.ids, block.attributes, weighted.y - groups.each(common), weights, weighted.noise, weighted.parts
    found = []
    for span, variance in zip(groups.spans, variances.tolist(), strict=True):
        used = span.start + np.flatnonzero(weights[span] > 0)
        own = (values.take(used, axis=-1) for values in (*arrays, scores, weighted.folds.share, lifts, scale.share))
        found.append(Evidence(*own, variance))  # type: ignore[call-arg]
    return found
