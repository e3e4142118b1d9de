"""Verdicts, with the false discovery rate held.

A call is wrong with chance 1 - `prob_beyond`. So the surest units are called, for as long as the mean of that stays
within the rate. Units are counted in ranks of sureness, and not sorted.

Over many looks, the same sure calls would make up for new doubtful ones each time. So a sequential call must be within
the rate by itself. A posterior chance does not depend on when one looks or stops, so first calls keep the rate too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.core.groups import Groups
from aurora_spark.methods.base import Lifts

VERDICTS = ("up", "down", "within", "unclear", None)
UP, DOWN, WITHIN, UNCLEAR, NONE = range(len(VERDICTS))
# However many sure calls there are to make up for it, the odds on a call must be three to one. Most calls of the wrong
# sign lie below that.
LARGEST_RISK = 0.25
# Ranks are even in the root of the risk, so they are finest where a strict rate needs them. The next one is of
# units that are never called.
RANKS = 128


def ranks(lifts: Lifts) -> Array:
    """Returns each unit's rank of sureness (N,), from 0, the surest, to RANKS."""
    risk = np.where(lifts.informed, 1 - lifts.beyond, 1.0)
    return np.minimum(np.sqrt(risk / LARGEST_RISK) * RANKS, RANKS).astype(np.intp)


def ranks_to_call(counts: Array, risks: Array, fdr: float) -> Array:
    """Returns how many of the first ranks to call (G,), from the units in each (G, R) and the sum of their risks."""
    allowed = np.cumsum(risks[..., :RANKS], axis=-1) <= fdr * np.cumsum(counts[..., :RANKS], axis=-1)
    return np.logical_and.accumulate(allowed, axis=-1).sum(axis=-1)


def ranks_within(fdr: float) -> int:
    """Returns how many of the first ranks hold only units whose own risk is within the rate."""
    return int(np.sqrt(min(fdr / LARGEST_RISK, 1)) * RANKS)


def sides(lifts: Lifts) -> Array:
    """(N,) the verdict of each unit if it is called."""
    return np.where(lifts.lift < 0, DOWN, UP)


def stand_alone(lifts: Lifts) -> Array:
    """Returns (N,) 1 for a unit that could be called even if the lift that units share were a fluke, and otherwise 0.

    It is NaN if the model does not say.
    """
    if lifts.beyond_shared is None:
        return np.full(len(lifts.lift), np.nan)
    return 1.0 * (lifts.beyond_shared >= 1 - LARGEST_RISK)


def if_not_called(lifts: Lifts, threshold: float) -> Array:
    """Returns the verdict (N,) of each unit if it is not called."""
    within = (lifts.lower >= -threshold) & (lifts.upper <= threshold)
    return np.where(np.isnan(lifts.lift), NONE, np.where(within, WITHIN, UNCLEAR))


class Judge(NamedTuple):
    """Gives the verdicts of G tasks."""

    threshold: float
    called_ranks: Array  # (G,)

    def verdicts(self, lifts: Lifts, groups: Groups) -> Array:
        """Returns (N,) positions in VERDICTS."""
        return np.where(
            ranks(lifts) < groups.each(self.called_ranks), sides(lifts), if_not_called(lifts, self.threshold)
        )
