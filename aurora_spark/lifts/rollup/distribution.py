"""What joint draws of a sample's true lifts say of all the units. Each figure is a median over the draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.lifts.rollup.rows import Figures
from aurora_spark.lifts.rollup.sample import Drawn
from aurora_spark.lifts.rollup.tally import KINDS, Amounts
from aurora_spark.lifts.rollup.verdicts import DOWN, NONE, UP, VERDICTS

# With this many, a 95% interval runs from the third lowest to the third highest.
DRAWS = 119
# The quantiles of a whole group, which are enough to draw its distribution, and those of a segment.
GROUP_QUANTILES = (0.01, *(n / 20 for n in range(1, 20)), 0.99)
SEGMENT_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
# A drawn lift must pass the threshold by more than rounding, or units with no effect would pass one of zero.
ROUNDING = 1e-12
SIDES = (UP, DOWN)


class Draws(NamedTuple):
    """Draws (D, N) of the true lifts of sampled units that have a lift."""

    units: Drawn
    lifts: Array
    called: Array  # (2, N) whether each unit is called on each of the SIDES

    @classmethod
    def of(cls, units: Drawn, lifts: Array, called_ranks: Array) -> Draws:
        """Returns the draws of the units that have a lift. `called_ranks` is by segment."""
        kept = ~np.isnan(lifts[0] + units.lift)
        units, lifts = units.take(kept), lifts if kept.all() else lifts.compress(kept, axis=1)
        rank, side, _ = np.unravel_index(units.kinds, KINDS)
        return cls(units, lifts, (rank < called_ranks[units.numbers]) & (side == np.array(SIDES)[:, None]))


def _sampling_weights(inclusion: Array, seed: int) -> Array:
    """Returns how many units each stands for (D, N). That varies between draws as much as the sampling does."""
    signs = np.random.default_rng(seed).integers(2, size=(DRAWS, len(inclusion)), dtype=np.int8) * 2 - 1
    return (1 + np.sqrt(1 - inclusion) * signs) / inclusion


def _quantiles(lifts: Array, weights: Array | None, levels: Array) -> Array:
    """Returns the weighted quantiles (D, Q) of each draw's lifts.

    Where every unit is taken, a plain sort gives the same in a fraction of the time.
    """
    if weights is None:
        return np.sort(lifts, axis=1)[:, np.ceil(levels * lifts.shape[1]).astype(np.intp) - 1]
    order = np.argsort(lifts, axis=1)
    below = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)
    places = np.array([np.searchsorted(row, levels * row[-1]) for row in below])
    return np.take_along_axis(lifts, np.take_along_axis(order, places, axis=1), axis=1)


def _sums(lifts: Array, weights: Array | None, by_unit: Array, threshold: float) -> list[Array]:
    """Returns sums (D, C) of the columns `by_unit`: past each threshold, times the lift and its square, and alone."""
    terms = lifts > threshold + ROUNDING, lifts < -threshold - ROUNDING, lifts, lifts * lifts
    if weights is None:
        return [*(term.astype(lifts.dtype, copy=False) @ by_unit for term in terms), by_unit.sum(axis=0)]
    return [*((term * weights) @ by_unit for term in terms), weights @ by_unit]


def _figures(draws: Draws, sets: Groups, threshold: float, levels: Array, seed: int) -> Array:
    """Returns each set's figures in each draw (S, F, D): four shares, the sd, the quantiles, then the calls' errors."""
    units, lifts, called = draws
    control = called * units.control
    columns = np.vstack([np.ones(len(units.lift)), units.sizes, control, control * units.lift])
    # The draws may be in single precision, whose range the columns are brought into.
    scale = np.maximum([sets.largest(np.abs(column)) for column in columns], 1e-300)
    by_unit, is_sampled = (columns / sets.each(scale)).T.astype(lifts.dtype), sets.sum(units.inclusion < 1) > 0
    sums, quantiles = np.zeros((5, sets.n, DRAWS, len(columns))), np.zeros((sets.n, DRAWS, len(levels)))
    for number in np.flatnonzero(sets.sizes).tolist():
        span = sets.spans[number]
        own = np.ascontiguousarray(lifts[:, span])
        weights = _sampling_weights(units.inclusion[span], seed) if is_sampled[number] else None
        for row, values in enumerate(_sums(own, weights, by_unit[span], threshold)):
            sums[row, number] = values
        quantiles[number] = _quantiles(own, weights, levels)
    up, down, mean, square = ratio(sums[:4, ..., :2], sums[-1, ..., :2], 0.0)
    spread, sums = np.sqrt(np.maximum(square[..., :1] - mean[..., :1] ** 2, 0)), sums * scale.T[:, None]
    shares = (side[..., [column]].clip(max=1) for column in range(2) for side in (up, down))
    return np.concatenate([*shares, spread, quantiles, sums[2, ..., 2:4] - sums[-1, ..., 4:]], axis=-1).transpose(
        0, 2, 1
    )


def _summary(values: Array, confidence: float) -> Array:
    """Returns (..., 4) the median, the standard deviation and the bounds of (..., D) draws."""
    ordered = np.sort(values, axis=-1)
    places = np.array([0.5, (1 - confidence) / 2, (1 + confidence) / 2]) * (DRAWS + 1) - 1
    places = places.clip(0, DRAWS - 1).round(9)
    below, above = ordered[..., np.floor(places).astype(int)], ordered[..., np.ceil(places).astype(int)]
    return np.insert(below + (above - below) * (places % 1), 1, values.std(axis=-1), axis=-1)


def _called(errors: Array, amounts: Amounts, confidence: float) -> Array:
    """Returns the total effect (S, 2, 4) on the units called each way, from the `_summary` of its drawn errors.

    Raw effects overstate it, since units were called partly for their luck. Posterior means have that luck removed,
    however the units are chosen. The total is exact, and the draws give its error.
    """
    # The sample may miss the few units that are called. Their own errors are the least that there can be.
    least, total = np.sqrt(amounts.variance[list(SIDES)].T), amounts.effect[list(SIDES)].T
    margin = least * ndtri((1 + confidence) / 2)
    lower, upper = total + np.minimum(errors[..., 2], -margin), total + np.maximum(errors[..., 3], margin)
    return np.stack([total, np.maximum(errors[..., 1], least), lower, upper], axis=-1)


def describe(
    draws: Draws,
    sets: Groups,
    amounts: Amounts,
    levels: Sequence[float],
    threshold: float,
    confidence: float,
    seed: int,
) -> Figures:
    """Returns the findings of S `sets` of the drawn units, whose exact `amounts` are (V, S) by verdict.

    They are the counts of verdicts, the shares past the threshold, the true lifts' standard deviation and their
    quantiles at `levels`, and the effect on the called units. A set whose units all lack a lift has none.
    """
    shares = [(diagnostic, VERDICTS[side]) for diagnostic in ("share_of_units", "share_of_volume") for side in SIDES]
    names = [*shares, ("lift_sd", None), *(("lift_quantile", f"{level:g}") for level in levels)]
    summary = _summary(_figures(draws, sets, threshold, np.array(levels), seed), confidence)
    effects = _called(summary[:, len(names) :], amounts, confidence)
    lifts = ratio(effects, amounts.control[list(SIDES)].T[..., None])
    drawn = Figures(names, summary[:, : len(names)]).of_sets(sets.sizes > 0)
    is_called = amounts.units[list(SIDES)].T > 0
    called = [(diagnostic, VERDICTS[side]) for diagnostic in ("called_effect", "called_lift") for side in SIDES]
    return Figures.joined(
        Figures.plain([("verdict_count", verdict) for verdict in VERDICTS[:NONE]], amounts.units[:NONE]),
        drawn,
        Figures(called, np.hstack([np.where(is_called[..., None], values, np.nan) for values in (effects, lifts)])),
    ).of_sets(amounts.units[:NONE].sum(axis=0) > 0)
