"""Rows that the driver holds, as a DataFrame."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from aurora_spark.engines.spark.shipping import ship_package
from aurora_spark.engines.spark.versions import arrow_type
from aurora_spark.packing.rows import CHUNK_ROWS


def _batches(rows: pa.Table, trigger: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for _ in trigger:
        yield from rows.to_batches(CHUNK_ROWS)


def as_frame(spark: SparkSession, rows: pa.Table, columns: T.StructType) -> DataFrame:
    """Returns the rows in one partition. `createDataFrame` would put them in the plan, which slows the optimiser."""
    ship_package(spark)
    typed = rows.cast(pa.schema((field.name, arrow_type(field.dataType)) for field in columns.fields), safe=False)
    # By position, since a user's names may hold dots.
    aliases = T.StructType([T.StructField(f"c{i}", field.dataType) for i, field in enumerate(columns.fields)])
    generate = partial(_batches, typed.rename_columns(aliases.names))
    return spark.range(1, numPartitions=1).mapInArrow(generate, aliases).toDF(*columns.names)
