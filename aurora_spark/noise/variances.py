"""Learning many variances from few degrees of freedom each: a smooth trend, and limma's prior about it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, zeta

from aurora_spark.core.block import Array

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
    """An inverse gamma prior, as the degrees of freedom and the squares that it adds. Squares are per unit of trend."""

    dof: float
    squares: float

    def moderate(self, trend: Array, squares: Array, dof: Array) -> Array:
        """The posterior mean of σ² (Smyth, 2004), or the trend for a unit with no `dof` of its own."""
        own = (self.squares * trend + squares) / np.maximum(self.dof - 2 + dof, 1)
        return np.where(dof > 0, own, trend)


# For data with no scatter, where there is nothing to fit: every unit keeps the trend.
FIRMEST_PRIOR = VariancePrior(MAX_PRIOR_DOF, MAX_PRIOR_DOF - 2)


def bounded_exp(logs: Array) -> Array:
    """A variance from its log, never zero or infinite."""
    return np.exp(np.clip(logs, -LARGEST_LOG, LARGEST_LOG))


def trigamma(x: Array | float) -> Array:
    """The variance of the log of a gamma variable of shape x."""
    return zeta(2, x)


def trend_weight(dof: Array) -> Array:
    """How much a variance says about the trend. It is bounded, since units differ from the trend however well seen."""
    return dof / (2 + dof / 4)


def gamma_regression(design: Array, y: Array, weight: Array, penalties: Array) -> Array:
    """Coefficients (P,) of log E[y] on `design` (P, N), whose first row is ones. Some y must be positive.

    Unlike a regression of log y, it copes with the zero variances of sparse counts.
    """
    penalty, weighted = np.diag(penalties), design * weight
    step_from = np.linalg.inv(weighted @ design.T + penalty)
    seen = y > 0
    start = weighted * seen
    coefficients = np.linalg.solve(start @ design.T + penalty, start @ np.log(np.where(seen, y, 1)))
    for _ in range(TREND_STEPS):
        relative = np.minimum(y * bounded_exp(-(coefficients @ design)), TREND_CAP)
        mean = weight @ relative / weight.sum()
        step = step_from @ (weighted @ (relative / mean - 1) - penalty @ coefficients)
        furthest = np.abs(step @ design).max()
        coefficients += step * min(TREND_DAMPING, 1 / (furthest + 1e-300))
        coefficients[0] += np.log(mean)
        if furthest < TREND_TOLERANCE and abs(mean - 1) < TREND_TOLERANCE:
            break
    return coefficients


def fit_variance_prior(relative: Array, dof: Array, size: Array) -> VariancePrior:
    """From how much more the logs of positive variances over their trend vary than their `dof` explain.

    `size` is in (-1, 1). Large units count most: their noise is the more nearly normal, and matters more.
    """
    halves = np.arange(1, dof.max() + 1) / 2
    index = dof.astype(int) - 1
    sampling = trigamma(halves)[index]
    logs = np.log(relative) - (digamma(halves) - np.log(halves))[index]
    weight = (1.001 + size) ** 2 / (sampling + USUAL_LOG_VARIANCE) ** 2
    centre = np.average(logs, weights=weight)
    squares = np.minimum((logs - centre) ** 2, LOG_CAP * (sampling + GENEROUS_LOG_VARIANCE))
    half = float(np.interp(np.average(squares - sampling, weights=weight), trigamma(HALF_DOF), HALF_DOF))
    if half >= 2:
        return VariancePrior(2 * half, 2 * half - 2)
    # With tails this heavy the mean variance says little of the typical one.
    return VariancePrior(2 * half, max(2 * half - 2, 2 * min(float(np.exp(centre + digamma(half))), half)))
