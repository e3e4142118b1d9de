"""Learns the adjustment from a sample of units, on one executor.

It regresses each cell's distance from its own arm's level on its pre-period residual, so no treatment effect enters.
What all units share in a cell is fitted apart, since it gives only one observation for each cell however many units
there are.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from aurora_spark.core.block import Array, Block, Sums, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.passes import Pass
from aurora_spark.core.problem import AsCounted, Problem
from aurora_spark.core.records import Finding
from aurora_spark.core.ridge import learn_ridge
from aurora_spark.core.sampling import Sample, Sampler
from aurora_spark.lifts import cuped
from aurora_spark.methods.adjustment.model import Adjustment, PreResiduals, SlopeBasis, magnitude, oriented
from aurora_spark.methods.adjustment.overlap import overlap_warning
from aurora_spark.methods.noise.scale import Scale
from aurora_spark.methods.noise.variances import bounded_exp, gamma_regression, trend_weight

# A handful of slopes are well learnt from this many replicates.
SAMPLE_REPLICATES = 200_000
# With fewer units that vary in both periods, nothing is learnt.
LEAST_UNITS = 10
# Pre-period residuals are used only if they predict this many standard errors better than other users' do. An earlier
# period that says nothing then almost always changes nothing.
LEAST_SCORE = 3.0
# The chance that the common part is used though it predicts nothing.
COMMON_ALARM = 0.005
# A distance counts up to this many standard deviations, so that no wild cell sets the slopes.
FURTHEST_RESIDUAL = 10.0
# Bounds on the prior standard deviations of the usual slope, and of its changes with size.
WIDEST_SLOPE, WIDEST_CHANGE = 10.0, 1.0


def learn_adjustment(problem: Problem) -> Pass:
    """Returns the pass that learns the adjustment.

    Its result is the adjustment, or None if there is to be none, and what `diagnostics` says of it.
    """
    sampler = problem.sampler(SAMPLE_REPLICATES / len(problem.buckets))
    return Pass(partial(_gather, sampler), partial(_solve, problem), bulky=True)


def _gather(sampler: Sampler, block: Block) -> Sample:
    block = block.take(sampler.mask(block) & ~np.isnan(block.aggregate))
    assert block.before is not None
    return Sample.of(block.ids, *block.arms, *block.before)


def _within_arms(values: Array, weights: Array) -> Array:
    """Returns (..., 2, K, N) values less their weighted mean in each unit and arm."""
    return values - ratio((values * weights).sum(axis=-2), weights.sum(axis=-2), 0.0)[..., None, :]


def _common(values: Array, weights: Array) -> Array:
    """(..., 2, K) weighted means over units."""
    return ratio((values * weights).sum(axis=-1), weights.sum(axis=-1), 0.0)


def _scatter(values: Array, sums: Sums) -> tuple[Array, Array]:
    """(N,) each unit's variance of values that are centred within arms, per unit of denominator, and its trend."""
    dof = np.maximum((sums.denominator > 0).sum(axis=1) - 1, 0).sum(axis=0)
    own, usual = ratio((sums.denominator * values**2).sum(axis=(0, 1)), dof, 0.0), magnitude(sums)
    total = sums.denominator.sum(axis=(0, 1))
    logs = np.log([np.where(usual > 0, size, 1.0) for size in (total, usual)])
    logs -= logs.mean(axis=1, keepdims=True)
    design = np.array([np.ones(len(own)), *logs, *logs**2, logs.prod(axis=0)])
    penalties = np.append(0.0, np.ones(len(design) - 1))
    coefficients = gamma_regression(Groups.single(len(own)), design, own, trend_weight(dof) * (usual > 0), penalties)
    return own, bounded_exp(coefficients[:, 0] @ design)


class _Regression(NamedTuple):
    """The regression of cells on their pre-period residuals. Arrays end in (2, K, N), and are centred within arms."""

    response: Array
    features: Array  # the pre-period residual, times each function of the basis
    weights: Array  # about the inverse of the response's variance
    pre_weights: Array  # the same for the pre-period residual
    blind_weights: Array  # `pre_weights` from the trend alone, which is blind to the arm that an event fell in

    @classmethod
    def of(cls, now: Sums, before: Sums, pre: PreResiduals, basis: SlopeBasis, relative: bool) -> _Regression | None:
        response = _within_arms(ratio(*now, 0.0), now.denominator)
        response = ratio(response, magnitude(now), 0.0) if relative else response
        features = _within_arms(np.array(basis.of(pre)) * pre.residual, now.denominator)
        varies = (np.abs(response * now.denominator) > 0).any(axis=(0, 1))
        earlier = Sums(before.numerator, before.denominator * pre.known)
        pre_residual = _within_arms(pre.residual, earlier.denominator)
        if np.count_nonzero(varies & (np.abs(pre_residual * earlier.denominator) > 0).any(axis=(0, 1))) < LEAST_UNITS:
            return None
        # Weights that read a unit's own response would favour those that happen to be quiet, and shrink the slope.
        (_, trend), (own, pre_trend) = _scatter(response, now), _scatter(pre_residual, earlier)
        # A unit that has no pre-period residuals is taken for a usual one.
        excess = np.where(own > 0, (1 + own / pre_trend) / 2, 1.0)
        weights = now.denominator * (magnitude(now) > 0) / (trend * excess)
        limit = FURTHEST_RESIDUAL * ratio(np.ones(1), np.sqrt(weights), 0.0)
        blind_weights = earlier.denominator / pre_trend
        return cls(response.clip(-limit, limit), features, weights, blind_weights / excess, blind_weights)

    def without_common(self) -> _Regression:
        response, features = (values - _common(values, self.weights)[..., None] for values in self[:2])
        return self._replace(response=response, features=features)

    def score(self) -> tuple[float, float]:
        """Returns how well pre-period residuals predict, and how many times shared noise inflates a variance.

        The first is in standard errors. The other arm's users have nothing to do with a cell, so their residuals
        show what chance alone gives.
        """
        k = self.response.shape[1]
        response = (self.response * np.sqrt(self.weights)).reshape(2 * k, -1)
        pre_residual = (self.features[0] * np.sqrt(self.pre_weights)).reshape(2 * k, -1)
        products = response @ pre_residual.T
        by_chance = np.mean([products[:k, k:] ** 2, products[k:, :k] ** 2]) * 2 * k
        independent = float(((response * pre_residual) ** 2).sum())
        variance = max(float(by_chance), independent) * k / (k - 1)
        return (float(np.trace(products)) / variance**0.5, variance / independent) if independent else (0.0, 1.0)

    def slopes(self) -> Array:
        """Returns the coefficients of the basis, which are zero unless pre-period residuals clearly predict."""
        score, inflation = self.score()
        if score < LEAST_SCORE:
            return np.zeros(len(self.features))
        root = np.sqrt(self.weights)
        features, response = (self.features * root).reshape(len(self.features), -1), (self.response * root).ravel()
        changes = np.arange(len(features)) > 0
        noise = inflation * float(response @ response) / np.count_nonzero(root)
        widest = np.where(changes, WIDEST_CHANGE, WIDEST_SLOPE)
        return learn_ridge(features @ features.T, features @ response, changes, widest, noise).coefficients

    def common_part(self, coefficients: Array, pre: PreResiduals, steepest: float) -> Array:
        """Returns the (2, K) common part, whose slope is at most the `steepest`.

        A cell's mean pre-period residual is measured far better than one unit's, so it predicts more.

        These few cells also measure the noise that units share, and a slope that fits them by luck would hide some of
        it. So the slope is shrunk by the non-negative garrote, to nothing where it is barely significant.
        """
        left = _common(self.response - np.tensordot(coefficients, self.features, 1), self.weights)
        # A unit scatters more when its events fall in a small arm. To discount it would lower that arm's mean residual.
        pre_residual = _common(pre.residual, self.blind_weights)
        sizes = self.weights.sum(axis=-1, keepdims=True)
        x, y = ((_within_arms(values[..., None], sizes) * np.sqrt(sizes)).ravel() for values in (pre_residual, left))
        dof = int(np.maximum((sizes > 0).sum(axis=1) - 1, 0).sum()) - 1
        if dof < 1 or not x.any():
            return np.zeros_like(pre_residual)
        slope = x @ y / (x @ x)
        variance = ((y - slope * x) ** 2).sum() / dof / (x @ x)
        least = stdtrit(dof, 1 - COMMON_ALARM) * np.sqrt(variance)
        return pre_residual * (min(slope - least**2 / slope, steepest) if slope > least else 0.0)

    def explained(self, adjustment: Adjustment) -> float:
        """The share of the response's variance that the adjustment removes."""
        common = _within_arms(np.broadcast_to(adjustment.common[..., None], self.weights.shape), self.weights)
        left = self.response - np.tensordot(adjustment.coefficients, self.features, 1) - common
        return float(1 - (self.weights * left**2).sum() / (self.weights * self.response**2).sum())


def _steepest_common_slope(problem: Problem, scale: AsCounted) -> float:
    """Returns the slope that the users show over all units, which no luck of a few cells can raise, or infinity."""
    if problem.folds is None or problem.earlier_folds is None:
        return np.inf
    now, before = oriented(problem.folds, scale), oriented(problem.earlier_folds, scale)
    size_now, size_before = (ratio(np.abs(one.numerator).sum(), one.denominator.sum(), 0.0) for one in (now, before))
    return max(cuped.usual_slope(now, before), 0) * (float(ratio(size_before, size_now, 0.0)) if scale.relative else 1)


def _solve(problem: Problem, sample: Sample) -> tuple[Adjustment | None, list[Finding]]:
    ids, *sums = sample.arrays()
    if not len(ids):
        return None, []
    now, before = Sums(*sums[:2]), Sums(*sums[2:])
    # A total has denominators whether or not the unit has rows.
    matched = float((before.numerator if problem.is_total else before.denominator).any(axis=(0, 1)).mean())
    message = "No unit has data in the earlier period, so nothing was adjusted. Check its keys, arms and buckets."
    findings = [Finding("before", "units_matched", matched).warn_if(not matched, message)]
    if warning := overlap_warning(ids, now, before, problem):
        return None, [*findings, warning]

    block = Block.of_arms(*now, ids, np.empty((0, len(ids))))
    scale = AsCounted(*(values.item() for values in Scale.choose(block, Groups.of(block), [problem])[:-1]))
    now, before = oriented(now, scale), oriented(before, scale)
    pre, adjustment, explained = PreResiduals.of(now, before, scale.relative), None, 0.0
    if pre.known.any():
        basis = SlopeBasis.learn(pre)
        if regression := _Regression.of(now, before, pre, basis, scale.relative):
            coefficients = regression.without_common().slopes()
            common = regression.common_part(coefficients, pre, _steepest_common_slope(problem, scale))
            if coefficients.any() or common.any():
                adjustment = Adjustment(scale, basis, coefficients, common)
                explained = regression.explained(adjustment)
    message = (
        f"Adjusting for the earlier period removed {explained:.0%} of the noise's variance within units."
        if adjustment
        else "The earlier period is not shown to predict the noise within units, so no unit was adjusted."
    )
    return adjustment, [*findings, Finding("before", "variance_removed", explained, message=message)]
