"""Splits the overall lift into rate and mix, and into each unit's contribution. It needs no model.

A ratio's overall level is the mean of the units' levels, weighted by their shares of the denominator. So it moves if
levels change within units, which is the rate, or if volume moves between units, which is the mix (Kitagawa, 1955):

    rate = Σ (share in control + share in treatment) / 2 × (treated level - control level) / overall control level

The sum and its shares are over the units that have a denominator in both arms, and the mix is the rest of the lift.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, Sums, contrast, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.records import Finding
from aurora_spark.lifts.overall import Jackknife, as_findings, lift


class RateSums(NamedTuple):
    """Sums over the units that both arms saw, each (2, ..., G) by arm."""

    volumes: Array  # of the denominators
    changes: Array  # of the denominators times the unit's change in level

    @classmethod
    def of(cls, control: Sums, treated: Sums, groups: Groups) -> RateSums:
        """Returns the sums of two arms' (..., N) totals, which broadcast together."""
        change = ratio(*treated) - ratio(*control)
        in_both = ~np.isnan(change)
        change[~in_both] = 0.0
        volumes, changes = (
            np.array([groups.sum(arm.denominator * factor) for arm in (control, treated)])
            for factor in (in_both, change)
        )
        return cls(volumes, changes)

    @property
    def effect(self) -> Array:
        """The rate's part (..., G) of the overall effect, in the metric's units."""
        return ratio(self.changes, self.volumes).mean(axis=0)


class JackknifedRateSums(NamedTuple):
    """The sums of all buckets, and those with each one left out, as `Jackknife.left_out` orders them."""

    whole: RateSums  # each (2, G)
    left_out: RateSums  # each (2, R, K, G)


def _arms(sums: Sums) -> list[Sums]:
    return [Sums(*arm) for arm in zip(*sums, strict=True)]


def summarise(block: Block, groups: Groups, apart: bool) -> JackknifedRateSums:
    """Returns the sums of a ratio's block, which has two arms."""
    whole = _arms(block.totals)
    without = _arms(Sums(*(total[:, None] - cells for total, cells in zip(block.totals, block.arms, strict=True))))
    pairs = [(without[0], whole[1]), (whole[0], without[1])] if apart else [(without[0], without[1])]
    left_out = np.stack([RateSums.of(*pair, groups) for pair in pairs], axis=2)
    return JackknifedRateSums(RateSums.of(whole[0], whole[1], groups), RateSums(*left_out))


def findings(sums: JackknifedRateSums, jackknife: Jackknife) -> list[list[Finding]]:
    """Returns each group's `lift_from_rate` and `lift_from_mix`, if it has an overall lift."""
    rate = ratio(sums.whole.effect, jackknife.levels[0])
    left_out = ratio(sums.left_out.effect.swapaxes(1, 2), jackknife.left_out(lambda levels: levels[0]))
    mix = lift(jackknife.levels) - rate, jackknife.left_out(lift) - left_out
    return as_findings(
        lift_from_rate=jackknife.figures_of_lift(rate, left_out), lift_from_mix=jackknife.figures_of(*mix)
    )


def rate_weights(block: Block, groups: Groups, volumes: Array) -> Array:
    """Returns each unit's weight (N,) in the rate: its mean share of the (A, G) `volumes`, if every arm saw it."""
    return ratio(block.totals.denominator, groups.each(volumes)).mean(axis=0) * ~np.isnan(block.aggregate)


class Contributions(NamedTuple):
    """Each unit's part (N,) of the overall lift, and of `lift_from_rate`. Over a task's units they add up to those."""

    contribution: Array
    rate_contribution: Array


class Overall(NamedTuple):
    """The sums over all units that one unit's `Contributions` are measured against. Each is (2, G) by arm."""

    totals: Sums
    volumes_in_both: Array  # NaN for a total, which has no rate
    levels: Array  # as the overall lift has them, which an earlier period adjusts otherwise than it does the units

    def contributions(self, block: Block, groups: Groups) -> Contributions:
        """Returns the contributions of a block's units.

        A unit that gains volume raises the overall level only if its own level is higher. So each numerator counts by
        how far it exceeds what the mean of the arms' overall levels would give. Any gap between the units' sum
        and the overall effect is shared out by the numerator.
        """
        (numerator, denominator), levels = block.totals, groups.each(ratio(*self.totals))
        excess = ratio(numerator - levels.mean(axis=0) * denominator, groups.each(self.totals.denominator))
        from_rate = rate_weights(block, groups, self.volumes_in_both) * np.nan_to_num(block.aggregate)
        gap = np.nan_to_num(ratio(contrast(self.levels - ratio(*self.totals)), self.totals.numerator.sum(axis=0)))
        whole, control = contrast(excess) + groups.each(gap) * numerator.sum(axis=0), groups.each(self.levels[0])
        return Contributions(ratio(whole, control), ratio(from_rate, control))
