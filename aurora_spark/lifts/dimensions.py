"""One comparison's overall lift by the values of its dimensions, and the test of whether those differ.

Each value is set beside the dimension's others, as a difference of log ratios with a jackknife over the folds. All the
values of all dimensions, in all of an experiment's comparisons, share the chance of a false claim (Bonferroni). A value
that stands apart is then set aside, so that it does not make the others seem to.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Sums, contrast, ratio
from aurora_spark.core.problem import Problem
from aurora_spark.lifts import cuped
from aurora_spark.lifts.overall import Jackknife, widening_of_difference
from aurora_spark.lifts.timeline import Series

# Each value costs the driver a sum for every fold. The rarest values of a dimension with more are taken together.
MAX_VALUES = 50
# A comparison names no more than this many values of one dimension.
NAMED = 3
MOVES_EVENTS = (
    "A treatment can move events between its values, so the lift of one value need not be an effect on the events that "
    "would have had it anyway."
)


def value_name(column: str, value: str | None) -> str:
    """Returns what the summary calls one of a dimension's values."""
    return f"no {column}" if value is None else f"{column}={value}"


class Difference(NamedTuple):
    """The value at some `position`, whose lift stands apart from that of the `rest`."""

    position: int
    lift: float
    rest: float


class Breakdown(NamedTuple):
    """A metric's sums (2, V, F) by arm, by the value of a `column` and by fold, and any from the earlier period."""

    column: str
    of_users: bool
    values: Sequence[str | None]
    cells: Sums
    earlier: Sums | None = None

    def adjusted(self, earlier: Sums | None) -> Breakdown:
        """Returns the sums without the noise that their own earlier ones predict, or else those of all values."""
        return self if earlier is None else self._replace(cells=cuped.adjusted(self.cells, self.earlier or earlier))

    def lifts(self, problem: Problem) -> Array:
        """Returns (4, V) each value's lift, its standard error and its bounds."""
        return Series(np.arange(len(self.values)), self.cells).lifts(problem)

    def shares(self, is_total: bool) -> Array:
        """Returns each value's share (V,) of the volume: its denominator, or for a total of events its numerator."""
        volumes = np.abs(self.cells.numerator if is_total and not self.of_users else self.cells.denominator).sum(
            axis=(0, 2)
        )
        return ratio(volumes, volumes.sum(), 0.0)

    @property
    def testable(self) -> Array:
        """The positions of the values with positive levels, and with events in enough folds for a test."""
        n_folds = np.count_nonzero(self.cells.numerator, axis=2).min(axis=0)
        is_positive = (ratio(*(values.sum(axis=2) for values in self.cells)) > 0).all(axis=0)
        return np.flatnonzero(is_positive & (n_folds >= cuped.LEAST_FOLDS))


def n_tests(testable: Array) -> int:
    """Returns how many tests a dimension with these values makes. Two values make one."""
    return len(testable) if len(testable) > 2 else max(len(testable) - 1, 0)


def _log_ratio(levels: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return contrast(np.log(levels))


def _clarity(own: Sums, rest: Sums, problem: Problem, least: float) -> tuple[Array, Array]:
    """Returns how far apart the lifts of two (V, 2, F) sums are, over the least that would do, and their logs."""
    both = Jackknife.of(Sums(*(np.stack(pair, axis=2) for pair in zip(rest, own, strict=True))), problem)
    widening = widening_of_difference(Jackknife.of(rest, problem).widening, Jackknife.of(own, problem).widening)
    gap, _, lower, upper = both.figures(lambda levels: contrast(_log_ratio(levels)), widening)
    margin = np.where(gap > 0, gap - lower, upper - gap)
    return np.nan_to_num(np.abs(gap) / np.maximum(margin, least)), _log_ratio(both.levels)


def differences(
    breakdown: Breakdown, tested: Array, problem: Problem, confidence: float, threshold: float
) -> Iterator[Difference]:
    """Yields the values among those `tested` that stand apart by over the threshold, the clearest first."""
    strict = replace(problem, level=confidence)
    for _ in range(NAMED):
        if len(tested) < 2:
            return
        own = Sums(*(values[:, tested].swapaxes(0, 1) for values in breakdown.cells))
        rest = Sums(*(values.sum(axis=0) - values for values in own))
        clarity, (of_rest, of_own) = _clarity(own, rest, strict, max(np.log1p(threshold), 1e-9))
        if clarity.max() <= 1:
            return
        # Each of two values stands as far from the other, so the one that moved further is named.
        best = np.abs(of_own).argmax() if len(tested) == 2 else clarity.argmax()
        yield Difference(int(tested[best]), *np.expm1([of_own[best], of_rest[best]]).tolist())
        tested = np.delete(tested, best)
