"""Deals users to buckets by a hash of their ids.

The hash is XXH64 of the id as text, seeded with that of a salt. `engines/spark/user_hashes.py` computes the same in the
JVM.
"""

from __future__ import annotations

from itertools import repeat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array
from aurora_spark.errors import DataError
from aurora_spark.input.placeholders import NO_USER_TEXTS
from aurora_spark.packing.keys import is_text
from aurora_spark.runtime.libraries import require_libraries

# The alias of the hash of a user's id, in the rows that the warehouse stage joins.
USER_HASH = "user_hash"
# Arms are often assigned by a hash of the same id. No assignment uses this salt, so none lines up with the buckets.
# Changing it would move every user to another bucket.
SALT = "aurora-spark buckets"
# The seed of Spark's `xxhash64`.
SPARK_SEED = 42
# A number may be saved with padding, zeros in front or ".0" behind, and is still the same user.
PADDING, WHOLE = " 0", ".0"
# From these on, floats of 32 and of 64 bits skip whole numbers, so that neighbouring ids have become one.
FIRST_INEXACT = {32: 2.0**24, 64: 2.0**53}
# How a spreadsheet or a program prints such a float.
INEXACT_TEXT = r"^ *(-?\d([.,]\d+[eE]\+?|[eE]\+)\d\d?|\d{17,}\.0) *$"
INEXACT = (
    "Some ids are floats too large to be exact, or are written as such, as in 1.20211E+17, so different ids may have "
    "become one. Export them again as text or as integers. In pandas, give a column with nulls the type Int64."
)
# Two tables may spell one id in other ways too: with these around it, in another case, or as in the patterns below.
WRAPPING = " \t\r\n\xa0\u200b\ufeff\"'{}+"
# Each has a mark that is quick to look for, the pattern of the whole id, and the pattern of what is removed from it.
RESPELLINGS = (
    ("-", "^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$", "-"),
    (".0", r"^[\d,]+\.0+$", r"\.0+$"),
    (",", r"^\d{1,3}(,\d{3})+$", ","),
)


def _require_exact(ids: pa.Array) -> None:
    if pa.types.is_floating(ids.type):
        sizes = pc.abs(ids.cast(pa.float64()))
        is_inexact = pc.and_(pc.is_finite(sizes), pc.greater_equal(sizes, FIRST_INEXACT[max(ids.type.bit_width, 32)]))
    elif is_text(ids.type):
        is_inexact = pc.match_substring_regex(ids, INEXACT_TEXT)
    else:
        return
    if is_inexact.true_count:
        raise DataError(INEXACT)


def _respelt(ids: pa.Array) -> pa.Array:
    """Returns ids of text in the one spelling that all of their spellings share."""
    ids = pc.utf8_lower(pc.utf8_trim(ids, WRAPPING))
    for _, whole, removed in RESPELLINGS:
        if (fits := pc.match_substring_regex(ids, whole)).true_count:
            replace = pc.replace_substring if len(removed) == 1 else pc.replace_substring_regex
            ids = pc.if_else(fits, replace(ids, removed, ""), ids)
    return ids


def _id_text(ids: pa.Array) -> pa.Array:
    """Null for what is no id: nothing, blank text, or a float that is not whole."""
    if pa.types.is_floating(ids.type):
        ids = ids.cast(pa.float64())
        ids = pc.if_else(pc.and_(pc.equal(pc.floor(ids), ids), pc.is_finite(ids)), ids, None)
        ids = ids.cast(pa.int64())
    text = pc.ascii_trim(ids.cast(pa.large_string()), " ")
    if pa.types.is_decimal(ids.type) and ids.type.scale > 0:
        # Zero with a large scale is 0E-8, or 0.E-8 in older releases of Arrow.
        text = pc.replace_substring_regex(text, r"\.0+$|^0\.?E-\d+$", WHOLE)
    bare = pc.if_else(pc.ends_with(text, WHOLE), pc.utf8_slice_codeunits(text, 0, -len(WHOLE)), text)
    return pc.if_else(pc.equal(text, ""), None, pc.ascii_ltrim(bare, PADDING))


def without_placeholders(ids: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Returns the ids, with a null for each word that stands for no user."""
    return pc.if_else(pc.is_in(ids, pa.array(NO_USER_TEXTS, ids.type)), None, ids) if is_text(ids.type) else ids


def hashed_text(ids: pa.Array, respelt: bool) -> pa.Array:
    """Returns the bytes of each id that are hashed, or null. Raises a DataError for ids that cannot be exact."""
    _require_exact(ids)
    ids = _respelt(ids) if respelt and is_text(ids.type) else ids
    return ids if pa.types.is_binary(ids.type) else _id_text(ids).cast(pa.large_binary())


def hash_ids(ids: pa.Array | pa.ChunkedArray, respelt: bool = False) -> pa.Array:
    """Returns each id's hash as a signed 64-bit integer, or null. Raises a DataError for ids that cannot be exact.

    If `respelt`, all spellings of an id have one hash. That serves to match two tables, and never gives a bucket.
    """
    require_libraries("xxhash")
    # Executors hash in the JVM, so they need not have this package.
    from xxhash import xxh64_intdigest

    encoded = (ids.combine_chunks() if isinstance(ids, pa.ChunkedArray) else ids).dictionary_encode()
    raw = hashed_text(encoded.dictionary, respelt)
    seed = xxh64_intdigest(SALT.encode(), SPARK_SEED)
    hashes = np.fromiter(map(xxh64_intdigest, raw.fill_null(b"").to_numpy(False), repeat(seed)), np.uint64, len(raw))
    return pa.array(hashes.view(np.int64), mask=raw.is_null().to_numpy(False)).take(encoded.indices)


def bucket_of(hashes: Array, n_buckets: int) -> Array:
    """From 0 to `n_buckets` - 1, as Spark's `pmod` gives."""
    return (hashes % n_buckets).astype(np.int32)
