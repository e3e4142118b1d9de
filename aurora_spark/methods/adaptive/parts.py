"""Which parts of a group, such as its segments, get a prior of their own, and from which covariates.

A block's `groups` number the P parts, and `parents` (P,) gives the group that each is a part of.
"""

from __future__ import annotations

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.core.groups import Groups, picked
from aurora_spark.methods.adaptive.centre import Centre
from aurora_spark.methods.noise.fit import Sampled
from aurora_spark.methods.noise.model import NoiseModel

# A part with fewer ordinary units says too little of its own prior, and keeps its group's.
LEAST_UNITS = 30
# A part's prior has no more covariates than this. Its τ² takes in the rest, which cost far more than they tell.
MOST_COVARIATES = 4


def are_large(noise: NoiseModel, block: Block, parents: Array) -> Array:
    """Returns which parts (P,) have enough ordinary units for a prior of their own."""
    if not len(block := block.take(~np.isnan(block.aggregate))):
        return np.zeros(len(parents), dtype=bool)
    parts = Groups.of(block, len(parents))
    return parts.sum(Sampled.of(picked(noise, parents), block, parts).ordinary) >= LEAST_UNITS


def leading_covariates(centre: Centre, block: Block, parents: Array) -> Array:
    """Returns for each part the few covariates with which its group's centre varies most inside it."""
    parts, values = Groups.of(block, len(parents)), block.covariates
    if len(values) <= MOST_COVARIATES:
        return values
    squares = parts.sum((values - parts.each(parts.sum(values) / parts.sizes)) ** 2)
    explained = squares * centre.coefficients[1 : len(values) + 1, parents] ** 2
    # Single precision hides the rounding by which engines differ.
    leading = np.argsort(-explained.astype(np.float32), axis=0, kind="stable")[:MOST_COVARIATES]
    return np.take_along_axis(values, leading[:, parts.index], axis=0)
