"""Per-unit summaries of a seeded sample, from which the noise and the prior are fitted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.core.sampling import Sample, Sampler
from aurora_spark.noise.views import View, half_variances, paired_spread, view


class Units(NamedTuple):
    """Summaries of sampled units."""

    view: View
    paired: bool
    two_arms: bool
    variances: Array | None
    halves: Array


def gather(sampler: Sampler, block: Block) -> Sample:
    block = block.take(sampler.mask(block) & ~np.isnan(block.aggregate))
    summaries, spread = np.array(view(block)), np.array(paired_spread(block))
    known = np.empty((0, len(block))) if block.variances is None else block.variances[None]
    return Sample.of(block.ids, summaries, spread, block.totals.denominator, known, half_variances(block))


def unpack(sample: Sample) -> Units:
    """Uses the spread within arms, which has twice the degrees of freedom, unless the arms share noise."""
    _, summaries, (squares, dof), arms, known, halves = sample.arrays()
    within = View(*summaries)
    usable = (dof > 0) & (within.squares > 0)
    # Without shared noise this bounded ratio has mean 1.
    share = squares[usable] / dof[usable] * within.dof[usable] / within.squares[usable]
    paired = len(share) > 1 and bool(share.mean() + 3 * share.std() / len(share) ** 0.5 < 0.85)
    chosen = within._replace(squares=squares, dof=dof) if paired else within
    return Units(chosen, paired, len(arms) == 2, known[0] if len(known) else None, halves)
