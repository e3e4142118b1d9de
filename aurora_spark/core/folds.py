"""Folds are random sets of users that are finer than buckets. Fold f lies in bucket f modulo K.

A sum over all units is cheap to keep for each fold, and its variance over them is about as good as one over users.
"""

from __future__ import annotations

from aurora_spark.core.block import Array, Sums

# A user's fold is the hash of the id, modulo this many times K. Cells store it, so it must not change.
FOLDS_PER_BUCKET = 128
# With this many folds in each arm, chance moves a standard error by under 2%.
AMPLE_FOLDS = 1000
# The driver gets up to about this many sums of one kind for each measure. With more series, each has fewer folds.
MOST_SUMS = 400_000


def fold_of(hashes: Array, n_buckets: int) -> Array:
    """Returns the fold of each of these users."""
    return hashes % (n_buckets * FOLDS_PER_BUCKET)


def count_folds(n_buckets: int, n_series: int, per_bucket: int = FOLDS_PER_BUCKET) -> int:
    """Returns how many folds each of so many series of sums is kept in. It divides `per_bucket` times K."""
    while per_bucket > 1 and (
        n_buckets * per_bucket >= 2 * AMPLE_FOLDS or n_series * n_buckets * per_bucket > MOST_SUMS
    ):
        per_bucket //= 2
    return n_buckets * per_bucket


def coarser(values: Array, n_folds: int) -> Array:
    """Returns sums by fold (..., F) in a number of folds that divides F. With K of them, those are the buckets."""
    return values.reshape(*values.shape[:-1], values.shape[-1] // n_folds, n_folds).sum(axis=-2)


def coarser_sums(sums: Sums, n_folds: int) -> Sums:
    """Returns `coarser` of both of a metric's sums."""
    return Sums(*(coarser(values, n_folds) for values in sums))
