"""A unit's true level P, which turns its relative effect into the metric's units: effect = P × θ.

    log P ~ Normal(a + b × size, s²),     Var(pooled metric | P) = φ P^power / denominator

The power is 1 for sums of events, which can be zero, and 2 for prices, which cannot. A share of units is untracked:
P is exactly zero. For the rest, the posterior is the lognormal nearest to the true one, by the Gaussian variational
approximation.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import wrightomega

from aurora_spark.core.block import Array, Block, Sums, ratio
from aurora_spark.core.records import Term
from aurora_spark.methods.adaptive.evidence import Evidence

# The metric is a sum of events if more than this share of the cells have none.
EMPTY_CELLS = 0.02
# φ is a mean over units, each held to this quantile so that a few corrupt ones cannot set it.
DISPERSION_QUANTILE = 0.995
# A unit whose own φ is over this many times the common one has had a fluke, and its φ is raised to match.
FLUKE = 10.0
# The shares of untracked units among which the likeliest is chosen.
UNTRACKED_SHARES = np.linspace(0, 0.98, 50)
# A log level counts up to this many standard deviations from the prior's mean.
FURTHEST = 4.0
# Bounds on s²: levels never quite coincide, and beyond a factor of e³ the prior has no pull anyway.
LOG_VARIANCE_RANGE = (0.01, 9.0)
# Five numbers need no more units than this, nor more rounds.
FIT_UNITS, ROUNDS = 20_000, 8
# The posterior's mean and variance depend on each other only weakly.
POSTERIOR_ROUNDS = 2


class Level(NamedTuple):
    """The posterior of log P for a tracked unit, and the chance that the unit is untracked."""

    log_mean: Array
    log_variance: Array
    untracked: Array

    @property
    def mean(self) -> Array:
        return np.exp(self.log_mean + self.log_variance / 2)


@dataclass(frozen=True, eq=False)
class LevelModel:
    power: int
    dispersion: float  # φ
    coefficients: Array  # a and b
    log_variance: float  # s²
    untracked: float = 0.0  # the share of units whose P is exactly zero

    def posterior(self, evidence: Evidence, size: Array) -> Level:
        """With t = ±log P, the quasi-likelihood is `shape` × t - `rate` × exp(t) for either power."""
        exposure = evidence.denominator / np.maximum(self.dispersion, own_dispersion(evidence, self.power) / FLUKE)
        amount, sign = exposure * evidence.pooled, 1 if self.power == 1 else -1
        shape, rate = (amount, exposure) if self.power == 1 else (exposure, amount)
        prior_mean, prior = sign * self.prior_mean(size), self.log_variance
        # A price of zero is a fault, so the unit keeps the prior.
        shape = shape * (rate > 0)
        log_rate, variance = np.log(np.maximum(prior * rate, 1e-300)), prior / (1 + prior * shape)
        for _ in range(POSTERIOR_ROUNDS):
            # Solves shape - rate × exp(t + variance / 2) = (t - prior_mean) / prior, in the form that loses no digits.
            pull = wrightomega(log_rate + prior_mean + prior * shape + variance / 2)
            t = np.where(
                pull > 1, np.log(np.maximum(pull, 1)) - log_rate - variance / 2, prior_mean + prior * shape - pull
            )
            variance = prior / (1 + pull)
        level = Level(sign * t, variance, np.zeros_like(t))
        if not self.untracked:
            return level
        if_tracked = (1 - self.untracked) * self.chance_of_none(level, evidence, size)
        return level._replace(untracked=(evidence.pooled == 0) * self.untracked / (self.untracked + if_tracked))

    def chance_of_none(self, level: Level, evidence: Evidence, size: Array) -> Array:
        """For units with no events, the chance of that if they are tracked, by the variational bound."""
        if self.power == 2:
            return (evidence.denominator == 0).astype(float)
        moved, narrowed = level.log_mean - self.prior_mean(size), level.log_variance / self.log_variance
        divergence = (moved**2 / self.log_variance + narrowed - 1 - np.log(narrowed)) / 2
        return np.exp(-evidence.denominator / self.dispersion * level.mean - divergence)

    def prior_mean(self, size: Array) -> Array:
        return self.coefficients[0] + self.coefficients[1] * size

    def terms(self) -> Iterable[Term]:
        values = (self.power, self.dispersion, *self.coefficients, self.log_variance, self.untracked)
        names = ("power", "dispersion", "intercept", "size", "log_variance", "untracked")
        return (Term("level", name, float(value)) for name, value in zip(names, values, strict=True))


def own_dispersion(evidence: Evidence, power: int) -> Array:
    """Each unit's own estimate of φ, or zero."""
    return ratio(evidence.squares, evidence.dof, 0.0) * evidence.pooled ** (2 - power)


def dispersion(evidence: Evidence, power: int) -> float:
    """The mean of the units' own φ. For events it is weighted by the level, which makes it a ratio of two sums."""
    seen = evidence.known & (evidence.dof > 0)
    own, dof, weight = own_dispersion(evidence, power)[seen], evidence.dof[seen], evidence.pooled[seen] ** (2 - power)
    if not own.any():
        return 1e-12
    own, weight = (np.minimum(x, np.quantile(x[x > 0], DISPERSION_QUANTILE, method="lower")) for x in (own, weight))
    return float(np.average(own, weights=dof * weight))


def untracked_share(chances: Array, n_with_events: int) -> float:
    """The likeliest share, from each eventless unit's chance of being so though tracked."""
    shares = UNTRACKED_SHARES[:, None]
    eventless = np.log(shares + (1 - shares) * chances + 1e-300).sum(axis=1)
    return float(UNTRACKED_SHARES[np.argmax(eventless + n_with_events * np.log1p(-UNTRACKED_SHARES))])


def _refit(model: LevelModel, evidence: Evidence, size: Array) -> LevelModel:
    """The untracked share, then a Newton step for the prior's mean and MacKay's step for its variance."""
    level, design = model.posterior(evidence, size), np.array([np.ones_like(size), size])
    tracked, eventless = np.ones_like(size), ~evidence.known
    chances = model.chance_of_none(level, evidence, size)[eventless]
    share = untracked_share(chances, int(evidence.known.sum()))
    tracked[eventless] = ratio((1 - share) * chances, share + (1 - share) * chances, 0.0)

    limit = FURTHEST * model.log_variance**0.5
    moved = (level.log_mean - model.prior_mean(size)).clip(-limit, limit)
    learnt = 1 - level.log_variance / model.log_variance
    # One imagined unit keeps each step defined where the data say nothing.
    step = np.linalg.solve((design * tracked * learnt) @ design.T + np.eye(2), design @ (tracked * moved)).clip(-1, 1)
    moved = moved - learnt * (step @ design)
    variance = np.clip((tracked @ moved**2 + model.log_variance) / (tracked @ learnt + 1), *LOG_VARIANCE_RANGE)
    return replace(model, coefficients=model.coefficients + step, log_variance=float(variance), untracked=share)


def has_empty_cells(cells: Sums, known: Array) -> bool:
    """Whether the metric is a sum of events, by the oriented cells of the units that are `known` to have some."""
    numerator, denominator = (values.compress(known, axis=-1) for values in cells)
    return bool(known.any() and np.mean(numerator[denominator > 0] == 0) > EMPTY_CELLS)


def fit_levels(block: Block, evidence: Evidence, size: Array, has_empty: bool | None = None) -> LevelModel:
    """From an oriented sample on the relative scale, in which some unit is `known`.

    `has_empty` stands in for `has_empty_cells` where the block cannot show it.
    """
    power = 1 if (has_empty_cells(block.arms, evidence.known) if has_empty is None else has_empty) else 2
    phi = dispersion(evidence, power)
    typical = float(np.median(evidence.pooled[evidence.known]))
    evidence, size = evidence.take(slice(FIT_UNITS)), size[:FIT_UNITS]
    model = LevelModel(power, phi, np.array([np.log(typical), 0.0]), 1.0)
    for _ in range(ROUNDS):
        model = _refit(model, evidence, size)
    return model
