"""The noise model of one group in the metric's own units, for `normal-eb`, `npmle` and the target `variance`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.passes import Pass
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Term
from aurora_spark.errors import DataError
from aurora_spark.methods.noise.fit import fit_noise
from aurora_spark.methods.noise.model import NoiseModel, noise_terms
from aurora_spark.methods.noise.sample import NO_SCATTER, SAMPLE_UNITS, sample_pass
from aurora_spark.methods.noise.views import View, view


@dataclass(frozen=True, eq=False)
class MetricNoise:
    """Gives the σ² of a block's units as a variance of the metric, and not of y."""

    model: NoiseModel

    def view(self, block: Block) -> View:
        """Returns the units' summaries."""
        return view(block, paired=self.model.arms.paired)

    def trend(self, block: Block) -> Array:
        """Returns the σ² of a usual unit of each one's size and level."""
        groups = Groups.of(block)
        units = self.model.describe(self.model.prepare(block, groups), groups)
        return self.model.trend(groups, units.size, units.level) * units.true_level.mean**2

    def variance(self, block: Block, moderated: bool) -> Array:
        """Returns the variance of the aggregate. A raw variance that is zero or unknown gives way to the trend."""
        own = self.view(block)
        if block.variances is not None:
            return block.variances * own.inverse_size
        trend, raw = self.trend(block), ratio(own.squares, own.dof, 0.0)
        if moderated:
            return own.inverse_size * self.model.prior.moderate(Groups.of(block), trend, raw, own.dof)
        return own.inverse_size * np.where(raw > 0, raw, trend)

    def terms(self) -> Iterator[Term]:
        """Yields the noise model's rows of the `models` table."""
        return (Term(component, term, values.item()) for component, term, values in noise_terms(self.model))


def _solve(problem: Problem, then: Callable[[Block, MetricNoise], Any], block: Block) -> Any:
    if not view(block).dof.any():
        raise DataError(NO_SCATTER)
    return then(block, MetricNoise(fit_noise(block, Groups.of(block), [problem])[0]))


def noise_pass(problem: Problem, then: Callable[[Block, MetricNoise], Any], units: float = SAMPLE_UNITS) -> Pass:
    """Returns the pass that fits the noise to a seeded sample, on one executor, and gives both to `then`."""
    return sample_pass([problem], partial(_solve, problem, then), units)
