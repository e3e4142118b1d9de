"""The prior's heavy tail: any unit may be an exception to the shape, with an effect that is Cauchy about zero.

n units cannot rule out a kind of effect that one unit in n has. So the chance of an exception falls with a unit's rank
by size. The largest keep a large effect when their own data show it, and the many small ones raise no false alarms.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.methods.noise.model import Units

# The chance for each of a group's largest units. They are this many, and no more than this share of a small group.
LARGEST_CHANCE, LARGEST_UNITS, LARGEST_SHARE = 0.15, 20, 0.03
# Each time the rank grows fourfold from there, the chance falls by this factor. About six exceptions are expected.
RANK_STEPS, FALL = 4.0 ** np.arange(8)[:, None], 10.0
# An exception's scale is this lift, and this many τ, in quadrature. With no lifts, it is that many standard errors too.
EXCEPTION_LIFT, EXCEPTION_TAUS = 0.5, 3.0


def _sizes(groups: Groups, units: Units, is_total: Array) -> Array:
    """Returns the sizes by which units rank. One heavy user makes no unit large, so its largest cell is left out."""
    own = units.own
    return own.denominator * (1 - own.largest_cell) * np.where(groups.each(is_total), np.abs(own.pooled), 1)


class Tail(NamedTuple):
    """The tails of G groups."""

    sizes: Array  # (R, G) of the units at each step in rank, or zero past the last
    is_total: Array  # whether a unit's size is its numerator
    scale: Array  # squared, before τ is added

    @classmethod
    def fit(cls, groups: Groups, units: Units, n_units: Array, relative: Array, is_total: bool) -> Tail:
        """Returns the tails of groups that have `n_units` (G,) in all, from a sample."""
        totals = np.full(groups.n, is_total)
        levels = 1 - RANK_STEPS * np.minimum(LARGEST_UNITS / n_units, LARGEST_SHARE)
        known = units.own.known
        sizes = groups.quantiles(_sizes(groups, units, totals), levels.clip(min=0), known) * (levels > 0)
        noise = ratio(groups.sum(known), groups.sum(known / (units.trend * units.own.inverse_size)), 1.0)
        return cls(sizes, totals, np.where(relative, EXCEPTION_LIFT**2, EXCEPTION_TAUS**2 * noise))

    def chance(self, groups: Groups, units: Units) -> Array:
        """Returns each unit's prior chance of being an exception. One with no noise is like no other."""
        sizes, steps = _sizes(groups, units, self.is_total), np.zeros(1)
        for larger, smaller in zip(self.sizes[:-1], self.sizes[1:], strict=True):
            if larger.any():
                # Units of one size share the last of their ranks.
                below = ratio(groups.each(larger) - sizes, groups.each(larger - smaller), 0.0)
                steps = steps + np.where(sizes <= groups.each(smaller), groups.each(larger > 0), below.clip(0, 1))
        chance = LARGEST_CHANCE * np.exp(-np.log(FALL) * steps)
        return chance + (1 - chance) * units.constant

    def squared_scale(self, groups: Groups, signal: Array) -> Array:
        """Returns the squared Cauchy scale of the exceptions among units whose τ²(unit) is `signal`."""
        return groups.each(self.scale) + EXCEPTION_TAUS**2 * signal
