"""The seeded sample of units to which the noise model, and then a prior, is fitted on one executor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.core.groups import Groups
from aurora_spark.core.passes import Pass
from aurora_spark.core.problem import Problem
from aurora_spark.core.sampling import Sample, in_sample
from aurora_spark.wording import setting

# A group's sample has at most this many units.
SAMPLE_UNITS = 100_000
NO_SCATTER = (
    "Almost no unit has data in both arms and two buckets, so the noise cannot be learnt. "
    f"Check {setting('unit')} and {setting('bucket')}, or leave out inactive units with {setting('where')}."
)


def _gather(rates: Array, seed: int, block: Block) -> Sample:
    block = block.take(in_sample(block, rates, seed) & ~np.isnan(block.aggregate))
    known = np.empty((0, len(block))) if block.variances is None else block.variances[None]
    return Sample.of(block.ids, Groups.of(block).index, *block.arms, block.covariates, known)


def _solve(then: Callable[[Block], Any], sample: Sample) -> Any:
    ids, groups, numerator, denominator, covariates, known = sample.arrays(by_group=True)
    block = Block.of_arms(numerator, denominator, ids, covariates, groups)
    return then(replace(block, variances=known[0]) if len(known) else block)


def sample_pass(problems: Sequence[Problem], then: Callable[[Block], Any], units: float = SAMPLE_UNITS) -> Pass:
    """Returns the pass that gives `then` a block of each group's sampled units that have data in both arms."""
    rates = units / np.array([problem.n_units for problem in problems])
    return Pass(partial(_gather, rates, problems[0].seed), partial(_solve, then), bulky=True)
