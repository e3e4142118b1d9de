"""The hash of `packing/user_ids.py`, in the JVM, so that user ids never travel to Python."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from aurora_spark.input.placeholders import NO_USER_TEXTS
from aurora_spark.packing.user_ids import (
    FIRST_INEXACT,
    INEXACT,
    INEXACT_TEXT,
    PADDING,
    RESPELLINGS,
    SALT,
    WHOLE,
    WRAPPING,
)

# Only text of this length can be a UUID with dashes, which spares most ids the slow test of a pattern.
UUID_LENGTH = 36


def _unpadded(text: Column) -> Column:
    return F.call_function("ltrim", F.lit(PADDING), text)


def _as_text(ids: Column, kind: T.DataType) -> Column:
    # Going through bytes drops any collation.
    return ids if kind == T.StringType() else ids.cast("string").cast("binary").cast("string")


def _hashed(ids: Column, kind: T.DataType) -> tuple[Column, Column]:
    """Whether each value is an id, and what is hashed of it. The first is kept cheap, since Spark shares no work."""
    if isinstance(kind, T.BinaryType):
        return ids.isNotNull(), ids
    if isinstance(kind, T.FloatType | T.DoubleType):
        is_inexact = (F.abs(ids) >= FIRST_INEXACT[32 if isinstance(kind, T.FloatType) else 64]) & (F.abs(ids) < inf)
        is_whole = (F.abs(ids) < inf) & (F.rint(ids) == ids)
        ids, kind = F.when(is_inexact, F.raise_error(INEXACT)).when(is_whole, ids.cast("long")), T.LongType()
    if isinstance(kind, T.IntegralType):
        return ids.isNotNull(), _unpadded(ids.cast("string"))
    text = F.trim(_as_text(ids, kind))
    if isinstance(kind, T.DecimalType) and kind.scale > 0:
        text = F.regexp_replace(text, r"\.0+$|^0E-\d+$", WHOLE)
    bare = F.when(text.endswith(WHOLE), F.left(text, F.length(text) - len(WHOLE))).otherwise(text)
    return text != "", _unpadded(bare)


def hash_ids(ids: Column, kind: T.DataType) -> Column:
    """Each id's hash as a long, or null."""
    is_id, hashed = _hashed(ids, kind)
    return F.when(is_id, F.xxhash64(F.lit(SALT), hashed))


def _checked(ids: Column) -> Column:
    """Returns ids of text, with a null for each word that stands for no user. It fails on one that is not exact."""
    is_inexact = (ids.contains(".") | ids.contains("+")) & ids.rlike(INEXACT_TEXT)
    return F.when(is_inexact, F.raise_error(INEXACT)).when(~ids.isin(*NO_USER_TEXTS), ids)


def _respelt(rows: DataFrame, alias: str) -> DataFrame:
    """Respells a column of text. Each step is a column of its own, which Spark then computes only once."""
    text = F.col(alias)
    rows = rows.withColumn(alias, F.lower(F.btrim(text, F.lit(WRAPPING))))
    for mark, whole, removed in RESPELLINGS:
        may_fit = F.octet_length(text) == UUID_LENGTH if mark == "-" else text.contains(mark)
        shorter = F.replace(text, F.lit(removed)) if len(removed) == 1 else F.regexp_replace(text, removed, "")
        rows = rows.withColumn(alias, F.when(may_fit & text.rlike(whole), shorter).otherwise(text))
    return rows


def with_hashes(rows: DataFrame, aliases: Mapping[str, str], respelt: bool) -> DataFrame:
    """Returns the rows with each of these aliases set to the hash of the ids in another, or null for no id."""
    for alias, source in aliases.items():
        ids, kind = F.col(source), rows.schema[source].dataType
        if isinstance(kind, T.StringType):
            rows = rows.withColumn(alias, _checked(_as_text(ids, kind)))
            rows, ids, kind = _respelt(rows, alias) if respelt else rows, F.col(alias), T.StringType()
        rows = rows.withColumn(alias, hash_ids(ids, kind))
    return rows
