"""An order of users in which those of one bucket lie together, and within it those of one fold.

Whatever sums a stretch of that order then meets few buckets and folds, so few others make sums with the same keys.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.core.folds import FOLDS_PER_BUCKET, fold_of
from aurora_spark.packing.user_ids import USER_HASH

# NumPy has a far quicker sort for 16-bit integers. A position then has about a 65,536th of the users.
POSITIONS = 1 << 16


def in_order(rows: pa.Table, n_buckets: int = 1) -> tuple[Array, Array]:
    """Returns the order of some rows, and their positions in that order. Rows with no user are spread over all."""
    hashes, n_folds = rows[USER_HASH].fill_null(0).to_numpy(), n_buckets * FOLDS_PER_BUCKET
    within, bucket = np.divmod(np.arange(n_folds), n_buckets)
    firsts = (bucket * FOLDS_PER_BUCKET + within) * POSITIONS // n_folds
    # The fold takes a hash's low bits, which leaves the high ones to divide it.
    rest = (hashes.view(np.uint64) >> np.uint64(48)).view(np.int64) * (POSITIONS // n_folds) >> 16
    positions = (firsts[fold_of(hashes, n_buckets)] + rest).astype(np.uint16)
    if rows[USER_HASH].null_count:
        positions[rows[USER_HASH].is_null().to_numpy()] = np.linspace(0, POSITIONS - 1, rows[USER_HASH].null_count)
    order = np.argsort(positions, kind="stable")
    return order, positions[order]
