"""A unit's true level P, which turns its relative effect into the metric's units: effect = P × θ.

    log P ~ Normal(a + b × size, s²),     Var(pooled metric | P) = φ P^power / denominator

The posterior is the lognormal nearest to the true one, by the Gaussian variational approximation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.methods.noise.summaries import Summaries

# φ is a mean over units, each held to this quantile so that a few corrupt ones cannot set it.
DISPERSION_QUANTILE = 0.995
# A unit whose own φ is over this many times its group's has had a fluke, and its φ is raised to match.
FLUKE = 10.0
# A log level counts towards the prior up to this many standard deviations from its mean.
FURTHEST = 4.0
# Bounds on s²: levels never quite coincide, and beyond a factor of e³ the prior has no pull anyway.
LOG_VARIANCE_RANGE = (0.01, 9.0)
# Newton's steps for a unit, and rounds for the prior. More of either change the estimates by under 1%.
STEPS, ROUNDS = 3, 5


class Level(NamedTuple):
    """The posterior of log P."""

    log_mean: Array
    log_variance: Array

    @property
    def mean(self) -> Array:
        """The posterior mean of P."""
        return np.exp(self.log_mean + self.log_variance / 2)


class LevelModel(NamedTuple):
    """The prior on units' true levels, and the noise with which they are seen. Each array is (G,)."""

    power: Array
    dispersion: Array  # φ
    intercept: Array  # a
    size: Array  # b
    log_variance: Array  # s²

    def prior_mean(self, groups: Groups, size: Array) -> Array:
        """Returns the mean of log P for units of these sizes."""
        return groups.linear(np.array([self.intercept, self.size]), (1.0, size))

    def posterior(self, own: Summaries, groups: Groups, size: Array) -> Level:
        """Returns each unit's level, from Tweedie's quasi-likelihood."""
        rise = 2 - groups.each(self.power)
        centre = self.prior_mean(groups, size)
        precision = 1 / groups.each(self.log_variance)
        fall, seen = 1 - rise, own.pooled > 0
        # Everything is relative to the prior's median, so no step depends on the metric's unit of measure.
        log_pooled = np.log(np.where(seen, own.pooled, 1.0)) - centre
        pooled, growth = np.exp(log_pooled) * seen, np.exp(rise * log_pooled)
        usual = groups.each(self.dispersion) * np.exp(-rise * centre)
        exposure = own.denominator / np.maximum(usual, own.own_variance * growth / FLUKE)
        information = exposure * growth * seen
        t = np.where(seen, log_pooled * information / (information + precision), -np.log1p(exposure / precision))
        variance = 1 / (information + precision)
        for _ in range(STEPS):
            up = exposure * pooled * np.exp(fall * (fall * variance / 2 - t))
            down = exposure * np.exp(rise * (rise * variance / 2 + t))
            variance = 1 / (precision + fall * up + rise * down)
            t = t + np.clip((up - down - t * precision) * variance, -1, 1)
        return Level(centre + t, variance)

    @classmethod
    def fit(cls, own: Summaries, groups: Groups, size: Array, power: Array, weights: Array) -> LevelModel:
        """Returns the model of units with these `weights`. Those with no events show how low a level can be."""
        growth, seen = own.pooled ** (2 - groups.each(power)), (own.own_variance > 0) & (weights > 0)
        dispersions, growth = (
            np.minimum(values, groups.each(groups.quantiles(values, (DISPERSION_QUANTILE,), seen)[0]))
            for values in (own.own_variance * growth, growth)
        )
        typical = groups.quantiles(own.pooled, (0.5,), own.known & (weights > 0))[0]
        typical = np.where(typical > 0, typical, 1.0)
        dispersion = np.maximum(groups.mean(dispersions, weights * own.dof * growth), 1e-12 * typical ** (2 - power))
        model = cls(power, dispersion, np.log(typical), np.zeros(groups.n), np.ones(groups.n))
        untracked = groups.mean(1.0 * ~own.known, weights) / 2
        for _ in range(ROUNDS):
            model, untracked = model._improved(own, groups, size, weights, untracked)
        return model

    def _improved(
        self, own: Summaries, groups: Groups, size: Array, weights: Array, untracked: Array
    ) -> tuple[LevelModel, Array]:
        """Takes a Newton step for the prior's mean, and MacKay's step for its variance.

        An `untracked` share of the units can have no events, and says nothing of the others' levels.
        """
        level, variance = self.posterior(own, groups, size), groups.each(self.log_variance)
        moved, kept = level.log_mean - self.prior_mean(groups, size), level.log_variance / variance
        # The variational bound gives the chance that a tracked unit has no events.
        events = own.denominator / groups.each(self.dispersion) * level.mean ** (2 - groups.each(self.power))
        if_tracked = groups.each(1 - untracked) * np.exp(-events - (moved**2 / variance + kept - 1 - np.log(kept)) / 2)
        tracked = np.where(own.known, 1.0, ratio(if_tracked, if_tracked + groups.each(untracked), 0.0))
        untracked, weights = groups.mean(1 - tracked, weights), weights * tracked

        limit, design = FURTHEST * np.sqrt(variance), np.array([np.ones_like(size), size])
        moved, learnt = moved.clip(-limit, limit), 1 - kept
        # One imagined unit keeps each step defined where the data say nothing.
        information = groups.gram(design * weights * learnt, design) + np.eye(2)
        step = np.linalg.solve(information, groups.sum(design * weights * moved).T[..., None])[..., 0].T.clip(-1, 1)
        moved = moved - learnt * groups.linear(step, design)
        spread = (groups.sum(weights * moved**2) + self.log_variance) / (groups.sum(weights * learnt) + 1)
        mean = {"intercept": self.intercept + step[0], "size": self.size + step[1]}
        return self._replace(**mean, log_variance=spread.clip(*LOG_VARIANCE_RANGE)), untracked
