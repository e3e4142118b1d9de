"""Runs a fit on Spark with DataFrame calls alone: one scan and one shuffle, then passes over a cache."""

from __future__ import annotations

import logging
from contextlib import suppress
from functools import partial
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from aurora_spark.core.passes import Pass, unchanged
from aurora_spark.engine.fitting import Predictor
from aurora_spark.engine.packed import ErrorSums, Source, error_terms
from aurora_spark.engine.plan import Plan
from aurora_spark.errors import DataError
from aurora_spark.packing.census import Census
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.streams import ORDER
from aurora_spark.settings import Settings
from aurora_spark.spark import udfs
from aurora_spark.spark.rows import summed
from aurora_spark.spark.shipping import ship_package
from aurora_spark.spark.sql import named, struct_fields, temporarily
from aurora_spark.spark.tree import reduce_partials
from aurora_spark.tables import schema
from aurora_spark.wording import first_line, setting

log = logging.getLogger("aurora_spark")

PACKING_SETTINGS = {
    # Any other value makes Spark measure the Arrow batch after every row, which triples the cost of
    # the transfer. The cap on rows per batch still bounds these narrow rows.
    "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
    "spark.sql.execution.arrow.maxRecordsPerBatch": "32768",
    # Lets adaptive execution fit the number of cached partitions to the data.
    "spark.sql.optimizer.canChangeCachedPlanOutputPartitioning": "true",
}
# Above this, one task's Gram sums from every partition are too much to collect.
LIGHT_BUCKETS = 128


def _by_unit(rows: DataFrame, layout: Layout, partitions: int | None) -> DataFrame:
    """The one shuffle. Sorting on a single integer goes by radix, several times faster than on the keys."""
    keys = layout.key_slots
    shuffled = rows.repartition(partitions, *keys) if partitions else rows.repartition(*keys)
    if len(keys) == 1 and isinstance(rows.schema[keys[0]].dataType, T.IntegralType):
        return shuffled.sortWithinPartitions(keys[0])
    # Units whose hashes collide are told apart when they are packed.
    order = F.xxhash64(*keys).bitwiseAND(2**32 - 1)
    if layout.by:
        order += F.shiftleft(F.hash(*keys[: len(layout.by)]).cast("long"), 32)
    return shuffled.withColumn(ORDER, order).sortWithinPartitions(ORDER)


def _is_bad_input(error: Exception) -> bool:
    marks = ("FAILED_READ_FILE", "MALFORMED_RECORD", "CANNOT_READ_FILE_FOOTER", "SQLSTATE: 22")
    return any(mark in str(error) for mark in marks)


class SparkPacked:
    """An input's pieces, cached on the executors. It is a `Packed`."""

    def __init__(self, rows: DataFrame, layout: Layout, settings: Settings, before: Source | None = None) -> None:
        self.layout, spark = layout, rows.sparkSession
        self._key_fields = rows.select(*layout.key_slots).schema.fields
        ship_package(spark)

        if layout.by_user or before is not None:
            rows = summed(rows, layout, before)
        ordered = _by_unit(rows, layout, settings.partitions)
        self._pieces = ordered.mapInArrow(partial(udfs.pack_partition, layout), udfs.PACKED)
        notes = self._pieces.where(F.col("census").isNotNull())
        try:
            with temporarily(spark, PACKING_SETTINGS):
                try:
                    self._pieces.persist()
                except PySparkException as error:
                    log.warning("Caching is refused here, so each pass reads the input: %s", first_line(error))
                self._n_partitions = notes.count()
            partials = notes.select(F.lit(0).alias("task"), F.lit(0).alias("branch"), F.col("census").alias("payload"))
            census = reduce_partials(partials, self._n_partitions, {0: unchanged}, light=True)[0]
        except Exception as error:
            self.release()
            if _is_bad_input(error):
                cause = next((line for line in str(error).splitlines() if "SQLSTATE" in line), first_line(error))
                raise DataError(
                    f"The input could not be read. Check it and {setting('where')}. {cause[:500]}"
                ) from None
            raise
        self.census: Census = census or Census.empty()

    def _over_pieces(self, function: Any, output: T.StructType | str) -> DataFrame:
        return self._pieces.select("piece").where(F.col("piece").isNotNull()).mapInPandas(function, output)

    def scan(self, plan: Plan, passes: dict[int, Pass]) -> dict[int, Any]:
        functions = {number: one.summarise for number, one in passes.items()}
        partials = self._over_pieces(partial(udfs.summarise_partition, plan, functions), udfs.PARTIALS)
        widest = max(len(task.problem.buckets) for task in plan.tasks)
        light = widest <= LIGHT_BUCKETS and not any(one.bulky for one in passes.values())
        return reduce_partials(partials, self._n_partitions, {n: one.solve for n, one in passes.items()}, light)

    def effects(self, plan: Plan, predictors: dict[int, Predictor], run: dict[str, str]) -> DataFrame:
        keys = [T.StructField(field.name, field.dataType) for field in self._key_fields]
        output = T.StructType(keys + struct_fields(schema.own_columns("effects", self.layout.key_slots)))
        rows = self._over_pieces(partial(udfs.predict_partition, plan, predictors), output)
        names = [*self.layout.keys, *schema.own_columns("effects", self.layout.keys)]
        renamed = [F.col(field.name).alias(name) for field, name in zip(output, names, strict=True)]
        return rows.select(*[F.lit(value).alias(name) for name, value in run.items()], *renamed)

    def error_sums(self, effects: DataFrame, truth: DataFrame, column: str) -> list[ErrorSums]:
        slots = self.layout.key_slots
        on = [named(key).alias(slot) for key, slot in zip(self.layout.keys, slots, strict=True)]
        # Ready-made replicates have a null arm, which would join with nothing.
        on += [F.coalesce("arm", F.lit("")).alias("arm"), F.col("metric")]
        known = truth.select(*on, F.col(column).alias("truth"))
        joined = effects.select(*on, "estimate", "raw_estimate").join(known, [*slots, "arm", "metric"]).dropna()
        own, base = ((F.col(name) - F.col("truth")) ** 2 for name in ("estimate", "raw_estimate"))
        sums = joined.groupBy("arm", "metric").agg(F.count("*"), *map(F.sum, error_terms(own, base)))
        return [ErrorSums(arm or None, *rest) for arm, *rest in sums.collect()]

    def release(self) -> None:
        with suppress(PySparkException):
            self._pieces.unpersist()
