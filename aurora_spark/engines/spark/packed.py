"""Runs a fit on Spark: one scan and one shuffle, then passes over the pieces."""

from __future__ import annotations

from functools import partial
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from aurora_spark.core.passes import Pass, unchanged
from aurora_spark.engines.spark import udfs
from aurora_spark.engines.spark.faults import reading_rows
from aurora_spark.engines.spark.kept import keep
from aurora_spark.engines.spark.overrides import temporarily
from aurora_spark.engines.spark.pickles import parcel
from aurora_spark.engines.spark.sql import named, struct_fields
from aurora_spark.engines.spark.tree import reduce_partials
from aurora_spark.fit.error_sums import ErrorSums, error_terms
from aurora_spark.fit.plan import Plan
from aurora_spark.fit.predictor import Predictor
from aurora_spark.packing.checksums import Checksums
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.profile import Profile
from aurora_spark.tables import schema
from aurora_spark.wording import setting

PACKING_SETTINGS = {
    # Any other value makes Spark measure the Arrow batch after every row, which triples the cost of
    # the transfer. The cap on rows per batch still bounds these narrow rows.
    "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
    "spark.sql.execution.arrow.maxRecordsPerBatch": "10000",
    # Spark's 4 MB puts only 32 small files in a task, and each task pays for starting its Python worker.
    "spark.sql.files.openCostInBytes": str(1 << 18),
    # Lets adaptive execution fit the number of cached partitions to the data.
    "spark.sql.optimizer.canChangeCachedPlanOutputPartitioning": "true",
}
# Above this, one task's Gram sums from every partition are too much to collect.
LIGHT_BUCKETS = 128


class SparkPacked:
    """An input's pieces, kept on the executors. It is a `Packed`."""

    def __init__(self, pieces: DataFrame, layout: Layout, key_fields: list[T.StructField]) -> None:
        self.layout, self._key_fields, spark = layout, key_fields, pieces.sparkSession
        with reading_rows(f"Check it and {setting('where')}."), temporarily(spark, PACKING_SETTINGS):
            self._kept = keep(pieces)
            notes = self._kept.frame.where(F.col("profile").isNotNull())
            partials = notes.select(F.lit(0).alias("task"), F.lit(0).alias("branch"), F.col("profile").alias("payload"))
            try:
                totals = reduce_partials(partials, self._kept.n_partitions, {0: unchanged}, light=True)
            except BaseException:
                self.release()
                raise
        self.profile: Profile = totals[0][0]
        self._checksums: Checksums = totals[0][1]

    def _over_pieces(self, function: Any, output: T.StructType | str) -> DataFrame:
        pieces = self._kept.frame.where(F.col("profile").isNull()).drop("profile")
        return pieces.mapInPandas(partial(function, self._checksums), output)

    def scan(self, plan: Plan, passes: dict[int, Pass]) -> dict[int, Any]:
        functions = {number: one.summarise for number, one in passes.items()}
        partials = self._over_pieces(partial(udfs.summarise_partition, parcel(plan), parcel(functions)), udfs.PARTIALS)
        widest = max(len(task.problem.buckets) for task in plan.tasks)
        light = widest <= LIGHT_BUCKETS and not any(one.bulky for one in passes.values())
        solvers = {number: one.solve for number, one in passes.items()}
        with reading_rows():
            return reduce_partials(partials, self._kept.n_partitions, solvers, light)

    def effects(self, plan: Plan, predictors: dict[int, Predictor], run: dict[str, str]) -> DataFrame:
        keys = [T.StructField(field.name, field.dataType) for field in self._key_fields]
        output = T.StructType(keys + struct_fields(schema.own_columns("effects", self.layout.key_aliases)))
        rows = self._over_pieces(partial(udfs.predict_partition, parcel(plan), parcel(predictors)), output)
        names = [*self.layout.keys, *schema.own_columns("effects", self.layout.keys)]
        shown = [name for name in output.names if self.layout.unit or name not in self.layout.unit_aliases]
        renamed = [F.col(alias).alias(name) for alias, name in zip(shown, names, strict=True)]
        return rows.select(*[F.lit(value).alias(name) for name, value in run.items()], *renamed)

    def error_sums(self, effects: DataFrame, truth: DataFrame, column: str) -> list[ErrorSums]:
        aliases = self.layout.key_aliases
        on = [named(key).alias(alias) for key, alias in zip(self.layout.keys, aliases, strict=True)]
        # Ready-made replicates have a null arm, which would join with nothing.
        on += [F.coalesce("arm", F.lit("")).alias("arm"), F.col("metric")]
        known = truth.select(*on, F.col(column).alias("truth"))
        joined = effects.select(*on, "estimate", "raw_estimate").join(known, [*aliases, "arm", "metric"]).dropna()
        own, base = ((F.col(name) - F.col("truth")) ** 2 for name in ("estimate", "raw_estimate"))
        sums = joined.groupBy("arm", "metric").agg(F.count("*"), *map(F.sum, error_terms(own, base)))
        with reading_rows():
            return [ErrorSums(arm or None, *rest) for arm, *rest in sums.collect()]

    def release(self) -> None:
        self._kept.release()
