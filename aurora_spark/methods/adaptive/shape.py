"""The shape of the prior on standardised effects θ: normal with an uncertain τ, unless the data show otherwise.

Three richer families compete by penalised likelihood: centred scale mixtures for heavy tails and sparsity,
a smooth grid of locations for skew, and a grid of point masses for clusters. The likelihood is divided by the
inflation that shared noise gives, so one bucket's luck cannot pass for a shape.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.core.mixture import Mixture, fit_weights, likelihoods
from aurora_spark.methods.adaptive.heterogeneity import Heterogeneity
from aurora_spark.noise.variances import trigamma

# More units than this cost time and add little.
MAX_UNITS = 12_000
# Units needed to tell clusters from chance, and skew.
CLUSTER_UNITS, SKEW_UNITS = 300, 500
# Score statistics beyond which a family is worth fitting. The cheap and common one is tried soonest.
PEAKED, FLAT, SKEWED = 1.5, -2.5, 3.0
# Standard deviations of the centred components, the normal prior first.
SCALES = np.array([1, 0, 0.25, 0.5, 0.75, 1.4, 2, 3, 5, 10, 30.0])
# Locations span all but this share of the units at each end, up to this far out, with this much to spare.
LOCATION_TAIL, FURTHEST, MARGIN = 0.001, 5.0, 1.1
# The smooth grid's spacing, which is also its components' standard deviation.
SMOOTH_STEP = 0.5
# Narrow components near the centre, for the many units that sparse effects leave alike.
NARROW_STEP = 0.1
NARROW = NARROW_STEP * np.arange(-6, 7)
SHARP_POINTS = 80
# Log likelihood charged for each component used, which rises with the number on offer, and once for any locations.
SCALE_PENALTY, SMOOTH_PENALTY, SHARP_PENALTY, LOCATION_PENALTY = 1.0, 1.5, 2.5, 2.0
# A component that holds less than this many units is dropped.
LEAST_UNITS = 0.01
# With more degrees of freedom than this, a noise variance is as good as known.
KNOWN_DOF = 60
# Only units whose noise is at most this many times τ² show the shape. In the rest, odd noise would pass for it.
NOISIEST = 2.0
# With fewer such units the prior stays normal.
SHAPE_UNITS = 30
# An effect far beyond any yet seen is still possible: half a unit is expected at each of these multiples of τ.
EXCEPTIONS = np.array([6.0, 30.0])


class LearntShape(Mixture):
    """A prior from one of the richer families."""


class Family(NamedTuple):
    """Components (J,) on offer beside the centred ones."""

    centres: Array
    variances: Array
    penalty: float


def averaged_likelihoods(centres: Array, variances: Array, y: Array, noise: Array, dof: Array) -> Array:
    """(J, N) averaged over the doubt about each noise variance, which would otherwise pass for a heavy tail.

    The average is the three-point Gauss-Hermite rule in the log of the variance.
    """
    if dof.min() > KNOWN_DOF:
        return likelihoods(centres, variances, y, noise)
    stretch = np.exp(np.sqrt(3 * trigamma(np.maximum(dof, 3) / 2)))
    middle = noise / (2 / 3 + (stretch + 1 / stretch) / 6)
    nodes = ((2 / 3, middle), (1 / 6, middle * stretch), (1 / 6, middle / stretch))
    return np.sum([weight * likelihoods(centres, variances, y, node) for weight, node in nodes], axis=0)


def departures(y: Array, noise: Array) -> tuple[float, float]:
    """Score statistics for skew and for kurtosis, each standard normal under a normal prior."""
    t, reliability = y / np.sqrt(1 + noise), 1 / (1 + noise)
    skew, tails = reliability**1.5, reliability**2
    return (
        float(skew @ (t * (t * t - 3)) / np.sqrt(6 * skew @ skew)),
        float(tails @ (t * t * (t * t - 6) + 3) / np.sqrt(24 * tails @ tails)),
    )


def _families(y: Array, noise: Array, zero: float, sharing: float) -> list[Family]:
    """Those that the score statistics give a reason to fit."""
    skew, kurtosis = np.divide(departures(y, noise), np.sqrt(sharing))
    families = [Family(np.zeros(0), np.zeros(0), SCALE_PENALTY)] if kurtosis > PEAKED else []
    if (len(y) >= CLUSTER_UNITS and kurtosis < FLAT) or (len(y) >= SKEW_UNITS and abs(skew) > SKEWED):
        ends = np.quantile(y / np.sqrt(1 + noise), [LOCATION_TAIL, 1 - LOCATION_TAIL])
        low, high = ends.clip(-FURTHEST, FURTHEST) * MARGIN
        smooth = np.arange(np.floor(low / SMOOTH_STEP), np.ceil(high / SMOOTH_STEP) + 1) * SMOOTH_STEP
        widths = np.concatenate([np.full(len(smooth), SMOOTH_STEP), np.full(len(NARROW), NARROW_STEP / 2), [0]])
        families.append(Family(np.concatenate([smooth, NARROW, [zero]]), widths**2, SMOOTH_PENALTY))
        if np.median(noise) < 1:
            families.append(Family(np.linspace(low, high, SHARP_POINTS), np.zeros(SHARP_POINTS), SHARP_PENALTY))
    return families


def _richer_shape(y: Array, noise: Array, dof: Array, zero: float, sharing: float) -> Mixture | None:
    """The best family's fit, if it beats the normal prior."""
    if len(y) < SHAPE_UNITS or not (families := _families(y, noise, zero, sharing)):
        return None
    centred = averaged_likelihoods(np.zeros(len(SCALES)), SCALES**2, y, noise, dof)
    best, best_score = None, float(np.log(centred[0]).sum()) / sharing
    for centres, variances, penalty in families:
        likelihood = np.vstack([centred, averaged_likelihoods(centres, variances, y, noise, dof)])
        weights, score = fit_weights(likelihood, np.ones(len(y)))
        used = weights > LEAST_UNITS / len(y)
        score = score / sharing - penalty * (used.sum() - 1) - LOCATION_PENALTY * bool(len(centres))
        if score > best_score:
            centres, variances = np.append(np.zeros(len(SCALES)), centres), np.append(SCALES**2, variances)
            best, best_score = Mixture(weights[used], centres[used], variances[used]), score
    return best


def fit_shape(y: Array, noise: Array, usual: Array, dof: Array, zero: float, heterogeneity: Heterogeneity) -> Mixture:
    """From standardised evidence, its noise variances and those variances' degrees of freedom, each (N,).

    `usual` is the larger of that noise and its trend, and `zero` is the θ of no effect.
    """
    n_units, blur = len(y), 1 / max(float((1 / (1 + noise)).sum()), 1.0)
    # τ² is taken from the lowest slice of its posterior, which is near zero unless the effects clearly vary.
    clear = np.flatnonzero(usual <= NOISIEST * heterogeneity.doubt.variances[0])[:MAX_UNITS]
    richer = _richer_shape(y[clear], noise[clear], dof[clear], zero, heterogeneity.sharing)
    best, kind = (heterogeneity.doubt, Mixture) if richer is None else (richer, LearntShape)
    weights = np.append(best.weights, np.full(len(EXCEPTIONS), 0.5 / n_units))
    # No point mass is placed more exactly than the centre is.
    variances = np.maximum(np.append(best.variances, EXCEPTIONS**2), blur)
    return kind(weights / weights.sum(), np.append(best.centres, np.zeros(len(EXCEPTIONS))), variances)
