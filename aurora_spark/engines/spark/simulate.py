"""Generates simulated ad traffic on the executors, at any size."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from aurora_spark.engines.spark.shipping import ship_package
from aurora_spark.simulate.ads import CHUNK_UNITS, ROWS_PER_FILE, AdTraffic


def _generate(traffic: AdTraffic, which: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for index in batch.column(0).to_pylist():
            yield from traffic.chunk(index)[which].to_batches()


def simulate(spark: SparkSession, traffic: AdTraffic) -> tuple[DataFrame, DataFrame]:
    """The rows, and the true effects."""
    ship_package(spark)
    files = traffic.n_chunks * CHUNK_UNITS * traffic.buckets * 2 // ROWS_PER_FILE
    chunks = spark.range(traffic.n_chunks, numPartitions=min(max(files, 4), traffic.n_chunks))
    rows, truth = (
        chunks.mapInArrow(partial(_generate, traffic, which), from_arrow_schema(example.schema))
        for which, example in enumerate(replace(traffic, units=1).chunk(0))
    )
    return rows, truth
