"""A Spark DataFrame as the source of a fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from pyspark.sql import Column as SparkColumn
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from aurora_spark.engines.spark.packed import SparkPacked
from aurora_spark.engines.spark.rows import in_slots, plain_type
from aurora_spark.engines.spark.sql import named
from aurora_spark.packing.layout import Column, key_types, resolve_columns
from aurora_spark.pipeline.packed import Source
from aurora_spark.read.delimited import NOTE
from aurora_spark.read.text import TextFiles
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
    """With a column such as `metrics.clicks` for each value inside a struct. A real column keeps its name."""
    names = [name.lower() for name in frame.columns]
    fields = (field for field in frame.schema.fields if names.count(field.name.lower()) == 1)
    found = (leaf for field in fields for leaf in _leaves(field.name, named(field.name), field.dataType))
    added = [values.alias(name) for name, values in found if name.lower() not in names]
    return frame.select("*", *added) if added else frame


def frame_source(
    frame: DataFrame, settings: Settings, record: Mapping[str, Any], text: TextFiles | None = None
) -> Source:
    """Reads no rows. `text` describes the delimited files that the frame comes from, if it does."""
    frame = with_leaves(frame)
    columns = [_column(field) for field in frame.schema.fields if field.name != NOTE]
    layout = resolve_columns(settings, columns, text)
    rows = in_slots(frame, layout, settings.where)
    pack = partial(SparkPacked, rows, layout, settings)
    return Source(key_types(layout, columns), layout, rows, pack, record, text.notes if text else ())
