"""A Spark DataFrame as the source of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from aurora_spark.engine.packed import Source
from aurora_spark.packing.layout import Column, key_types, resolve_columns
from aurora_spark.read.delimited import NOTE
from aurora_spark.read.text import TextFiles
from aurora_spark.settings import Settings
from aurora_spark.spark.packed import SparkPacked
from aurora_spark.spark.rows import in_slots, plain_type


def _column(field: T.StructField) -> Column:
    kind = plain_type(field.dataType)
    nested = isinstance(kind, T.ArrayType | T.MapType | T.StructType | T.VariantType)
    return Column(field.name, kind.simpleString(), isinstance(kind, T.NumericType), nested)


def frame_source(
    frame: DataFrame, settings: Settings, record: Mapping[str, Any], text: TextFiles | None = None
) -> Source:
    """Reads no rows. `text` describes the delimited files that the frame comes from, if it does."""
    columns = [_column(field) for field in frame.schema.fields if field.name != NOTE]
    layout = resolve_columns(settings, columns, text)
    rows = in_slots(frame, layout, settings.where)
    pack = partial(SparkPacked, rows, layout, settings)
    return Source(key_types(layout, columns), layout, rows, pack, record, text.notes if text else ())
