"""An input's rows on their way to the one shuffle: filtered, and under their aliases."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from aurora_spark.engines.interface import Selection
from aurora_spark.engines.spark.sql import named
from aurora_spark.errors import SettingsError
from aurora_spark.input.delimited.parser import NOTE
from aurora_spark.input.formulas import COUNT_IF
from aurora_spark.wording import first_line, setting


def _is_collated(kind: T.DataType) -> bool:
    return isinstance(kind, T.StringType) and kind != T.StringType()


def plain_type(kind: T.DataType) -> T.DataType:
    """The type in which a key is written. Text loses its collation, which Delta tables need not support."""
    return T.StringType() if _is_collated(kind) or isinstance(kind, T.NullType) else kind


def _one_spelling(rows: DataFrame, alias: str) -> DataFrame:
    """Keys that their collation holds equal all take the least of their spellings. That costs a scan and a join."""
    plain = F.col(alias).cast("binary").cast("string")
    spellings = rows.groupBy(alias).agg(F.min(plain).alias("spelling"))
    joined = rows.join(spellings, alias, "left")
    return joined.select(*(F.col("spelling").alias(alias) if name == alias else name for name in rows.columns))


@contextmanager
def _checking(keyword: str, sql: str) -> Iterator[None]:
    try:
        yield
    except PySparkException as error:
        raise SettingsError(f"{setting(keyword)} {sql!r} is not valid here: {first_line(error)}") from None


def aliased(frame: DataFrame, selection: Selection, as_read: Callable[[str, bool], str]) -> DataFrame:
    """Returns the selected rows. `as_read` gives the SQL to run for a user's, which may be a condition."""
    notes = [NOTE] if NOTE in frame.columns else []
    if selection.where is not None:
        with _checking("where", selection.where):
            passes = F.expr(as_read(selection.where, True))
            frame = frame.where(F.col(NOTE).isNotNull() | passes if notes else passes)
            frame.schema  # noqa: B018 - Spark Connect analyses lazily

    given = {alias: (named(name), frame.schema[name].dataType) for alias, name in selection.columns.items()}
    for alias, (function, sql) in selection.aggregates.items():
        with _checking("metrics", sql):
            term = F.expr(as_read(sql, function == COUNT_IF))
            term = F.when(term, 1.0).otherwise(0.0) if function == COUNT_IF else term
            # Beside a column, an aggregate function is refused, and cannot turn the rows into one.
            given[alias] = term, frame.select(term, named(next(iter(selection.columns.values())))).schema[0].dataType

    def read(alias: str, values: Column, kind: T.DataType) -> Column:
        if isinstance(kind, T.DecimalType) and alias not in (*selection.keys, "bucket", "arm"):
            return values.cast("double")
        return values.cast("string") if isinstance(kind, T.NullType) else values

    rows = frame.select(*[read(alias, *one).alias(alias) for alias, one in given.items()], *notes)
    for field in rows.schema.fields:
        if _is_collated(field.dataType) and field.name not in selection.ids:
            rows = _one_spelling(rows, field.name)
    return rows
