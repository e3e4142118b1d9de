"""Asks a model for draws of the true lifts, whether or not it has a group axis."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.core.groups import Groups
from aurora_spark.lifts.rollup.distribution import DRAWS
from aurora_spark.methods.base import LiftModel
from aurora_spark.methods.grouped import GroupedModel


def under_own_prior(model: LiftModel, block: Block, seed: int) -> tuple[Array, Array]:
    """Returns draws (D, N), and each group's chance (G,) that its effects differ."""
    rng = np.random.default_rng(seed)
    if isinstance(model, GroupedModel):
        return model.draw_lifts(block, DRAWS, rng), model.chances_of_differing()
    return model.draw_lifts(replace(block, groups=None), DRAWS, rng), np.array([model.chance_of_differing()])


def under_new_priors(model: LiftModel, block: Block, parents: Array, seed: int) -> tuple[Array, Array]:
    """Returns draws (D, N), and each part's chance that its effects differ, under a prior from the part's own units.

    The block's `groups` number the parts. `parents` gives each part's group. A part with too few units keeps that
    group's prior, and its chance is NaN.
    """
    if isinstance(model, GroupedModel):
        return model.draw_parts(block, parents, DRAWS, np.random.default_rng(seed))
    lifts, differing = np.empty((DRAWS, len(block))), np.full(len(parents), np.nan)
    for part, span in enumerate(Groups.of(block, len(parents)).spans):
        if len(own := replace(block.take(span), groups=None)):
            refitted = model.refitted(own)
            lifts[:, span], (chance,) = under_own_prior(refitted or model, own, seed)
            differing[part] = np.nan if refitted is None else chance
    return lifts, differing
