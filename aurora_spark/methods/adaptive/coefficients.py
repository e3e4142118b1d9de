"""The posterior of one coefficient for each of G groups, under a prior that is zero or else Cauchy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.methods.adaptive.design_effect import normalised

# A Cauchy distribution as a mixture of normals: their variances over its squared scale, and their weights.
CAUCHY_VARIANCES = 4.0 ** np.arange(-2, 16)[:, None, None]
CAUCHY_WEIGHTS = normalised(-0.5 * (np.log(CAUCHY_VARIANCES) + 1 / CAUCHY_VARIANCES))[0]
# A prior's scale is this many standard errors. A wider one would let "none" win over any effect near the noise.
PRIOR_ERRORS = 2.0


class Learnt(NamedTuple):
    """A normal prior that was learnt from other groups, and its `share` of a prior whose rest is the default."""

    share: float = 0.0
    mean: Array | float = 0.0
    variance: Array | float = 1.0


class ShrunkCoefficient(NamedTuple):
    """The posterior of a coefficient, and of the common shock in its estimate. Each array is (G,)."""

    mean: Array
    variance: Array
    shock_mean: Array
    shock_variance: Array
    log_odds: Array  # the log Bayes factor for a coefficient that is not zero


def log_odds_of_t(t: Array, dof: Array) -> Array:
    """Returns the log Bayes factor (G,) for a coefficient that is not zero, from its t-statistic."""
    widening, unexplained = 1 + PRIOR_ERRORS**2 * CAUCHY_VARIANCES[:, 0], dof / (dof + t**2)
    logs = np.log(widening) + (dof + 1) * np.log(unexplained + (1 - unexplained) / widening)
    return normalised(np.log(CAUCHY_WEIGHTS[:, 0]) - logs / 2)[1]


def shrink(
    estimate: Array,
    variances: Array,
    chances: Array,
    widest: Array | float,
    chance: float,
    learnt: Learnt | None = None,
) -> ShrunkCoefficient:
    """Returns the posterior of a coefficient that, with prior `chance`, is Cauchy with a scale of at most `widest`.

    `variances` (E, G) are the estimate's at each design effect, which has those `chances`. What they add to the first
    is the common shock's.
    """
    share, centre, spread = learnt or Learnt()
    # Along the first axis come the point mass at zero, the learnt prior, and the Cauchy's normals.
    cauchy = np.minimum(PRIOR_ERRORS**2 * variances, widest**2) * CAUCHY_VARIANCES
    prior = np.concatenate([[0 * variances, spread + 0 * variances], cauchy])
    centres = np.zeros((len(prior), 1, len(estimate)))
    centres[1] = centre
    gap, total = estimate - centres, prior + variances
    weights = np.concatenate([[[[1.0]], [[share]]], (1 - share) * CAUCHY_WEIGHTS]) * chances
    with np.errstate(divide="ignore"):
        logs = np.log(weights) - 0.5 * (np.log(total) + gap**2 / total)
        log_odds = normalised(logs[1:].reshape(-1, len(estimate)))[1] - normalised(logs[0])[1]
        logs[0] += np.log((1 - chance) / chance)
    weights = normalised(logs.reshape(-1, len(estimate)))[0].reshape(logs.shape)

    def moments(start: Array | float, part: Array, rest: Array) -> tuple[Array, Array]:
        means = start + gap * part / total
        mean = (weights * means).sum(axis=(0, 1))
        return mean, (weights * (part * rest / total + (means - mean) ** 2)).sum(axis=(0, 1))

    return ShrunkCoefficient(
        *moments(centres, prior, variances), *moments(0.0, variances - variances[0], prior + variances[0]), log_odds
    )
