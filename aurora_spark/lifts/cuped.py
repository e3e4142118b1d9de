"""Adjusts sums over all units for the same users' earlier period, by CUPED (Deng et al., 2013).

    adjusted level = level - slope × (the arm's earlier level - that of both arms)

The slope is that of the regression over users, of which a fold is a random sum. Each fold is adjusted with the slope
that the others give. So a few heavy users cannot hide their own noise by fitting it.
"""

from __future__ import annotations

from aurora_spark.core.block import Array, Sums, ratio
from aurora_spark.core.folds import coarser_sums

# The slope is used only if it removes as much variance as one of this many standard errors would. An earlier period
# that says nothing then almost always changes nothing.
LEAST_SCORE = 3.0
# Each arm needs events in this many folds, in both periods. With fewer, its noise is far from normal.
LEAST_FOLDS = 10


def _total(values: Array) -> Array:
    return values.sum(axis=(0, -1), keepdims=True)


def _of_arms(values: Array) -> Array:
    return values.sum(axis=-1, keepdims=True)


def _levels(sums: Sums) -> Array:
    return ratio(_of_arms(sums.numerator), _of_arms(sums.denominator), 0.0)


def adjusted(now: Sums, earlier: Sums) -> Sums:
    """Returns sums (2, T, F) without the noise that the earlier ones (2, F) predict, with a slope for each step.

    The earlier sums may have finer folds.
    """
    before = Sums(*(values[:, None] for values in coarser_sums(earlier, now.numerator.shape[-1])))
    scale = ratio(_of_arms(now.denominator), _of_arms(before.denominator), 0.0)
    y = now.numerator - _levels(now) * now.denominator
    x = (before.numerator - _levels(before) * before.denominator) * scale
    slopes = ratio(_total(x * y) - x * y, _total(x * x) - x * x, 0.0)

    squares, n_folds = _total(y * y), _total((x != 0) | (y != 0))
    is_clear = (squares - _total((y - slopes * x) ** 2)) * n_folds > LEAST_SCORE**2 * squares
    for sums in (now, before):
        is_clear &= _of_arms(sums.numerator != 0).min(axis=0) >= LEAST_FOLDS
    pooled = ratio(_total(before.numerator), _total(before.denominator), 0.0)
    predicted = slopes * (before.numerator - pooled * before.denominator) * scale
    return Sums(now.numerator - is_clear * predicted, now.denominator)


def adjusted_folds(folds: Sums, earlier: Sums) -> Sums:
    """Returns `adjusted` for the sums (2, F) of a whole period."""
    return Sums(*(values[:, 0] for values in adjusted(Sums(*(values[:, None] for values in folds)), earlier)))
