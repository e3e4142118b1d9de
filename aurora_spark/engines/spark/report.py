"""Runs a report's queries on the executors, so that only their results reach the driver."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import from_arrow_schema

from aurora_spark.engines.spark.faults import reading_rows
from aurora_spark.engines.spark.shipping import ship_package
from aurora_spark.engines.spark.sql import named
from aurora_spark.engines.spark.versions import collect_arrow
from aurora_spark.packing.streams import gather_batches
from aurora_spark.report.query import Query, Tables


def _apply(step: Callable[[Tables], Tables], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for table in step(gather_batches(batches)):
        yield from table.combine_chunks().to_batches()


def run_query(effects: DataFrame, query: Query) -> pa.Table:
    """Returns the query's result. Its limit is applied in each partition, and then by one task to what they kept."""
    ship_package(effects.sparkSession)
    columns = (named(name).alias(alias) for alias, name in query.columns.items() if name in effects.columns)
    output = from_arrow_schema(query.schema)
    rows = effects.select(*columns).mapInArrow(partial(_apply, query.over), output)
    if query.limit is not None:
        rows = rows.repartition(1).mapInArrow(partial(_apply, query.limit), output)
    with reading_rows():
        return collect_arrow(rows).cast(query.schema)
