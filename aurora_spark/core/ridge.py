"""Ridge regression from Gram sums, with the penalties learnt from the same sums."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array

# The penalties change the fit by little after this many rounds.
ROUNDS = 12
# Added to the unit diagonal, so that features that repeat each other leave it invertible.
JITTER = 1e-10


class Ridge(NamedTuple):
    """A fitted ridge regression. Each array is (P,). `dof` is the share of each coefficient that the data decided."""

    coefficients: Array
    penalties: Array
    dof: Array


def learn_ridge(gram: Array, cross: Array, groups: Array, widest: Array, noise: Array | float) -> Ridge:
    """Returns the ridge regression, with a penalty that is learnt for each group of coefficients.

    Coefficients in a group share a normal prior, whose variance maximises the evidence (MacKay, 1992). A group that
    explains nothing is shrunk to zero, so it costs next to nothing. `groups` (P,) numbers the groups. `widest` (P,)
    bounds each prior's standard deviation. `noise` is the variance of the residual, for all coefficients or for each.
    Any leading axes of `gram`, `cross` and `noise` hold separate regressions.
    """
    # Scaled to a unit diagonal, since the features' sizes differ by orders of magnitude.
    scale, identity = (np.einsum("...pp->...p", gram) + noise / widest**2) ** -0.5, np.eye(len(groups))
    information, target = gram * scale[..., None] * scale[..., None, :], (cross * scale)[..., None]
    together = groups[:, None] == groups
    variances = most = widest**2
    for _ in range(ROUNDS):
        penalties = noise / variances
        inverse = np.linalg.inv(information + (penalties * scale**2 + JITTER)[..., None] * identity)
        coefficients, dof = scale * (inverse @ target)[..., 0], np.maximum((inverse * information).sum(axis=-1), 0)
        variances = np.clip(coefficients**2 @ together / (dof @ together + 1e-9), 1e-10 * most, most)
    return Ridge(coefficients, penalties, dof)
