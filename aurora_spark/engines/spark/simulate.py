"""Generates simulated ad traffic on the executors, at any size."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from aurora_spark.engines.spark.shipping import ship_package
from aurora_spark.simulate.ads import ROWS_PER_FILE
from aurora_spark.simulate.tables import Simulation


def _generate(traffic: Simulation, which: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for index in batch.column(0).to_pylist():
            yield from traffic.part(which, index).to_batches()


def simulate(spark: SparkSession, traffic: Simulation, which: int) -> DataFrame:
    """Returns the simulation's table at this position."""
    ship_package(spark)
    n_files = min(max(traffic.n_cells // ROWS_PER_FILE, 4), traffic.n_chunks)
    chunks = spark.range(traffic.n_chunks, numPartitions=n_files)
    return chunks.mapInArrow(partial(_generate, traffic, which), from_arrow_schema(traffic.schema(which)))
