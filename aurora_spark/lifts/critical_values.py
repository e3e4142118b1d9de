"""How many standard errors an interval reaches: for one look at the data, or for a look every night.

A sequential interval has a constant boundary, as Pocock's does. A t-statistic that is looked at LOOKS times, as the
data grow evenly, ever passes ±t with about the chance

    p(t) × (1 + Σ h(t / √n)),  for n from 2 to LOOKS,

where p is the chance at one look. h(x) = x² ν(x) / 2 is the share of the crossings at look n that are new, with
Siegmund's correction ν for looks that are not continuous. The boundary sets that chance to one less the confidence.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from aurora_spark.core.block import Array

# Every night for nearly three years, or every hour for six weeks. No boundary that is constant can hold for ever.
LOOKS = 1000
# Quantiles are interpolated between these values of 1 / dof, since finding one for each unit would be slow.
INVERSE_DOF = np.linspace(1e-6, 1, 513)
# The sum over looks is taken in this many spans, within each of which its terms differ little.
SPANS = 60
# The boundary is a fixed point, which this many rounds find to four digits.
ROUNDS = 12
# The multiples whose chance is approximated. Some look surely passes a smaller one, and a larger could overflow.
APPROXIMATED = 1.0, 1e100


def _new_crossings(x: Array) -> Array:
    """Returns h(x), with Siegmund and Yakir's form of ν."""
    half = x / 2
    return x * (ndtr(half) - 0.5) / (half * ndtr(half) + np.exp(-(half**2) / 2) / np.sqrt(2 * np.pi))


def _inflation(multiples: Array) -> Array:
    """Returns the factors (N,) by which all the looks raise the chance of passing these multiples at one."""
    edges = np.unique(np.geomspace(1, LOOKS, SPANS).round())
    looks, n_looks = (edges[:-1] + 1 + edges[1:]) / 2, np.diff(edges)
    return np.asarray(1 + _new_crossings(multiples[:, None] / np.sqrt(looks)) @ n_looks)


def crossing_chance(multiples: Array, dof: Array, sequential: bool) -> Array:
    """Returns the chance (N,) that noise alone passes these multiples of a standard error, at one look or at any."""
    if not sequential:
        return np.asarray(2 * stdtr(dof, -multiples))
    multiples = multiples.clip(*APPROXIMATED)
    return np.asarray(np.minimum(2 * stdtr(dof, -multiples) * _inflation(multiples), 1))


@lru_cache
def _quantiles(confidence: float, sequential: bool) -> Array:
    quantiles = stdtrit(1 / INVERSE_DOF, (1 + confidence) / 2)
    for _ in range(ROUNDS * sequential):
        quantiles = -stdtrit(1 / INVERSE_DOF, (1 - confidence) / 2 / _inflation(quantiles))
    return quantiles


def critical_value(inverse_dof: Array, confidence: float, sequential: bool = False) -> Array:
    """Returns the multiples of a standard error that an interval reaches each way."""
    return np.interp(inverse_dof, INVERSE_DOF, _quantiles(confidence, sequential))


def welch_inverse_dof(variances: Array, dof: Array) -> Array:
    """Returns 1 / dof (N,) for a sum of independent terms with these (T, N) variances."""
    total = variances.sum(axis=0) ** 2
    return np.divide((variances**2 / dof).sum(axis=0), total, out=np.ones_like(total), where=total > 0)


def welch_margin(variances: Array, dof: Array, confidence: float, sequential: bool = False) -> Array:
    """Returns the half-width (N,) of the interval for a sum of independent terms with these (T, N) variances."""
    return critical_value(welch_inverse_dof(variances, dof), confidence, sequential) * np.sqrt(variances.sum(axis=0))
