"""A Spark DataFrame as an input table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pyarrow as pa
from pyspark.sql import Column as SparkColumn
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from aurora_spark.engines.interface import InputTable, Relation, Selection, Snapshot
from aurora_spark.engines.spark.fields import field_of
from aurora_spark.engines.spark.relation import SparkRelation
from aurora_spark.engines.spark.rows import aliased, expressions, plain_type
from aurora_spark.engines.spark.sql import named
from aurora_spark.engines.spark.versions import arrow_type
from aurora_spark.input.column_types import ColumnTypes
from aurora_spark.input.files.location import Found
from aurora_spark.input.times import TimeColumn
from aurora_spark.packing.layout import Column
from aurora_spark.settings import Settings


def _column(field: T.StructField) -> Column:
    kind = plain_type(field.dataType)
    nested = isinstance(kind, T.ArrayType | T.MapType | T.StructType) or kind.typeName() == "variant"
    return Column(field.name, kind.simpleString(), isinstance(kind, T.NumericType), nested)


def _leaves(name: str, values: SparkColumn, kind: T.DataType) -> Iterator[tuple[str, SparkColumn]]:
    if not isinstance(kind, T.StructType):
        yield name, values
        return
    names = [field.name.lower() for field in kind.fields]
    # Spark cannot tell apart two fields that differ only in case.
    for field in (field for field in kind.fields if names.count(field.name.lower()) == 1):
        yield from _leaves(f"{name}.{field.name}", values.getField(field.name), field.dataType)


def with_leaves(frame: DataFrame) -> DataFrame:
    """Returns the frame with a column such as `metrics.clicks` for each value in a struct, if that name is free."""
    names = [name.lower() for name in frame.columns]
    fields = (field for field in frame.schema.fields if names.count(field.name.lower()) == 1)
    found = (leaf for field in fields for leaf in _leaves(field.name, named(field.name), field.dataType))
    added = [values.alias(name) for name, values in found if name.lower() not in names]
    return frame.select("*", *added) if added else frame


def _widened(kind: T.DataType) -> T.DataType:
    """Returns the type in which a user's SQL sees a column, as `types.as_in_sql` does for the local engine."""
    if isinstance(kind, T.StructType):
        return T.StructType(
            [T.StructField(one.name, _widened(one.dataType), one.nullable, one.metadata) for one in kind.fields]
        )
    if isinstance(kind, T.ByteType | T.ShortType):
        return T.IntegerType()
    return T.DoubleType() if isinstance(kind, T.FloatType) else kind


def _view(frame: DataFrame, sql: str) -> dict[str, SparkColumn]:
    """Returns the columns of narrow types whose names occur in an expression, in wider types."""
    names = [name.lower() for name in frame.columns]
    fields = (one for one in frame.schema.fields if names.count(one.name.lower()) == 1)
    narrow = (one for one in fields if one.name.lower() in sql.lower() and _widened(one.dataType) != one.dataType)
    return {one.name: named(one.name).cast(_widened(one.dataType)) for one in narrow}


class SparkTable(InputTable):
    """A frame whose columns have types. `found` has any files that it comes from."""

    def __init__(
        self,
        frame: DataFrame,
        settings: Settings,
        record: Mapping[str, Any] | None = None,
        found: Found | None = None,
        snapshot: Callable[[TimeColumn, ColumnTypes], Snapshot | None] = lambda *_: None,
    ) -> None:
        self._frame, self.record, self._snapshot = with_leaves(frame), record or {}, snapshot
        self.stored_names, self._columns = self._frame.columns, {one.name: one for one in self._frame.schema.fields}
        self.notes, self.listing = (found.notes, found.listing) if found else ((), None)
        self.column_types = ColumnTypes(self, settings)

    def stored_type(self, name: str) -> pa.DataType:
        try:
            return arrow_type(plain_type(self._columns[name].dataType))
        except TypeError:
            # Arrow has no such type, so the column is neither text nor a holder of fields.
            return pa.binary()

    def stores_numbers(self, name: str) -> bool:
        return _column(self._columns[name]).numeric

    def snapshot(self, time: TimeColumn) -> Snapshot | None:
        return self._snapshot(time, self.column_types)

    def select(self, selection: Selection) -> Relation:
        selection, fields = self.column_types.with_fields(selection)
        for name in (name for name in selection.columns.values() if name not in fields):
            _column(self._columns[name]).require_plain()
        added = [field_of(named(field.column), field).alias(name) for name, field in fields.items()]
        frame = self._frame.select("*", *added) if added else self._frame
        views = {expression: _view(frame, expression[0]) for expression in expressions(selection)}
        return SparkRelation(aliased(frame, self.names, selection, views))
