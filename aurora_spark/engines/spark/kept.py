"""Keeps a DataFrame's rows on the executors, for one holder alone.

Spark's own cache is looked up by plan. Equal plans share an entry, and a write to a table refreshes every entry that
reads it. A persisted RDD has neither fault, and unlike a checkpoint it survives the loss of an executor.
"""

from __future__ import annotations

import logging
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from aurora_spark.engines.spark.versions import is_connect
from aurora_spark.wording import first_line

log = logging.getLogger("aurora_spark")


class Kept(NamedTuple):
    """`frame` can still be read after `release`, at the cost of computing it again."""

    frame: DataFrame
    n_partitions: int
    release: Callable[[], object]


def _as_rdd(frame: DataFrame) -> Kept:
    spark: Any = frame.sparkSession
    level = spark._jvm.org.apache.spark.storage.StorageLevel.MEMORY_AND_DISK()
    rows = frame._jdf.rdd().persist(level)
    kept = DataFrame(spark._jsparkSession.createDataFrame(rows, frame._jdf.schema()), spark)

    def release() -> None:
        if spark.sparkContext._jsc is not None:
            rows.unpersist(False)

    return Kept(kept, rows.getNumPartitions(), release)


def cached(frame: DataFrame) -> tuple[DataFrame, Callable[[], None]]:
    """Returns the frame in Spark's cache, and what frees it.

    A column that no other plan has keeps it from being shared.
    """
    own = frame.withColumn("holder", F.lit(uuid.uuid4().hex))

    def release() -> None:
        with suppress(PySparkException):
            own.unpersist()

    try:
        own.persist()
    except PySparkException as error:
        log.warning("Caching is refused here, so each pass reads the input: %s", first_line(error))
    return own.drop("holder"), release


def _in_cache(frame: DataFrame) -> Kept:
    """Spark Connect has no RDDs."""
    own, release = cached(frame)
    try:
        last = own.select(F.spark_partition_id().alias("id")).agg(F.max("id")).collect()[0][0]
    except BaseException:
        release()
        raise
    return Kept(own, (last or 0) + 1, release)


def keep(frame: DataFrame) -> Kept:
    """It may run the frame's shuffles at once."""
    return _in_cache(frame) if is_connect(frame.sparkSession) else _as_rdd(frame)
