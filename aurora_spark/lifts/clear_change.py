"""Judges which overall changes are clear, allowing for the number of an experiment's comparisons.

Each of an experiment's treated arms and metrics gets an equal part of the chance of a false claim (Bonferroni). Other
experiments in the run do not count, so that an answer never depends on them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from aurora_spark.core.block import contrast
from aurora_spark.core.records import Finding
from aurora_spark.lifts.overall import Jackknife, sign_of

CLEAR_CHANGE, COMPARISONS = "clear_change", "comparisons"


def strict_confidence(confidence: float, n_comparisons: int) -> float:
    """Returns the confidence that each of so many intervals needs, for all to hold together with the given one."""
    return 1 - (1 - confidence) / n_comparisons


def findings(jackknife: Jackknife, n_comparisons: Sequence[int]) -> list[list[Finding]]:
    """Returns each set's count of `comparisons`, and any `clear_change`.

    A clear change has the figures of the lift, or failing that of the effect, with the stricter interval.
    """
    figures = np.empty((4, len(n_comparisons)))
    for n in set(n_comparisons):
        strict, own = (
            jackknife._replace(confidence=strict_confidence(jackknife.confidence, n)),
            np.equal(n_comparisons, n),
        )
        lifts = strict.lifts()
        figures[:, own] = np.where(np.isnan(lifts[0]), strict.figures(contrast, strict.widening), lifts)[:, own]
    found = [[Finding(COMPARISONS, None, float(n))] for n in n_comparisons]
    for place in np.flatnonzero(sign_of(figures)):
        found[place].append(
            Finding(CLEAR_CHANGE, "up" if figures[0, place] > 0 else "down", *figures[:, place].tolist())
        )
    return found
