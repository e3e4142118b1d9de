"""Whether the earlier period overlaps the experiment. Adjusting for it would then remove part of the effect."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from aurora_spark.core.block import Array, Block, Sums, contrast
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding
from aurora_spark.lifts.overall import Jackknife, sign_of
from aurora_spark.methods.adaptive.base_model import fit_base_model

# The earlier period shows an effect if the chance that it has none, from even prior odds, is below this.
ALARM = 0.001
# The test needs this many units that vary.
LEAST_UNITS = 10
# The periods are the same rows if this share of the cells with any event have the same sums in both.
SAME_CELLS = 0.99
OVERLAP = "overlap"
REMEDY = "Nothing was adjusted. End the earlier period before the experiment starts."


def _chance_of_no_effect(block: Block, problem: Problem) -> float:
    if np.count_nonzero(block.sample_variance > 0) < LEAST_UNITS:
        return 1.0
    base, _ = fit_base_model([problem], None, block.take(~np.isnan(block.aggregate)))
    return base.prior.no_effect.item()


def _differs_overall(problem: Problem) -> bool:
    """Says whether the arms' earlier levels over all units clearly differ, if the users are known."""
    if problem.earlier_folds is None:
        return False
    strict = replace(problem, level=1 - ALARM, sequential=False)
    jackknife = Jackknife.of(Sums(*(values[None] for values in problem.earlier_folds)), strict)
    return bool(sign_of(jackknife.lifts()).item() and sign_of(jackknife.figures(contrast, jackknife.widening)).item())


def overlap_warning(ids: Array, now: Sums, before: Sums, problem: Problem) -> Finding | None:
    """Returns a warning if the cells of a sample of units show that the two periods overlap, or else None."""
    active = (now.numerator != 0) | (before.numerator != 0)
    same = np.isclose(now.numerator, before.numerator, 1e-9, 0) & (now.denominator == before.denominator)
    if active.any() and same[active].mean() >= SAME_CELLS:
        message = f"The earlier period has the same sums as the experiment, so the two overlap. {REMEDY}"
        return Finding("before", OVERLAP, warning=True, message=message)
    chance = _chance_of_no_effect(Block.of_arms(*before, ids, np.empty((0, len(ids)))), problem)
    if chance >= ALARM and not _differs_overall(problem):
        return None
    message = f"The arms already differ in the earlier period, so it seems to overlap the experiment. {REMEDY}"
    return Finding("before", OVERLAP, chance if chance < ALARM else None, warning=True, message=message)
