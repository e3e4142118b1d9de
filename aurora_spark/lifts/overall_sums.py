"""The sums over all units from which a batch's overall effects and their rates follow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Block, Sums
from aurora_spark.core.groups import Groups
from aurora_spark.core.problem import Problem
from aurora_spark.lifts import decomposition


class OverallSums(NamedTuple):
    """The sums of G tasks. Only a ratio of two arms has `rates`."""

    cells: Sums  # each (A, K, G)
    rates: decomposition.JackknifedRateSums | None

    @classmethod
    def of(cls, problems: Sequence[Problem], block: Block) -> OverallSums:
        """Returns a block's sums. The survey and the default method both ask in one scan, so the block keeps them."""
        problem = problems[0]
        if (key := (cls, problem.sequential)) not in block.summaries:
            groups, has_rates = Groups.of(block, len(problems)), block.cells and not problem.is_total
            rates = decomposition.summarise(block, groups, problem.sequential) if has_rates else None
            block.summaries[key] = cls(Sums(*map(groups.sum, block.arms)), rates)
        return block.summaries[key]

    @property
    def overall(self) -> decomposition.Overall:
        """The sums that one unit's part of the overall effect is measured against."""
        totals = Sums(*(cells.sum(axis=1) for cells in self.cells))
        in_both = np.full(totals.numerator.shape, np.nan) if self.rates is None else self.rates.whole.volumes
        return decomposition.Overall(totals, in_both)
