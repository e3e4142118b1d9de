"""How many more days it takes until half of a task's volume has a clear verdict.

It is a preposterior analysis under normal approximations. More data narrow each sampled unit's posterior, and move its
mean by a normal amount whose variance is what the posterior loses. That gives the chance of a clear verdict.
"""

from __future__ import annotations

from bisect import bisect_left

import numpy as np
from scipy.special import ndtr, ndtri

from aurora_spark.checks.raw_lift import LogLevels
from aurora_spark.core.block import Array, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.problem import Problem
from aurora_spark.rollup.distribution import Draws
from aurora_spark.rollup.tally import KINDS
from aurora_spark.rollup.verdicts import LARGEST_RISK, WITHIN

CLEAR_SHARE = 0.5


def _days(
    draws: Draws, span: slice, noise: Array, gains: Array, threshold: float, reaches: tuple[float, float]
) -> float:
    """Returns one task's wait. A call and a verdict of `within` need the `reaches`, in standard deviations."""
    units, lifts = draws.units, draws.lifts[:, span].astype(float)
    volume = ratio(units.sizes[span] / units.inclusion[span], (units.sizes[span] / units.inclusion[span]).sum(), 0.0)
    is_clear = draws.called[:, span].any(axis=0) | (np.unravel_index(units.kinds[span], KINDS)[2] == WITHIN)
    if volume @ is_clear >= CLEAR_SHARE:
        return 0.0
    mean, variance = np.abs(units.lift[span]), lifts.var(axis=0)
    # The uncertainty that all units share falls as that of the overall lift does.
    common = np.minimum((lifts @ volume).var(), variance)
    own = variance - common

    def is_enough(day: int) -> bool:
        left = common / gains[day] + own / (1 + (gains[day] - 1) * ratio(own, noise[span], 0.0))
        move, (call, within) = np.sqrt(np.maximum(variance - left, 1e-300)), np.outer(reaches, np.sqrt(left))
        outer, inner = threshold + call, np.maximum(threshold - within, 0)
        chances = ndtr((mean - outer) / move) + ndtr((-mean - outer) / move)
        chances += ndtr((inner - mean) / move) - ndtr((-inner - mean) / move)
        return bool(volume @ chances >= CLEAR_SHARE)

    day = bisect_left(range(len(gains)), True, lo=1, key=is_enough)
    return float(day) if day < len(gains) else np.inf


def days_needed(
    draws: Draws, tasks: Groups, gains: list[Array | None], threshold: float, fdr: float, problem: Problem
) -> Array:
    """Returns each task's wait (G,), from its forecast `gains` in precision. A task with none has NaN."""
    days = np.full(tasks.n, np.nan)
    if all(own is None for own in gains):
        return days
    noise = LogLevels.of(draws.units.block.arms).variance.sum(axis=0) * (1 + draws.units.lift) ** 2
    # At a single look only the calls' mean risk is held to the rate, so the least sure has about twice that.
    risk = min(fdr if problem.sequential else 2 * fdr, LARGEST_RISK)
    reaches = -ndtri(risk), ndtri((1 + problem.level) / 2)
    for task, own in enumerate(gains):
        if own is not None and tasks.sizes[task]:
            days[task] = _days(draws, tasks.spans[task], noise, own, threshold, reaches)
    return days
