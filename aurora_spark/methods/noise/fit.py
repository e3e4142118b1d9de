"""Fits the noise model of a batch of groups to a sample of their units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, ramp
from aurora_spark.core.groups import Groups
from aurora_spark.core.problem import Problem
from aurora_spark.methods.noise.arms import ArmNoise
from aurora_spark.methods.noise.levels import LevelModel
from aurora_spark.methods.noise.model import (
    OFF_TREND,
    NoiseModel,
    TraitAxis,
    Units,
    on_relative_scale,
    place_level,
    safe_log,
    trend_design,
    zero_variance,
)
from aurora_spark.methods.noise.scale import Scale
from aurora_spark.methods.noise.summaries import BlindVariance, Summaries
from aurora_spark.methods.noise.variances import bounded_exp, fit_variance_prior, gamma_regression, trend_weight

# Ridge penalties, in units' worth of evidence: light on the slopes, and firm on the curves.
TREND_PENALTIES = np.array([0, 2, 0.5, 30, 30, 30])
# Sizes that differ by less than this on the log scale are about equal, and are not stretched apart.
LEAST_SIZE_WIDTH = 0.5


def _axes(own: Summaries, groups: Groups, scale: Scale, has_level: bool) -> tuple[TraitAxis, TraitAxis]:
    """Returns the axes of size and level. Ready-made replicates have no level, so theirs is infinitely wide."""
    log_size, everyone = safe_log(own.denominator), np.ones(len(own.y), dtype=bool)
    spread = np.sqrt(groups.mean((log_size - groups.each(groups.mean(log_size, everyone))) ** 2, everyone))
    width = np.subtract(*groups.quantiles(own.pooled, (0.75, 0.25), everyone))
    width = np.where(has_level & (width > 1e-9 * groups.mean(np.abs(own.pooled), everyone)), width, np.inf)
    values = np.where(groups.each(scale.relative), safe_log(own.pooled), own.pooled)
    return (
        TraitAxis.of(groups, log_size, everyone, np.maximum(spread, LEAST_SIZE_WIDTH)),
        TraitAxis.of(groups, values, own.known, np.where(scale.relative, 1.0, width)),
    )


class Sampled(NamedTuple):
    """A sample of units that have data in both arms, as a fitted noise model reads them."""

    block: Block  # prepared
    units: Units
    blind: BlindVariance
    wrong_sign: Array  # (N,) whether a unit on the relative scale has a refund, which would pass for noise

    @classmethod
    def of(cls, model: NoiseModel, block: Block, groups: Groups) -> Sampled:
        """Returns a block that the model was not fitted to, in the same form as one that it was."""
        block = model.prepare(block, groups)
        units = model.describe(block, groups)
        blind = BlindVariance.of(block, units.own, groups.each(model.arms.paired))
        return cls(block, units, blind, _wrong_sign(block, groups, model.scale))

    @property
    def ordinary(self) -> Array:
        """The weights (N,) with which units teach the prior. Odd ones say nothing of the others' effects."""
        return self.units.own.known * (1 - self.units.constant) * ~self.wrong_sign


def _wrong_sign(block: Block, groups: Groups, scale: Scale) -> Array:
    numerator = block.arms.numerator
    least = np.where(groups.each(scale.adjusted), numerator.sum(axis=(0, 1)), numerator.min(axis=(0, 1)))
    return (least < 0) & groups.each(scale.relative)


def fit_noise(block: Block, groups: Groups, problems: Sequence[Problem]) -> tuple[NoiseModel, Sampled]:
    """Returns the model of a sample whose units all have data in both arms, and the sample as it reads them."""
    scale = Scale.choose(block, groups, problems)
    block = scale.orient(block, groups)
    arms = ArmNoise.fit(block, groups, scale, problems)
    block = arms.effective(block, groups)
    own, relative = Summaries.of(block, groups, scale, arms.paired), groups.each(scale.relative)
    blind, wrong_sign = BlindVariance.of(block, own, groups.each(arms.paired)), _wrong_sign(block, groups, scale)
    size_axis, level_axis = _axes(own, groups, scale, block.cells is not None)
    size, seen_level = size_axis.place(groups, safe_log(own.denominator)), place_level(own, groups, scale, level_axis)

    # The first fit only tells which units are far off the trend. The second leaves them out.
    design, usual = np.array(trend_design(size, seen_level)), 1.0 * ~wrong_sign
    for _ in range(2):
        weight = usual * own.known * trend_weight(blind.dof)
        coefficients = gamma_regression(groups, design, blind.variance, weight, TREND_PENALTIES)
        # Data with no scatter get a trace of it, far below any digit that matters, which keeps ratios defined.
        largest = groups.largest(np.abs(own.y))
        trace = 2 * np.log(1e-12 * np.where(largest > 0, largest, 1.0))
        coefficients[0] = np.where(groups.sum(weight * blind.variance) > 0, coefficients[0], trace)
        trend = bounded_exp(groups.linear(coefficients, design))
        usual = ~wrong_sign * (1 - zero_variance(own, trend, relative))
        usual = usual * ramp(blind.variance / trend / OFF_TREND, 2, 0.5)

    # Large units count most: their noise is the more nearly normal, and matters more.
    weight = usual * own.known * (1.001 + np.tanh(size / 2)) ** 2
    prior = fit_variance_prior(groups, blind.variance / trend, blind.dof, weight)
    levels = LevelModel.fit(on_relative_scale(own, relative), groups, size, scale.power, usual)
    model = NoiseModel(scale, arms, size_axis, level_axis, coefficients, prior, levels)
    return model, Sampled(block, model.units(own, groups, size, seen_level), blind, wrong_sign)
