"""Learning many variances from few degrees of freedom each: a smooth trend, and limma's prior about it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from aurora_spark.core.block import Array, ramp
from aurora_spark.core.groups import Groups

# Even where all units look equally noisy, a wild scatter must be able to raise a unit's variance.
MAX_PRIOR_DOF = 200.0
# The halves of the prior dof among which the moment equation is solved, in order of rising trigamma.
HALF_DOF = np.geomspace(MAX_PRIOR_DOF / 2, 0.25, 200)
# A variance counts for at most this many times its trend, so that one corrupt unit cannot set the trend.
TREND_CAP = 300
# Scoring stops when no unit's trend moves by this share, or after this many steps.
TREND_TOLERANCE, TREND_STEPS = 0.01, 25
# Full scoring steps overshoot where variances are heavy-tailed.
TREND_DAMPING = 0.8
# A log variance counts up to four standard deviations, of its sampling error plus a generous real variation.
LOG_CAP, GENEROUS_LOG_VARIANCE = 16, 2
# A guess at the real variance of log variances. It only sets the weights of the moment equation.
USUAL_LOG_VARIANCE = 0.5
# A log variance beyond this comes only from corrupt values. Within it, products of a few variances stay finite.
LARGEST_LOG = 230.0


class VariancePrior(NamedTuple):
    """An inverse gamma prior for each of G groups, as the degrees of freedom and the squares that it adds.

    Squares are for each unit of the trend.
    """

    dof: Array
    squares: Array

    def moderate(self, groups: Groups, trend: Array, variance: Array, dof: Array) -> Array:
        """Returns the posterior mean of σ² (Smyth, 2004), or the trend for a unit with no `dof` of its own."""
        own = (groups.each(self.squares) * trend + dof * variance) / np.maximum(groups.each(self.dof) - 2 + dof, 1)
        return np.where(dof > 0, own, trend)


def bounded_exp(logs: Array) -> Array:
    """A variance from its log, never zero or infinite."""
    return np.exp(np.clip(logs, -LARGEST_LOG, LARGEST_LOG))


def trigamma(x: Array) -> Array:
    """Returns the variance of the log of a gamma variable of shape x, to four digits. SciPy's is ten times slower."""
    later = 1 / (x + 2)
    return 1 / x**2 + 1 / (x + 1) ** 2 + later * (1 + later * (1 / 2 + later * (1 / 6 - later**2 / 30)))


def trend_weight(dof: Array) -> Array:
    """How much a variance says about the trend. It is bounded, since units differ from the trend however well seen."""
    return dof / (2 + dof / 4)


def gamma_regression(groups: Groups, design: Array, y: Array, weight: Array, penalties: Array) -> Array:
    """Returns the coefficients (P, G) of log E[y] on `design` (P, N), whose first row is ones.

    Unlike a regression of log y, it copes with the zero variances of sparse counts. A group with no positive y gets
    zeros.
    """
    seen, weighted = y > 0, design * weight
    active = groups.sum(weight * seen) > 0
    penalty = np.diag(penalties) + ~active[:, None, None] * np.eye(len(design))
    step_from = np.linalg.inv(groups.gram(weighted, design) + penalty)
    start = groups.sum(weighted * np.log(np.where(seen, y, 1))).T[..., None]
    coefficients = np.linalg.solve(groups.gram(weighted * seen, design) + penalty, start)[..., 0].T
    logs = groups.linear(coefficients, design)
    for _ in range(TREND_STEPS):
        relative = np.minimum(y * bounded_exp(-logs), TREND_CAP)
        mean = np.where(active, groups.mean(relative, weight), 1.0)
        score = groups.sum(weighted * (relative / groups.each(mean) - 1)) - penalties[:, None] * coefficients
        step = np.einsum("gpq,qg->pg", step_from, score) * active
        moves = groups.linear(step, design)
        furthest = groups.largest(np.abs(moves) * (weight > 0))
        length = np.minimum(TREND_DAMPING, 1 / (furthest + 1e-300))
        coefficients += step * length
        coefficients[0] += np.log(mean)
        logs = logs + moves * groups.each(length) + groups.each(np.log(mean))
        active &= (furthest >= TREND_TOLERANCE) | (np.abs(mean - 1) >= TREND_TOLERANCE)
        if not active.any():
            break
    return coefficients


def fit_variance_prior(groups: Groups, relative: Array, dof: Array, weight: Array) -> VariancePrior:
    """Returns the prior, from how much more the logs of variances over their trend vary than their `dof` explain."""
    half, weight = np.maximum(dof, 1) / 2, weight * (relative > 0)
    sampling = trigamma(half)
    logs = np.log(np.where(relative > 0, relative, 1)) - digamma(half) + np.log(half)
    weight = weight / (sampling + USUAL_LOG_VARIANCE) ** 2
    centre = groups.mean(logs, weight)
    squares = np.minimum((logs - groups.each(centre)) ** 2, LOG_CAP * (sampling + GENEROUS_LOG_VARIANCE))
    half = np.interp(groups.mean(squares - sampling, weight), trigamma(HALF_DOF), HALF_DOF)
    # Where the tails are very heavy, the mean variance says little of the typical one.
    typical = 2 * np.minimum(np.exp(centre + digamma(half)), half) * ramp(half, 3, 2)
    return VariancePrior(2 * half, np.maximum(2 * half - 2, typical))
