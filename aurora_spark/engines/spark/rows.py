"""An input's rows on their way to the one shuffle: filtered, and under their slot names."""

from __future__ import annotations

from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from aurora_spark.engines.spark import users
from aurora_spark.engines.spark.sql import named
from aurora_spark.errors import SettingsError
from aurora_spark.packing.layout import Layout
from aurora_spark.read.delimited import NOTE
from aurora_spark.wording import first_line, setting


def _is_collated(kind: T.DataType) -> bool:
    return isinstance(kind, T.StringType) and kind != T.StringType()


def plain_type(kind: T.DataType) -> T.DataType:
    """The type in which a key is written. Text loses its collation, which Delta tables need not support."""
    return T.StringType() if _is_collated(kind) or isinstance(kind, T.NullType) else kind


def _one_spelling(rows: DataFrame, slot: str) -> DataFrame:
    """Keys that their collation holds equal all take the least of their spellings. That costs a scan and a join."""
    plain = F.col(slot).cast("binary").cast("string")
    spellings = rows.groupBy(slot).agg(F.min(plain).alias("spelling"))
    joined = rows.join(spellings, slot, "left")
    return joined.select(*(F.col("spelling").alias(slot) if name == slot else name for name in rows.columns))


def in_slots(frame: DataFrame, layout: Layout, where: str | None) -> DataFrame:
    """The rows that pass the filter. The bucket slot of a log of users holds their hashes."""
    notes = [NOTE] if NOTE in frame.columns else []
    if where is not None:
        try:
            frame = frame.where(F.col(NOTE).isNotNull() | F.expr(where) if notes else F.expr(where))
            frame.schema  # noqa: B018 - Spark Connect analyses lazily
        except PySparkException as error:
            raise SettingsError(f"{setting('where')} {where!r} is not valid here: {first_line(error)}") from None

    def read(slot: str, source: str) -> Column:
        kind = frame.schema[source].dataType
        if layout.by_user and slot == "bucket":
            return users.hash_users(named(source), kind)
        if isinstance(kind, T.DecimalType) and slot not in layout.identifiers:
            return named(source).cast("double")
        return named(source).cast("string") if isinstance(kind, T.NullType) else named(source)

    rows = frame.select(*[read(slot, source).alias(slot) for slot, source in layout.sources.items()], *notes)
    for field in rows.schema.fields:
        if _is_collated(field.dataType):
            rows = _one_spelling(rows, field.name)
    return rows
