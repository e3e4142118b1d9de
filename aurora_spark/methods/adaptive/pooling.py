"""What groups teach each other: how often a treatment does nothing, and what its centre, τ² and shape are otherwise.

Each group gives its likelihood for those. Their distribution over groups is fitted by EM, and is then each one's prior.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from aurora_spark.core.block import Array
from aurora_spark.core.groups import mapped
from aurora_spark.methods.adaptive.coefficients import Learnt
from aurora_spark.methods.adaptive.design_effect import normalised
from aurora_spark.methods.adaptive.heterogeneity import GRID_STEP, MULTIPLES
from aurora_spark.methods.adaptive.shapes import CHANCES

# A group may be like no other, so the default prior keeps this share, and more where the groups are few.
UNLIKE = 0.05
# EM is slow where groups are much alike. Past this many rounds, estimates change by under 1%.
ROUNDS = 100


class GroupEvidence(NamedTuple):
    """What G groups say of their priors. Every array has the groups along its last axis."""

    mean: Array  # of y
    mean_variance: Array
    log_working: Array  # the log of the working τ²
    log_likelihood: Array  # (M, G) of MULTIPLES of that, against none
    shapes: Array  # (H, G) the likelihood of each candidate


class Hyperprior(NamedTuple):
    """The prior on a group's prior. By default nothing is learnt, and the odds of no effect are even."""

    no_effect_log_odds: float = 0.0
    centre: Learnt = Learnt()
    log_variance: Learnt = Learnt()
    shapes: Array = CHANCES


def _normal(means: Array, variances: Array, weights: Array, imagined: float) -> tuple[float, float]:
    """Returns the mean and variance of groups with these posteriors, and of one more that is `imagined` to be off."""
    mean = float(weights @ means / weights.sum())
    return mean, float((weights @ ((means - mean) ** 2 + variances) + imagined) / (weights.sum() + 1))


def learn(batches: Sequence[GroupEvidence]) -> Hyperprior:
    """Returns the hyperprior of the groups in these batches, which are all on one scale."""
    y, noise, log_working, log_likelihood, shapes = mapped(lambda *parts: np.concatenate(parts, axis=-1), *batches)
    n_groups, grid = len(y), log_working + np.log(MULTIPLES)
    typical_noise, affected = float(np.median(noise)), np.ones(n_groups)
    centre, spread = _normal(y, noise, affected, typical_noise), _normal(log_working, affected, affected, 1.0)
    no_effect, chances = 0.5, CHANCES
    for _ in range(ROUNDS):
        total = centre[1] + noise
        log_odds = (y**2 / noise - (y - centre[0]) ** 2 / total - np.log(total / noise)) / 2
        masses = normalised(-0.5 * (grid - spread[0]) ** 2 / spread[1])[0]
        masses, for_spread = normalised(np.log(np.maximum(masses, 1e-300)) + log_likelihood)
        affected = expit(log_odds + for_spread - logit(no_effect)) + 1e-12
        # One imagined group of each kind keeps the odds finite.
        no_effect = (n_groups - affected.sum() + 1) / (n_groups + 2)
        pull, logs = centre[1] / total, (masses * grid).sum(axis=0)
        centre = _normal(centre[0] + pull * (y - centre[0]), pull * noise, affected, typical_noise)
        spread = _normal(logs, (masses * (grid - logs) ** 2).sum(axis=0), affected, 1.0)
        spread = spread[0], max(spread[1], GRID_STEP**2)
        chances = (chances * (shapes @ (affected / (chances @ shapes))) + CHANCES) / (affected.sum() + 1)
    share = (1 - UNLIKE) * max(affected.sum() - 1, 0) / (affected.sum() + 1)
    odds = float(logit(no_effect))
    return Hyperprior(odds, Learnt(share, *centre), Learnt(share, *spread), share * chances + (1 - share) * CHANCES)
