"""Tells a wild draw of noise from a large effect.

A moderated variance is only an estimate. Taken as known, it leaves a heavy-tailed prior as the one explanation of
an extreme value, and a unit with a handful of clicks is then given a huge effect.
"""

from __future__ import annotations

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.core.mixture import Mixture, likelihoods

# Quadrature nodes for the true noise variance over the moderated one.
MULTIPLES = np.geomspace(0.25, 64, 17)
# Squared standardised estimates between which the inflation phases in. Below them it is negligible.
ONSET, FULL = 9.0, 12.0


def noise_inflation(prior: Mixture, y: Array, noise: Array, dof: Array, least: Array | float = 1.0) -> Array:
    """The factor, at least 1, by which seeing y lowers the expected precision of the noise.

    The variance is inverse gamma, with mean `noise` and `dof` degrees of freedom. Far out, the factor is at least
    `least`, which allows for skewed noise. All arrays have one shape.
    """
    inflation, surprise = np.ones_like(y), y * y / (1 + noise)
    far = surprise > ONSET
    if not far.any():
        return inflation
    y, noise, half, nodes = y[far], noise[far], np.maximum(dof[far], 3) / 2, MULTIPLES[:, None]
    before = np.exp(-half * np.log(nodes) - (half - 1) * (1 / nodes - 1))
    density = [prior.weights @ likelihoods(prior.centres, prior.variances, y, m * noise) for m in MULTIPLES]
    after = before * density
    expected, updated = ((weights / nodes).sum(axis=0) / weights.sum(axis=0) for weights in (before, after))
    full = np.maximum(expected / updated, np.broadcast_to(least, far.shape)[far])
    inflation[far] = np.maximum(full, 1) ** np.minimum((surprise[far] - ONSET) / (FULL - ONSET), 1)
    return inflation
