"""Sends rows to chosen partitions, by values whose hashes are known to fall there.

With few values, a plain hash leaves some partitions empty and gives others several. Only speed rests on this.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F

from aurora_spark.core.block import Array
from aurora_spark.engines.spark.overrides import setting_of

_SPARKS_SEED = 42
# Spark's own default, for a platform that sets the number of partitions to "auto".
DEFAULT_HASH_PARTITIONS = 200


def _rotated(words: Array, bits: int) -> Array:
    return (words << np.uint32(bits)) | (words >> np.uint32(32 - bits))


def _murmur3(values: Array) -> Array:
    """The 32-bit MurmurHash3 of ints, by which Spark partitions. Bucketed tables keep it from ever changing."""
    word = np.uint32
    state = _rotated(values.astype(word) * word(0xCC9E2D51), 15) * word(0x1B873593) ^ word(_SPARKS_SEED)
    state = (_rotated(state, 13) * word(5) + word(0xE6546B64)) ^ word(4)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        state = (state ^ (state >> word(shift))) * word(factor)
    return (state ^ (state >> word(16))).view(np.int32)


@cache
def routes(width: int) -> tuple[int, ...]:
    """For each of `width` partitions, the least int that `repartition` sends there."""
    tried = width
    while True:
        reached, firsts = np.unique(_murmur3(np.arange(tried)) % width, return_index=True)
        if len(reached) == width:
            return tuple(firsts.tolist())
        tried *= 2


def as_array(values: tuple[int, ...]) -> Column:
    """Returns an array constant in one call to the JVM, where `lit` would make one call for each value."""
    return F.expr(f"array({', '.join(map(str, values))})")


def n_hash_partitions(spark: SparkSession) -> int:
    """Returns the number of partitions into which the session shuffles."""
    given = setting_of(spark, "spark.sql.shuffle.partitions") or ""
    return int(given) if given.isdigit() else DEFAULT_HASH_PARTITIONS
