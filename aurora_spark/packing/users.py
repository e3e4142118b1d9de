"""Deals users to buckets by a hash of their ids, and looks at a sample of them for users in more than one arm.

The hash is XXH64 of the id as text, seeded with that of a salt. `spark/users.py` computes the same in the JVM.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array
from aurora_spark.core.records import Finding
from aurora_spark.libraries import require_libraries
from aurora_spark.packing import labels
from aurora_spark.wording import setting

# Arms are often assigned by a hash of the same id. No assignment uses this salt, so none lines up with the buckets.
# Changing it would move every user to another bucket.
SALT = "aurora-spark buckets"
# The seed of Spark's `xxhash64`.
SPARK_SEED = 42
# A number may be saved with padding, zeros in front or ".0" behind, and is still the same user.
PADDING, WHOLE = " 0", ".0"
# A float counts as an id if it is a whole number below this, where 64-bit integers end.
LARGEST_FLOAT = 2.0**63
# Distinct rows of user, group and arm in the sample. It shows one user in a thousand almost surely.
SAMPLE_ROWS = 10_000


def _id_text(ids: pa.Array) -> pa.Array:
    """Null for what is no id: nothing, blank text, or a float that is not whole."""
    if pa.types.is_floating(ids.type):
        ids = ids.cast(pa.float64())
        ids = pc.if_else(pc.and_(pc.equal(pc.floor(ids), ids), pc.less(pc.abs(ids), LARGEST_FLOAT)), ids, None)
        ids = ids.cast(pa.int64())
    text = pc.ascii_trim(ids.cast(pa.large_string()), " ")
    if pa.types.is_decimal(ids.type) and ids.type.scale > 0:
        # Zero with a large scale is 0E-8, or 0.E-8 in older releases of Arrow.
        text = pc.replace_substring_regex(text, r"\.0+$|^0\.?E-\d+$", WHOLE)
    bare = pc.if_else(pc.ends_with(text, WHOLE), pc.utf8_slice_codeunits(text, 0, -len(WHOLE)), text)
    return pc.if_else(pc.equal(text, ""), None, pc.ascii_ltrim(bare, PADDING))


def hash_ids(ids: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Each id's hash as a signed 64-bit integer, or null."""
    require_libraries("xxhash")
    # Executors hash in the JVM, so they need not have this package.
    from xxhash import xxh64_intdigest

    encoded = (ids.combine_chunks() if isinstance(ids, pa.ChunkedArray) else ids).dictionary_encode()
    distinct = encoded.dictionary
    raw = distinct if pa.types.is_binary(distinct.type) else _id_text(distinct).cast(pa.large_binary())
    seed = xxh64_intdigest(SALT.encode(), SPARK_SEED)
    hashes = np.fromiter(map(xxh64_intdigest, raw.fill_null(b"").to_numpy(False), repeat(seed)), np.uint64, len(raw))
    return pa.array(hashes.view(np.int64), mask=raw.is_null().to_numpy(False)).take(encoded.indices)


def bucket_of(hashes: Array, n_buckets: int) -> Array:
    """From 0 to `n_buckets` - 1, as Spark's `pmod` gives."""
    return (hashes % n_buckets).astype(np.int32)


@dataclass(frozen=True, eq=False)
class UserSample:
    """The distinct rows of hash, arm and group columns, in that order, for every user whose hash is under `limit`.

    The limit falls as rows are added, and ends the same in whatever order they come.
    """

    rows: pa.Table
    limit: int = 2**63 - 1

    def extended(self, rows: pa.Table) -> UserSample:
        """With more rows, which may repeat and may be of any users."""
        if not len(rows := rows.filter(pc.less(rows.column(0), self.limit))):
            return self
        rows = pa.concat_tables([self.rows, rows])
        rows = rows.group_by(rows.column_names, use_threads=False).aggregate([])
        if len(rows) <= SAMPLE_ROWS:
            return UserSample(rows, self.limit)
        limit = int(np.partition(rows.column(0).to_numpy(), SAMPLE_ROWS)[SAMPLE_ROWS])
        return UserSample(rows.filter(pc.less(rows.column(0), limit)), limit)

    def __add__(self, other: UserSample) -> UserSample:
        stricter, looser = sorted((self, other), key=lambda sample: sample.limit)
        return stricter.extended(looser.rows)

    def findings(self, source: str) -> Iterator[Finding]:
        """The share of users in several arms of one group."""
        users, arms, *groups = (values.to_pylist() for values in self.rows.columns)
        keys = {arm: labels.arm_key(labels.label(arm)) for arm in set(arms)}
        seen: dict[tuple[object, ...], set[str]] = {}
        for arm, *user in zip(arms, users, *groups, strict=True):
            seen.setdefault(tuple(user), set()).add(keys[arm])
        sampled, mixed = len(set(users)), len({user[0] for user, own in seen.items() if len(own) > 1})
        message = (
            f"{mixed:,} of {sampled:,} sampled users appear in more than one arm, which dilutes the effects. "
            f"Check that arms were assigned by {source!r}, and name any column that tells experiments apart with "
            f"{setting('by')}."
        )
        yield Finding("input", "users_in_several_arms", mixed / max(sampled, 1)).warn_if(mixed > 0, message)
