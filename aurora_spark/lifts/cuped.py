"""Adjusts sums over all units for the same users' earlier period, by CUPED (Deng et al., 2013).

    adjusted level = level - slope × (the arm's earlier level - that of both arms)

The slope is that of the regression over users, of which a fold is a random sum. Each fold is adjusted with the slope
that the others give. So a few heavy users cannot hide their own noise by fitting it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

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


class _Residuals(NamedTuple):
    """Each fold's distance (2, T, F) from its arm's level, as a part of the numerator, and its share of the arm."""

    values: Array
    shares: Array

    @classmethod
    def of(cls, sums: Sums, scale: Array | float = 1.0) -> _Residuals:
        """Returns the residuals of some sums, times a scale."""
        shares = ratio(sums.denominator, _of_arms(sums.denominator), 0.0)
        return cls((sums.numerator - _of_arms(sums.numerator) * shares) * scale, shares)

    def products_without_each(self, other: _Residuals) -> Array:
        """Returns the sum of products that the other folds would have, about their own levels, without each fold."""

        def of_the_rest(values: Array) -> Array:
            return _of_arms(values) - values

        # Leaving a fold out moves each other residual of its arm by this much for each unit of its share.
        own_move, other_move = (ratio(one.values, 1 - one.shares, 0.0) for one in (self, other))
        products = self.values * other.values
        moved = own_move * of_the_rest(self.shares * other.values) + other_move * of_the_rest(
            other.shares * self.values
        )
        return _total(products) - products + moved + own_move * other_move * of_the_rest(self.shares * other.shares)


def _slopes(now: Sums, before: Sums) -> tuple[Array, Array]:
    """Returns each fold's slope (2, T, F), which is zero unless the slopes clearly help, and the arms' growth."""
    growth = ratio(_of_arms(now.denominator), _of_arms(before.denominator), 0.0)
    x, y = _Residuals.of(before, growth), _Residuals.of(now)
    slopes = ratio(x.products_without_each(y), x.products_without_each(x), 0.0)
    squares, n_folds = _total(y.values**2), _total((x.values != 0) | (y.values != 0))
    is_clear = (squares - _total((y.values - slopes * x.values) ** 2)) * n_folds > LEAST_SCORE**2 * squares
    for sums in (now, before):
        is_clear &= _of_arms(sums.numerator != 0).min(axis=0) >= LEAST_FOLDS
    return slopes * is_clear, growth


def _as_one_step(sums: Sums) -> Sums:
    return Sums(*(values[:, None] for values in sums))


def adjusted(now: Sums, earlier: Sums) -> Sums:
    """Returns sums (2, T, F) without the noise that the earlier ones (2, F) predict, with a slope for each step.

    The earlier sums may have finer folds, and may be (2, T, F) too.
    """
    before = coarser_sums(earlier, now.numerator.shape[-1])
    before = _as_one_step(before) if before.numerator.ndim == 2 else before
    (slopes, growth), pooled = _slopes(now, before), ratio(_total(before.numerator), _total(before.denominator), 0.0)
    return Sums(now.numerator - slopes * (before.numerator - pooled * before.denominator) * growth, now.denominator)


def adjusted_folds(folds: Sums, earlier: Sums) -> Sums:
    """Returns `adjusted` for the sums (2, F) of a whole period."""
    return Sums(*(values[:, 0] for values in adjusted(_as_one_step(folds), earlier)))


def usual_slope(folds: Sums, earlier: Sums) -> float:
    """Returns the slope with which most of a whole period's folds (2, F) are adjusted."""
    return float(np.median(_slopes(_as_one_step(folds), _as_one_step(earlier))[0]))
