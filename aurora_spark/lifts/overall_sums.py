"""The sums over all units from which a batch's overall effects and their rates follow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, Sums
from aurora_spark.core.folds import coarser_sums
from aurora_spark.core.groups import Groups
from aurora_spark.core.problem import Problem
from aurora_spark.lifts import decomposition
from aurora_spark.lifts.control_variate import ControlVariate
from aurora_spark.lifts.overall import Jackknife, leaves_arms_apart


class Jackknives(NamedTuple):
    """The jackknives of G tasks' overall levels. Where the users are not known, the two are the same."""

    finest: Jackknife
    by_bucket: Jackknife  # for a statistic that weighs units, whose sums have no folds

    @classmethod
    def of_folds(cls, problems: Sequence[Problem]) -> Jackknives | None:
        """Returns the jackknives of tasks whose users are known, or else None."""
        if (problem := problems[0]).folds is None:
            return None
        folds = Sums(*np.stack([np.array(one.folds) for one in problems], axis=1))
        finest, coarse = Jackknife.of(folds, problem), Jackknife.of(coarser_sums(folds, len(problem.buckets)), problem)
        noise = ControlVariate(coarse.parts, (finest.parts**2).sum(axis=-1), finest.arm_dof)
        return cls(finest, coarse._replace(control_variate=noise))

    @classmethod
    def of(cls, cells: Sums, problems: Sequence[Problem]) -> Jackknives:
        """Returns the jackknives of tasks with these (A, K, G) sums over all their units."""
        if (of_folds := cls.of_folds(problems)) is not None:
            return of_folds
        numerator, denominator = (np.moveaxis(values, -1, 0) for values in cells)
        jackknife = Jackknife.of(Sums(numerator, denominator / _repeats(problems)[:, None, None]), problems[0])
        return cls(jackknife, jackknife)


def control_variate(problems: Sequence[Problem]) -> ControlVariate | None:
    """Returns the noise in the overall levels of tasks whose users are known, or else None."""
    jackknives = Jackknives.of_folds(problems)
    return jackknives and jackknives.by_bucket.control_variate


def _repeats(problems: Sequence[Problem]) -> Array:
    """Returns how many times each task's denominators repeat.

    Every unit has the same shares of the traffic, and the overall effect on a total is the sum of the units'.
    """
    return np.array([one.n_units if one.is_total else 1 for one in problems])


class OverallSums(NamedTuple):
    """The sums of G tasks. Only a ratio of two arms has `rates`."""

    cells: Sums  # each (A, K, G)
    rates: decomposition.JackknifedRateSums | None

    @classmethod
    def of(cls, problems: Sequence[Problem], block: Block) -> OverallSums:
        """Returns a block's sums. The survey and the default method both ask in one scan, so the block keeps them."""
        problem, apart = problems[0], leaves_arms_apart(problems[0])
        if (key := (cls, apart)) not in block.summaries:
            groups, has_rates = Groups.of(block, len(problems)), block.cells and not problem.is_total
            rates = decomposition.summarise(block, groups, apart) if has_rates else None
            block.summaries[key] = cls(Sums(*map(groups.sum, block.arms)), rates)
        return block.summaries[key]

    def overall(self, problems: Sequence[Problem], jackknife: Jackknife) -> decomposition.Overall:
        """Returns the sums that one unit's part of the overall effect is measured against."""
        totals = Sums(*(cells.sum(axis=1) for cells in self.cells))
        in_both = np.full(totals.numerator.shape, np.nan) if self.rates is None else self.rates.whole.volumes
        return decomposition.Overall(totals, in_both, jackknife.levels / _repeats(problems))
