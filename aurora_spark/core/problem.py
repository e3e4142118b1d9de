"""What a fit knows before it has seen any unit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from aurora_spark.core.block import Sums
from aurora_spark.core.sampling import Sampler


class AsCounted(NamedTuple):
    """What adjusted cells hide: they may leave the metric's sign, and are seldom whole or zero.

    The first three are as in the metric's `Scale`. The last is the share of its cells that have no events.
    """

    relative: bool
    sign: float
    offset: float
    empty_share: float


class Weights(NamedTuple):
    """What is known of the weights that a run gave its rows. The denominators are then Kish's effective ones."""

    design_effect: float  # the factor by which unequal weights raise the variance of an arm, at most
    counts_events: bool  # whether the numerator was a whole number in every row


@dataclass(frozen=True)
class Problem:
    """What is known of one group, arm and metric before any pass.

    Attributes:
        n_units: N, the units in the group.
        buckets: The K bucket labels, in the order of a block's rows.
        covariates: The names of the C rows of a block's `covariates`.
        level: The setting of that name: the confidence of the intervals.
        seed: Seeds every sample and tie-break.
        factor: The metric's constant factor, which the numerators include.
        is_total: Whether the metric is a total, whose denominators are the cells' planned shares of the traffic.
        has_before: Whether the blocks have an earlier period.
        as_counted: What the cells showed before they were adjusted for that period, or None if they are not.
        weights: How the run weighted its rows, or None if it did not.
        sequential: Whether the verdicts and the overall intervals must hold at every look, and not just at one.
        folds: The sums (2, F) over all units in each fold of the users, or None if the users are not known.
        earlier_folds: The same for any earlier period.
        overall_folds: Where the units do not add up to the overall figures, the last two for those. Otherwise None.
        has_units: Whether the run has units. If not, all of its rows are of one.
    """

    n_units: int
    buckets: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    level: float = 0.95
    seed: int = 0
    factor: float = 1.0
    is_total: bool = False
    has_before: bool = False
    as_counted: AsCounted | None = None
    weights: Weights | None = None
    sequential: bool = False
    folds: Sums | None = field(default=None, compare=False, repr=False)
    earlier_folds: Sums | None = field(default=None, compare=False, repr=False)
    overall_folds: tuple[Sums | None, Sums | None] | None = field(default=None, compare=False, repr=False)
    has_units: bool = True

    @property
    def adds_up(self) -> bool:
        """Whether the overall sums are those of the units. A user who converts with two units counts once overall."""
        return self.overall_folds is None

    @property
    def as_overall(self) -> Problem:
        """The problem whose folds are those of the overall figures."""
        if self.overall_folds is None:
            return self
        return replace(self, folds=self.overall_folds[0], earlier_folds=self.overall_folds[1], overall_folds=None)

    def with_folds(self, change: Callable[[Sums | None, Sums | None], tuple[Sums | None, Sums | None]]) -> Problem:
        """Returns the problem with a change made to the folds of both periods, and to any overall ones."""
        folds, earlier_folds = change(self.folds, self.earlier_folds)
        overall = self.overall_folds and change(*self.overall_folds)
        return replace(self, folds=folds, earlier_folds=earlier_folds, overall_folds=overall)

    def sampler(self, units: float) -> Sampler:
        """Keeps about `units` units, or all if there are no more."""
        return Sampler(units / self.n_units, self.seed)
