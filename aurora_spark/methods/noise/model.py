"""The noise model: a trend in a unit's size and level, and its own scatter moderated towards that.

log trend = quadratic(size, pooled metric),     σ² = (prior squares × trend + own squares) / (prior dof - 2 + own dof)
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from aurora_spark.core.block import Array, Block, ramp, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.methods.noise.arms import ArmNoise
from aurora_spark.methods.noise.levels import Level, LevelModel
from aurora_spark.methods.noise.scale import Scale
from aurora_spark.methods.noise.summaries import Summaries
from aurora_spark.methods.noise.variances import VariancePrior, bounded_exp

TREND_TERMS = ("intercept", "size", "level", "size^2", "size*level", "level^2")
# Trends are followed between these quantiles, and held level beyond, where few units could check them.
TRUSTED = (0.002, 0.998)
# A unit this many times above the trend is corrupt, and one this many times below it has no noise, as with a fixed
# price. Chance puts a unit with two degrees of freedom that far below once in 1,000.
OFF_TREND = 1000.0
# To believe a gap between two arms that have no noise takes this many degrees of freedom in each. With fewer, an arm's
# cells often agree by chance: two orders of one size.
CONSTANT_DOF = 3
# On the log scale, a variance counts as at least this share of what it is otherwise. That suits lifts up to threefold.
LEAST_FAR_SHARE = 0.7
# Normal noise puts a variance of six degrees of freedom this far above its mean once in 160.
OVERRULED = 3.0


def safe_log(values: Array) -> Array:
    """Returns the log, with zero taken as a tiny number that a `TraitAxis` then clips."""
    return np.log(np.maximum(values, 1e-300))


class TraitAxis(NamedTuple):
    """The axis of a trait, which centres and scales it within the range that the sample covers. Each array is (G,)."""

    low: Array
    centre: Array
    high: Array
    width: Array

    @classmethod
    def of(cls, groups: Groups, values: Array, among: Array, width: Array) -> TraitAxis:
        """Returns the axis of the units that the mask `among` picks."""
        low, centre, high = groups.quantiles(values, (TRUSTED[0], 0.5, TRUSTED[1]), among)
        return cls(low, centre, high, width)

    def place(self, groups: Groups, values: Array) -> Array:
        """Returns where the values lie on the axis."""
        low, centre, high, width = map(groups.each, self)
        return (np.minimum(np.maximum(values, low), high) - centre) / width

    def score(self, groups: Groups, values: Array) -> Array:
        """Returns about the normal score of each value's rank, however narrow or skewed the values are."""
        below, above = (ratio(ndtri(TRUSTED[1]), gap, 0.0) for gap in (self.centre - self.low, self.high - self.centre))
        gaps = self.place(groups, values) * groups.each(np.where(np.isfinite(self.width), self.width, 0.0))
        return gaps * np.where(gaps < 0, groups.each(below), groups.each(above))


class Units(NamedTuple):
    """Units' summaries, and what the noise model makes of them. Arrays are as in `Summaries`."""

    own: Summaries
    size: Array  # (N,) the standardised log of the denominator
    true_level: Level  # exactly 1 on the absolute scale
    level: Array  # the best guess of the level, about its median
    level_score: Array  # about the normal score of that guess's rank
    trend: Array  # the σ² of a usual unit like this one
    variance: Array  # the unit's moderated σ²
    dof: Array  # of that
    far_variance: Array  # the σ² that gives y the z-score of the log ratio between the arms
    constant: Array  # from 0 to 1, how surely the unit has no noise

    @property
    def noise(self) -> Array:
        """The variance of y."""
        return self.variance * self.own.inverse_size

    @property
    def bounded_size(self) -> Array:
        """The size, in (-1, 1), so that what large units show is not carried far down the long tail."""
        return np.tanh(self.size / 2)


def trend_design(size: Array, level: Array) -> list[Array]:
    """Returns the values of TREND_TERMS."""
    return [np.ones_like(size), size, level, size * size, size * level, level * level]


def zero_variance(own: Summaries, trend: Array, relative: Array) -> Array:
    """Returns how surely all of a unit's cells agree better than noise allows, or many cells do within each arm."""
    usual = trend * own.dof
    # An arm with no events has cells that agree whatever the noise.
    telling = (own.least_dof >= CONSTANT_DOF) & (np.minimum(*own.arm_levels()) > 1e-9)
    within = own.own_variance * own.dof
    # A few regular customers can put a unit far below the trend, so a gap between the arms takes 100 times more.
    squares = np.minimum(within + own.y**2 / own.inverse_size, np.where(telling, 100 * within, np.inf))
    return ramp(ratio(squares, usual, np.inf) * OFF_TREND, 2, 0.5) * (own.known & relative)


class NoiseModel(NamedTuple):
    """The noise of G groups. Every array has the groups along its last axis."""

    scale: Scale
    arms: ArmNoise
    size: TraitAxis
    level: TraitAxis
    coefficients: Array  # (P, G) of TREND_TERMS
    prior: VariancePrior
    levels: LevelModel

    def prepare(self, block: Block, groups: Groups) -> Block:
        """Returns the block as the model reads it: oriented, and with effective denominators."""
        return self.arms.effective(self.scale.orient(block, groups), groups)

    def trend(self, groups: Groups, size: Array, level: Array) -> Array:
        """Returns the σ² of a usual unit at these places on the two axes."""
        return bounded_exp(groups.linear(self.coefficients, trend_design(size, level)))

    def describe(self, block: Block, groups: Groups, held_out: bool = False) -> Units:
        """Returns the units of a prepared block. Denominators are fixed before any outcome, so none is held out."""
        own = Summaries.of(block, groups, self.scale, self.arms.paired, held_out)
        size = self.size.place(groups, safe_log(block.totals.denominator.sum(axis=0)))
        return self.units(own, groups, size, place_level(own, groups, self.scale, self.level))

    def units(self, own: Summaries, groups: Groups, size: Array, seen_level: Array) -> Units:
        """Returns the units with these summaries, and these places on the two axes."""
        relative, trend = groups.each(self.scale.relative), self.trend(groups, size, seen_level)
        constant = zero_variance(own, trend, relative)
        # One large event may be all that a unit has, so the trend never overrules its own scatter by much.
        variance = np.maximum(
            self.prior.moderate(groups, trend, own.own_variance, own.dof), own.own_variance / OVERRULED
        )
        variance = variance * (1 - constant + constant * OFF_TREND ** -np.minimum(own.least_dof / CONSTANT_DOF, 1))
        true_level, level = Level(np.zeros_like(trend), np.zeros_like(trend)), seen_level
        guess = own.pooled
        if relative.any():
            log_mean, log_variance = self.levels.posterior(on_relative_scale(own, relative), groups, size)
            log_mean = log_mean + constant * (safe_log(own.pooled) - log_mean)
            true_level = Level(log_mean * relative, log_variance * relative * (1 - constant))
            guess = np.where(relative, log_mean + log_variance / 2, guess)
            level = np.where(relative, self.level.place(groups, guess), seen_level)
        as_log = np.where(relative & (constant == 0), self._far_variance(own, groups, trend, variance), variance)
        score, dof = self.level.score(groups, guess), groups.each(self.prior.dof) + own.dof
        return Units(own, size, true_level, level, score, trend, variance, dof, as_log, constant)

    def _far_variance(self, own: Summaries, groups: Groups, trend: Array, variance: Array) -> Array:
        """Returns the σ² of a y that is far from zero, where each arm's noise follows that arm's own level.

        It gives y the z-score of the log ratio, but a small arm's few large events never make a lift surer.
        """
        share, half_event = own.treated_share, trend * own.inverse_size / 2
        control, treated = np.maximum(own.arm_levels(), half_event * np.array([share, 1 - share]))
        in_logs = own.own_variance * (own.control_squares / control**2 + (1 - own.control_squares) / treated**2)
        in_logs = np.maximum(self.prior.moderate(groups, trend, in_logs, own.dof), in_logs / OVERRULED)
        in_logs *= ratio((treated - control) ** 2, np.log(treated / control) ** 2, 1.0)
        uneven = (share * control**2 + (1 - share) * treated**2) / ((1 - share) * control**2 + share * treated**2)
        return np.maximum(in_logs, LEAST_FAR_SHARE * variance * np.maximum(uneven, 1))


def on_relative_scale(own: Summaries, relative: Array) -> Summaries:
    """Returns summaries in which the units of the other scale, which have no use for a level, are harmless."""
    if relative.all():
        return own
    return own._replace(pooled=np.where(relative, own.pooled, 1.0), own_variance=own.own_variance * relative)


def place_level(own: Summaries, groups: Groups, scale: Scale, axis: TraitAxis) -> Array:
    """Returns the pooled metric about its median: as a log on the relative scale, and otherwise as an arcsinh."""
    relative = groups.each(scale.relative)
    place = axis.place(groups, np.where(relative, safe_log(own.pooled), own.pooled))
    return place if relative.all() else np.where(relative, place, np.arcsinh(place) * (own.denominator > 0))


def noise_terms(model: NoiseModel) -> Iterator[tuple[str, str, Array]]:
    """Yields the component, the term and the values (G,) of the model's rows in the `models` table."""
    yield from (("noise", *row) for row in zip(TREND_TERMS, model.coefficients, strict=True))
    yield "noise", "prior_dof", model.prior.dof
    yield from (("noise", "paired", model.arms.paired), ("noise", "dispersion_ratio", model.arms.dispersion_ratio))
    yield from (("level", name, values * model.scale.relative) for name, values in model.levels._asdict().items())
