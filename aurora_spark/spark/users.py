"""The hash of `packing/users.py`, in the JVM, so that user ids never travel to Python."""

from __future__ import annotations

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from aurora_spark.packing.users import LARGEST_FLOAT, PADDING, SALT, WHOLE


def _id_text(ids: Column, kind: T.DataType) -> Column:
    """Null for what is no id."""
    if isinstance(kind, T.FloatType | T.DoubleType):
        ids, kind = F.when((F.abs(ids) < LARGEST_FLOAT) & (F.rint(ids) == ids), ids.cast("long")), T.LongType()
    if isinstance(kind, T.IntegralType):
        return F.ltrim(ids.cast("string"), F.lit(PADDING))
    # Going through bytes drops any collation.
    text = F.trim(ids.cast("string").cast("binary").cast("string"))
    if isinstance(kind, T.DecimalType) and kind.scale > 0:
        text = F.regexp_replace(text, r"\.0+$|^0E-\d+$", WHOLE)
    bare = F.when(text.endswith(WHOLE), F.left(text, F.length(text) - len(WHOLE))).otherwise(text)
    return F.when(text != "", F.ltrim(bare, F.lit(PADDING)))


def hash_ids(ids: Column, kind: T.DataType) -> Column:
    """Each id's hash as a long, or null."""
    raw = ids if isinstance(kind, T.BinaryType) else _id_text(ids, kind)
    return F.when((ids if isinstance(kind, T.IntegralType) else raw).isNotNull(), F.xxhash64(F.lit(SALT), raw))
