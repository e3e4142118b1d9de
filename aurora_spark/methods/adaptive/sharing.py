"""How much noise that units share inflates the variance of a sum over units, and what such a sum then shows.

The same users meet many units, so a sum over thousands of units may rest on 2K independent cells. Its variance is g
times what independent units would give. Sums of cell residuals, which hold no effect, measure g:

    measured ratio ~ g × χ²(dof) / dof,     g = 1 with chance one half, and otherwise log-uniform up to N

Averaging over g gives Student's t where sharing is plain, and little extra doubt where there is no sign of it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from aurora_spark.core.block import Array

# The ratio between neighbouring values of g: fine enough for the 38 degrees of freedom of twenty buckets.
GRID_STEP = 2**0.5
# The prior chance that units share no noise.
INDEPENDENT = 0.5
# A Cauchy distribution as a mixture of normals: their variances over its squared scale, and their log weights.
CAUCHY_VARIANCES = 4.0 ** np.arange(-2, 24)
_CAUCHY_DENSITY = -0.5 * (np.log(CAUCHY_VARIANCES) + 1 / CAUCHY_VARIANCES)
CAUCHY_LOG_WEIGHTS = _CAUCHY_DENSITY - logsumexp(_CAUCHY_DENSITY)
# A prior's scale is this many standard errors. A wider one would let "none" win over any effect near the noise.
PRIOR_ERRORS = 2.0


class Sharing(NamedTuple):
    """The posterior of g, on a grid (G,)."""

    inflations: Array
    weights: Array

    @classmethod
    def measure(cls, between: float, within: float, dof: float, n_units: int) -> Sharing:
        """`between` is a variance taken over cells, and `within` is the same as if units were independent."""
        if dof <= 0 or within <= 0:
            return cls(np.ones(1), np.ones(1))
        grid = GRID_STEP ** np.arange(np.log(max(n_units, 2)) // np.log(GRID_STEP) + 2)
        prior = np.append(INDEPENDENT, np.full(len(grid) - 1, (1 - INDEPENDENT) / (len(grid) - 1)))
        log_likelihood = -dof / 2 * (np.log(grid) + between / within / grid)
        weights = prior * np.exp(log_likelihood - log_likelihood.max())
        return cls(grid, weights / weights.sum())

    @property
    def typical(self) -> float:
        """The geometric mean of g."""
        return float(np.exp(self.weights @ np.log(self.inflations)))


class Shrunk(NamedTuple):
    """The posterior of a coefficient, and of the shared noise in its estimate."""

    mean: float
    variance: float
    shared_mean: float
    shared_variance: float
    log_odds: float  # the log Bayes factor for a coefficient that is not zero

    def times(self, factor: float) -> Shrunk:
        """The same in other units."""
        mean, variance, shared_mean, shared_variance, log_odds = self
        return Shrunk(factor * mean, factor**2 * variance, factor * shared_mean, factor**2 * shared_variance, log_odds)


def shrink(estimate: float, variances: Array, sharing: Sharing, widest: float, chance: float) -> Shrunk:
    """A coefficient that is zero, or with prior `chance` a Cauchy draw whose scale is at most `widest`.

    `variances` (G,) are those of the estimate at each g. What they add to the first is the shared noise.
    """
    noise, shared = variances[:, None], variances[:, None] - variances[0]
    # The first column is the point mass at zero.
    prior = np.minimum(PRIOR_ERRORS**2 * noise, widest**2) * np.append(0.0, CAUCHY_VARIANCES)
    total = prior + noise
    log_joint = np.log(np.maximum(sharing.weights, 1e-300))[:, None] - 0.5 * (np.log(total) + estimate**2 / total)
    log_joint[:, 1:] += CAUCHY_LOG_WEIGHTS
    log_odds = float(np.logaddexp.reduce(log_joint[:, 1:], axis=None) - np.logaddexp.reduce(log_joint[:, 0]))
    included = 1.0 if chance == 1 else float(expit(log_odds + np.log(chance / (1 - chance))))
    weights = np.hstack([(1 - included) * _normalised(log_joint[:, :1]), included * _normalised(log_joint[:, 1:])])

    def moments(part: Array, rest: Array) -> tuple[float, float]:
        means = estimate * part / total
        mean = float((weights * means).sum())
        return mean, float((weights * (part * rest / total + (means - mean) ** 2)).sum())

    return Shrunk(*moments(prior, noise), *moments(shared, prior + variances[0]), log_odds)


def _normalised(logs: Array) -> Array:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()
