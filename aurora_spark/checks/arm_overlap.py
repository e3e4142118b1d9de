"""Whether the arms of two experiments go together, as they do if both hash their users with one salt.

Each experiment's lift then holds a part of the other's. Two ramps would also go together, through time alone, so a
user's arm is first compared with the split of that user's own cohort.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from aurora_spark.core.block import Array

ALARM = 1e-4
# With less, under this share of the other experiment's effect leaks into a lift.
LEAST_LEAK = 0.05
# The normal approximation needs the variance of a sum over about this many users in the rarer arms.
LEAST_VARIANCE = 5


def entangled(
    user: Array, arm: Array, is_in: Array, share: Array, group_of_arm: Array
) -> Iterator[tuple[int, int, float]]:
    """Yields each arm that goes together with one of another group, that other arm, and how much of its effect leaks.

    The first four arrays have an entry for each sampled user and each arm of that user's groups: the user's number, the
    arm's, whether the user is in it, and its share of the user's cohort.
    """

    def products(values: Array) -> sparse.csr_array:
        by_user = sparse.csr_array((values, (user, arm)), (user.max() + 1, len(group_of_arm)))
        return sparse.csr_array(by_user.T @ by_user)

    residuals, variances = is_in - share, share * (1 - share)
    together = products(residuals).tocoo()
    is_pair = group_of_arm[together.row] != group_of_arm[together.col]
    if not is_pair.any():
        return
    one, other, sums = together.row[is_pair], together.col[is_pair], together.data[is_pair]
    expected, seen = (np.asarray(products(values)[one, other]).ravel() for values in (variances, residuals**2))
    leak = np.abs(sums) / np.maximum(np.bincount(arm, variances, len(group_of_arm))[one], LEAST_VARIANCE)
    # Rare arms skew the sum, and then raise the variance that is seen along with it.
    is_clear = sums**2 > ndtri(ALARM / len(sums)) ** 2 * np.maximum(np.maximum(expected, seen), LEAST_VARIANCE)
    for place in np.flatnonzero(is_clear & (leak >= LEAST_LEAK)):
        yield int(one[place]), int(other[place]), float(min(leak[place], 1))
