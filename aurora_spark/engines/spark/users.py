"""The hash of `packing/users.py`, in the JVM, so that user ids never travel to Python."""

from __future__ import annotations

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from aurora_spark.packing.users import LARGEST_FLOAT, PADDING, SALT, WHOLE
from aurora_spark.read.placeholders import NO_USER_TEXTS


def _unpadded(text: Column) -> Column:
    return F.call_function("ltrim", F.lit(PADDING), text)


def _hashed(ids: Column, kind: T.DataType) -> tuple[Column, Column]:
    """Whether each value is an id, and what is hashed of it. The first is kept cheap, since Spark shares no work."""
    if isinstance(kind, T.BinaryType):
        return ids.isNotNull(), ids
    if isinstance(kind, T.FloatType | T.DoubleType):
        ids, kind = F.when((F.abs(ids) < LARGEST_FLOAT) & (F.rint(ids) == ids), ids.cast("long")), T.LongType()
    if isinstance(kind, T.IntegralType):
        return ids.isNotNull(), _unpadded(ids.cast("string"))
    # Going through bytes drops any collation.
    text = F.trim(ids if kind == T.StringType() else ids.cast("string").cast("binary").cast("string"))
    if isinstance(kind, T.DecimalType) and kind.scale > 0:
        text = F.regexp_replace(text, r"\.0+$|^0E-\d+$", WHOLE)
    bare = F.when(text.endswith(WHOLE), F.left(text, F.length(text) - len(WHOLE))).otherwise(text)
    return text != "", _unpadded(bare)


def hash_ids(ids: Column, kind: T.DataType) -> Column:
    """Each id's hash as a long, or null."""
    is_id, hashed = _hashed(ids, kind)
    return F.when(is_id, F.xxhash64(F.lit(SALT), hashed))


def hash_users(ids: Column, kind: T.DataType) -> Column:
    """Returns `hash_ids`, with a null also for each word that stands for no user."""
    hashes = hash_ids(ids, kind)
    return F.when(~ids.isin(*NO_USER_TEXTS), hashes) if isinstance(kind, T.StringType) else hashes
