"""How the variance of the overall lift will fall as the experiment goes on.

A day's traffic has noise of its own, and shares some with each earlier day on which its users were there. So

    variance after t days = (own × Σ volume + shared × Σ volume × age) / (Σ volume)²,

with sums over the days, in which `age` is the mean of the days since the users arrived. If the same users keep
returning, the second term never shrinks. The folds' residuals within days and across them give `own` and `shared`.
How far the folds and the days disagree gives the forecast's error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Sums, ratio
from aurora_spark.lifts.overall import WIDEST_LOG
from aurora_spark.lifts.timeline import Timeline

# A longer wait is of no use to a decision, and is given as infinite.
HORIZON_DAYS = 365
# Traffic is forecast from medians over a week, so that a weekend or an unfinished day does not mislead.
RECENT_DAYS = 7
# A forecast's range reaches this many standard errors each way, and so holds four times in five.
RANGE_ERRORS = 1.28


class Forecast(NamedTuple):
    """The variance of the log of the overall ratio, now and after each further day up to the horizon."""

    variances: Array
    factors: Array  # by which each may well be off
    is_building_up: bool  # whether the traffic has risen on each of its first few days, so that its level is unknown

    def with_range(self) -> tuple[Array, Array, Array]:
        """Returns the variances, between the least and the greatest that they may well be."""
        return self.variances / self.factors, self.variances, self.variances * self.factors


def _residuals(cells: Sums) -> Array:
    """Returns each arm's, day's and fold's part (2, T, F) of the noise in the log of the overall ratio."""
    numerator, denominator = cells
    levels = ratio(numerator.sum(axis=2, keepdims=True), denominator.sum(axis=2, keepdims=True), 0.0)
    n_folds = np.count_nonzero(denominator.sum(axis=1), axis=1)
    scale = ratio(np.sqrt(ratio(n_folds, n_folds - 1)), numerator.sum(axis=(1, 2)))
    return (numerator - levels * denominator) * scale[:, None, None]


def _covariance(terms: Array, used: Array) -> Array:
    """Returns the covariance (P, P) of the sums of (P, 2, F) terms over the folds that are `used` (2, F)."""
    means = ratio(terms.sum(axis=-1, keepdims=True), used.sum(axis=-1, keepdims=True), 0.0)
    centred = ((terms - means) * used).reshape(len(terms), -1)
    return np.asarray(centred @ centred.T)


def _between_days(own: Array, volume: Array) -> float:
    """Returns the relative variance of one day's noise, from each day's (T,) `own` variance and its volume."""
    return float(((own / own.sum() - volume / volume.sum()) ** 2).sum() * len(own) ** 2 / (len(own) - 1))


def _traffic(volume: Array, new: Array, n_days: int) -> tuple[Array, Array]:
    """Returns the daily volume for the days seen and for so many more, and the part of it from users who truly arrive.

    Returning users bring the share of yesterday's volume that they lately have, and new users dwindle as they lately
    have. Neither grows, and the volume never falls below its recent level. New users who dwindle were there all along,
    and had not yet been seen. So only the share of their flow that lasts a week is taken to arrive.
    """
    recent = np.arange(1, len(volume))[-RECENT_DAYS:]
    retention = min(np.median(ratio(volume[recent] - new[recent], volume[recent - 1], 1.0)), 1.0)
    decay = min(np.median(ratio(new[recent], new[recent - 1], 1.0)), 1.0)
    newcomers = np.median(new[recent] * decay ** (recent[-1] - recent)) * decay ** np.arange(1, n_days + 1)
    level = np.median(volume[recent])
    coming = [max(volume[-1], level)]
    for own in newcomers.tolist():
        coming.append(max(retention * coming[-1] + own, level))
    return np.append(volume, coming[1:]), np.append(new, newcomers) * decay**RECENT_DAYS


def _mean_ages(volume: Array, arriving: Array) -> Array:
    ages = [0.0]
    for returning in (1 - ratio(arriving, volume, 0.0)).clip(0, 1)[1:].tolist():
        ages.append(returning * (ages[-1] + 1))
    return np.array(ages)


def forecast(timeline: Timeline, is_total: bool) -> Forecast | None:
    """Returns the forecast, which needs two days, and noise in a positive metric.

    Where newcomers are not known, every user is taken to return.
    """
    days, cells = timeline.by_day
    residuals = _residuals(cells)
    squares = residuals**2
    within_days = squares.sum(axis=1)
    by_fold = np.array([within_days, residuals.sum(axis=1) ** 2 - within_days])
    whole = float(by_fold.sum())
    if len(days) < 2 or not whole > 0:
        return None
    volume = np.abs(cells.numerator.sum(axis=(0, 2))) if is_total else cells.denominator.sum(axis=(0, 2))
    new = np.zeros(len(days)) if timeline.newcomers is None else np.abs(timeline.newcomers[0 if is_total else 1])
    between_days = _between_days(squares.sum(axis=(0, 2)), volume)
    is_building_up = len(days) < RECENT_DAYS and bool((np.diff(volume) > 0).all())
    volume, arriving = _traffic(volume, new, HORIZON_DAYS)
    now = len(days) - 1
    seen, overlap = np.cumsum(volume)[now:], np.cumsum(volume * _mean_ages(volume, arriving))[now:]
    shared = max(float(by_fold[1].sum()), 0.0) * bool(overlap[0])
    # What is left of each of the two variances after each count of further days.
    left = np.array([seen / seen[0], ratio(overlap, overlap[0], 0.0)]) * (seen[0] / seen) ** 2
    own = (whole - shared) * left[0]
    variances = own + shared * left[1]
    errors = np.einsum("pt,pq,qt->t", left, _covariance(by_fold, cells.denominator.sum(axis=1) > 0), left)
    # The days to come are taken to be like those seen, and both are few.
    errors += between_days * own**2 * (1 - seen[0] / seen) / len(days)
    factors = np.exp(np.minimum(RANGE_ERRORS * np.sqrt(errors) / variances, WIDEST_LOG))
    # Data that come every week, say, take that long for each step.
    steps = np.arange(HORIZON_DAYS + 1) // int(np.median(np.diff(days)))
    return Forecast(np.minimum.accumulate(variances)[steps], factors[steps], is_building_up)
