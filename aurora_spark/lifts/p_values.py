"""The p-value of an overall change: one less the confidence at which its interval would just reach zero.

It inverts the interval that is printed, with its log scale, its widening for skew, its bound on rare events and any
sequential boundary. So it is under one less the level exactly when that interval excludes zero.
"""

from __future__ import annotations

import numpy as np

from aurora_spark.core.block import Array, contrast
from aurora_spark.core.records import Finding
from aurora_spark.lifts.critical_values import crossing_chance
from aurora_spark.lifts.overall import Jackknife, lift

P_VALUE = "p_value"


def _reach(figures: Array) -> Array:
    """Returns how many times (S,) the margin that faces zero fits between each of (4, S) figures and zero."""
    value, _, lower, upper = figures
    margin = np.where(value > 0, value - lower, upper - value)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((value == 0) & (margin == 0), 0.0, np.abs(value) / margin)


def _multiples(jackknife: Jackknife) -> Array:
    """Returns the critical values (S,) at which the intervals of the lifts, or else of the effects, reach zero."""
    used = jackknife.critical_values
    of_effects = used * _reach(jackknife.figures(contrast, jackknife.widening))
    if len(jackknife.levels) < 2:
        return np.asarray(of_effects)
    value = lift(jackknife.levels)
    plain, in_logs, as_log = jackknife.scales_of_lift(value, jackknife.left_out(lift))
    of_lifts = used * np.where(as_log, _reach(in_logs), _reach(plain))
    if (is_bounded := jackknife.is_rare & (value < 0)).any():
        of_lifts = np.where(is_bounded, np.minimum(of_lifts, jackknife.rare_multiples().clip(0)), of_lifts)
    return np.where(np.isnan(value), of_effects, of_lifts)


def findings(jackknife: Jackknife) -> list[list[Finding]]:
    """Returns each set's two-sided `p_value`, if it has an interval."""
    found, at_level = (
        crossing_chance(multiples, jackknife.dof, jackknife.sequential)
        for multiples in (_multiples(jackknife), jackknife.critical_values)
    )
    # Critical values are interpolated. This factor, which is all but 1, makes the two agree at the boundary itself.
    p_values = np.minimum(found * (1 - jackknife.confidence) / at_level, 1)
    return [[] if np.isnan(p_value) else [Finding(P_VALUE, None, p_value)] for p_value in p_values.tolist()]
