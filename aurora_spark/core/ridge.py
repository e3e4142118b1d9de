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
    """Each (P,). `dof` is the share of each coefficient that the data decided."""

    coefficients: Array
    penalties: Array
    dof: Array


def learn_ridge(gram: Array, cross: Array, groups: Array, widest: Array, noise: Array | float) -> Ridge:
    """Coefficients in a group share a normal prior, whose variance maximises the evidence (MacKay, 1992).

    A group that explains nothing is shrunk to zero, so it costs next to nothing. `groups` (P,) numbers the
    groups. `widest` (P,) bounds each prior's standard deviation. `noise` is the variance of the residual, for all
    coefficients or for each.
    """
    # Scaled to a unit diagonal, since the features' sizes differ by orders of magnitude.
    scale = (np.diag(gram) + noise / widest**2) ** -0.5
    matrix, target, on_diagonal = gram * np.outer(scale, scale), cross * scale, np.diag_indices(len(cross))
    information, unit_penalty = matrix.copy(), noise * scale**2
    together = groups[:, None] == groups
    variances = most = widest**2
    least = 1e-10 * most
    for _ in range(ROUNDS):
        penalties = noise / variances
        matrix[on_diagonal] = information[on_diagonal] + unit_penalty / variances + JITTER
        inverse = np.linalg.inv(matrix)
        coefficients, dof = scale * (inverse @ target), np.maximum((inverse * information).sum(axis=1), 0)
        variances = np.minimum(np.maximum(together @ coefficients**2 / (together @ dof + 1e-9), least), most)
    return Ridge(coefficients, penalties, dof)
