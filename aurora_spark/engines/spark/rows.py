"""An input's rows on their way to the one shuffle: filtered, and under their aliases."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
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
from aurora_spark.wording import first_line, listing, setting

# A user's SQL, and whether it is a condition.
Expression = tuple[str, bool]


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
def _checking(keyword: str, sql: str, names: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except PySparkException as error:
        # Spark would suggest the columns that we have set aside.
        cause, suggests, _ = first_line(error).partition(" Did you mean one of")
        columns = f" The columns are {listing(names)}." if suggests else ""
        raise SettingsError(f"{setting(keyword)} {sql!r} is not valid here: {cause}{columns}") from None


def expressions(selection: Selection) -> list[Expression]:
    """Returns the user's SQL in a selection."""
    found = [(sql, function == COUNT_IF) for function, sql in selection.aggregates.values()]
    return found if selection.where is None else [(selection.where, True), *found]


def aliased(
    frame: DataFrame, names: Sequence[str], selection: Selection, views: Mapping[Expression, Mapping[str, Column]]
) -> DataFrame:
    """Returns the selected rows of a table whose columns have these `names`.

    Each expression sees the columns of its view, in place of any that the frame has under the same names.
    """
    notes = [NOTE] if NOTE in frame.columns else []
    # The selected columns are set aside first, since they keep the types in which they are stored.
    given = {alias: f"_aurora_{alias}" for alias in [*selection.columns, *selection.aggregates]}
    frame = frame.select("*", *(named(name).alias(given[alias]) for alias, name in selection.columns.items()))

    def seen_by(expression: Expression) -> DataFrame:
        return frame.withColumns(dict(views[expression])) if views[expression] else frame

    if selection.where is not None:
        with _checking("where", selection.where, names):
            passes = F.expr(selection.where)
            frame = seen_by((selection.where, True)).where(F.col(NOTE).isNotNull() | passes if notes else passes)
            frame.schema  # noqa: B018 - Spark Connect analyses lazily
    for alias, (function, sql) in selection.aggregates.items():
        with _checking("metrics", sql, names):
            term = F.when(F.expr(sql), 1.0).otherwise(0.0) if function == COUNT_IF else F.expr(sql)
            # Beside other columns, an aggregate function is refused, and cannot turn the rows into one.
            frame = seen_by((sql, function == COUNT_IF)).select("*", term.alias(given[alias]))
            frame.schema  # noqa: B018

    def read(alias: str, values: Column, kind: T.DataType) -> Column:
        if isinstance(kind, T.DecimalType) and alias not in (*selection.keys, "bucket", "arm"):
            return values.cast("double")
        return values.cast("string") if isinstance(kind, T.NullType) else values

    rows = frame.select(
        *[read(alias, F.col(name), frame.schema[name].dataType).alias(alias) for alias, name in given.items()], *notes
    )
    for field in rows.schema.fields:
        if _is_collated(field.dataType) and field.name not in selection.ids:
            rows = _one_spelling(rows, field.name)
    return rows
