"""One comparison's overall lift over time: by day, by days since exposure, and late against early."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Sums, contrast
from aurora_spark.core.problem import Problem
from aurora_spark.lifts import cuped
from aurora_spark.lifts.overall import Jackknife, lift, sign_of, widening_of_difference

# Novelty wears off within days, so the early period is this short. It is shorter still until there are twice as many.
EARLY_DAYS = 3


class Series(NamedTuple):
    """A metric's sums (2, T, F) by arm, by step in time and by fold of users.

    A total's denominators are the folds' users or shares of the traffic, and are the same at every step.
    """

    steps: Array  # (T,) days since 1970, or since first exposure, in order
    cells: Sums

    def adjusted(self, earlier: Sums | None) -> Series:
        """Returns the series without the noise that any `earlier` sums (2, F) predict."""
        return self if earlier is None else Series(self.steps, cuped.adjusted(self.cells, earlier))

    def by_step(self, problem: Problem) -> Jackknife:
        """Returns the jackknife that has a set for each step."""
        return Jackknife.of(Sums(*(one.swapaxes(0, 1) for one in self.cells)), problem)

    def lifts(self, problem: Problem) -> Array:
        """Returns (4, T) the lift at each step, its standard error and its bounds."""
        return self.by_step(problem).lifts()

    def whole(self, problem: Problem) -> Jackknife:
        """Returns the jackknife of all steps together."""
        return Jackknife.of(Sums(*(one.sum(axis=1)[None] for one in self.cells)), problem)


class Trend(NamedTuple):
    """Lifts in the first `early_days` and after them, and their difference with its error and bounds."""

    early_days: int
    early: float
    late: float
    difference: Array

    def direction(self, sign: int) -> str | None:
        """Returns whether the interval shows a change of this sign to be "fading" or "growing", or None."""
        return {-1: "fading", 0: None, 1: "growing"}[sign * int(sign_of(self.difference))]


class Timeline(NamedTuple):
    """One metric's sums over time. Only users with a time of first exposure give `by_age`, and any `newcomers`."""

    by_day: Series
    by_age: Series | None = None
    newcomers: Sums | None = None  # (T,) the part of each day's sums that is from the users first exposed on it

    def trend(self, problem: Problem, earlier: Sums | None = None) -> Trend | None:
        """Returns the trend since exposure, or failing that since the first day. It needs two steps.

        Any `earlier` sums (2, F) adjust it.
        """
        steps, cells = self.by_age or self.by_day
        if not (n_early := min(EARLY_DAYS, len(steps) // 2)):
            return None
        periods = Series(steps[[0, n_early]], Sums(*(np.add.reduceat(one, [0, n_early], axis=1) for one in cells)))
        periods = periods.adjusted(earlier)
        both = Jackknife.of(Sums(*(one[None] for one in periods.cells)), problem)
        each = periods.by_step(problem)
        of_early, of_late = np.broadcast_to(each.widening, (2, 2)).T
        widening = widening_of_difference(of_early, of_late)[:, None]
        difference = both.figures(lambda levels: contrast(lift(levels)), widening)[:, 0]
        early, late = each.lifts()[0].tolist()
        return None if np.isnan(difference[0]) else Trend(int(steps[n_early] - steps[0]), early, late, difference)
