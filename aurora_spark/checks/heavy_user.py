"""Notices when one user carries much of the variance of an overall lift, and finds the cap that would help.

The sums by fold show this at no cost. With a hundred folds or more, one that stands far out holds one such user.
"""

from __future__ import annotations

import numpy as np

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding
from aurora_spark.wording import setting

# Among this many folds with events, chance alone gives one a quarter of the variance about once in 100,000 runs.
LEAST_FOLDS, HEAVY_SHARE = 100, 0.25
# Under the cap that is proposed, no user would carry more than this share.
CAPPED_SHARE = 0.05
# A cap can help only if the fold's numerator stands out by this many of the others' standard deviations.
LEAST_SCORE = 4
# The limit on a fold's part is a fixed point, which this many rounds find to two digits.
ROUNDS = 30


def _clipped(squares: Array) -> Array:
    """Returns the folds' parts of a variance, each cut down to the CAPPED_SHARE of what is then left."""
    clipped = squares
    for _ in range(ROUNDS):
        clipped = np.minimum(squares, CAPPED_SHARE * clipped.sum())
    return clipped


def findings(problem: Problem) -> list[Finding]:
    """Returns a note if one user carries over the HEAVY_SHARE of the variance of a comparison's overall effect."""
    if problem.folds is None or not problem.adds_up or np.count_nonzero(problem.folds.numerator) < LEAST_FOLDS:
        return []
    numerator, denominator = problem.folds
    shares = ratio(denominator, denominator.sum(axis=1, keepdims=True), 0.0)
    residuals = numerator - numerator.sum(axis=1, keepdims=True) * shares
    squares = ratio(residuals, denominator.sum(axis=1, keepdims=True), 0.0) ** 2
    arm, fold = np.unravel_index(squares.argmax(), squares.shape)
    # A constant metric leaves residuals that are all rounding.
    is_rounding = abs(residuals[arm, fold]) <= 1e-9 * abs(numerator[arm, fold])
    if is_rounding or not (share := float(ratio(squares.max(), squares.sum()))) > HEAVY_SHARE:
        return []
    message = f"One user carries about {share:.0%} of the variance of the overall effect."
    others, clipped = np.delete(numerator[arm], fold), _clipped(squares)
    if (total := numerator[arm, fold] - others.mean()) > LEAST_SCORE * others.std() and clipped.any():
        cap = float(f"{total * np.sqrt(clipped.max() / squares.max()) / problem.factor:.2g}")
        message += (
            f" A cap of {cap:.15g} in {setting('caps')} would narrow its interval by about "
            f"{1 - np.sqrt(clipped.sum() / squares.sum()):.0%}. Set caps before you look at the results."
        )
        return [Finding("heavy_user", "share", share, message=message), Finding("heavy_user", "cap", cap)]
    message += f" A cap would not help, since that user's numerator is not large. {setting('where')} can drop a bot."
    return [Finding("heavy_user", "share", share, message=message)]
