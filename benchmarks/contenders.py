"""The jobs that the speed benchmark compares. Each reads the same Delta table and writes Delta."""

from __future__ import annotations

from functools import reduce
from operator import add

from pyspark.ml.functions import array_to_vector
from pyspark.ml.regression import LinearRegression
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from aurora_spark import estimate_effects
from aurora_spark.tables import schema

METRICS = {"cpc": ("cost", "clicks"), "ctr": ("clicks", "impressions")}
MEASURES = ("impressions", "clicks", "cost")
ARMS = ("control", "treatment")


def _write_effects(units: DataFrame, per_metric: dict[str, dict[str, Column]], output: str) -> None:
    """One row per unit and metric, with every column of `effects`. Columns that are not given are null."""
    fixed = {"arm": F.lit("treatment"), "method": F.lit("auroral"), "status": F.lit("ok")}
    columns, structs = schema.own_columns("effects", ["advertiser_id"]), []
    for metric, given in per_metric.items():
        values = fixed | {"metric": F.lit(metric)} | given
        structs.append(F.struct(*(values.get(c, F.lit(None)).cast(t).alias(c) for c, t in columns.items())))
    run = F.lit("benchmark").alias("run_id"), F.lit("0" * 32).alias("fit_id")
    rows = units.select(*run, "advertiser_id", F.inline(F.array(*structs)))
    # Like ours, the table keeps file statistics on its keys alone.
    rows.write.format("delta").option("delta.dataSkippingNumIndexedCols", 4).partitionBy("run_id").save(output)


def _raw_columns(top: dict[str, Column], bottom: dict[str, Column]) -> dict[str, Column]:
    control, treated = (F.try_divide(top[arm], bottom[arm]) for arm in ARMS)
    size = bottom["control"] + bottom["treatment"]
    return {"raw_estimate": treated - control, "control_value": control, "unit_size": size}


def floor(spark: SparkSession, source: str, output: str, buckets: int) -> None:
    """Read, group to one row per unit, and write a table of the same shape as `effects`."""
    sums = [F.sum(F.when(F.col("arm") == arm, F.col(m))).alias(f"{arm}_{m}") for arm in ARMS for m in MEASURES]
    units = spark.read.format("delta").load(source).groupBy("advertiser_id").agg(*sums)
    per_metric = {}
    for metric, columns in METRICS.items():
        raw = _raw_columns(*({arm: F.col(f"{arm}_{name}") for arm in ARMS} for name in columns))
        per_metric[metric] = raw | {"estimate": raw["raw_estimate"] / 2, "n_replicates": F.lit(buckets)}
    _write_effects(units, per_metric, output)


def rival(spark: SparkSession, source: str, output: str, buckets: int) -> None:
    """Auroral with a pivot, a cache, sort_array and MLlib. Incomplete units keep their raw estimate."""
    cells = [f"{arm}_{j}" for arm in ARMS for j in range(buckets)]
    rows = spark.read.format("delta").load(source).withColumn("cell", F.concat_ws("_", "arm", "bucket"))
    wide = rows.groupBy("advertiser_id").pivot("cell", list(cells)).agg(*(F.sum(m).alias(m) for m in MEASURES))
    kept = []
    for metric, (top, bottom) in METRICS.items():
        value = {cell: F.try_divide(f"{cell}_{top}", f"{cell}_{bottom}") for cell in cells}
        z = F.array(*(value[f"treatment_{j}"] - value[f"control_{j}"] for j in range(buckets)))
        totals = (
            {arm: reduce(add, (F.coalesce(f"{arm}_{j}_{name}", F.lit(0)) for j in range(buckets))) for arm in ARMS}
            for name in (top, bottom)
        )
        kept += [z.alias(metric), *(c.alias(f"{metric}_{n}") for n, c in _raw_columns(*totals).items())]
    units = wide.select("advertiser_id", *kept)
    units = units.withColumns({f"{m}_n_replicates": F.size(F.array_compact(m)) for m in METRICS}).cache()

    per_metric = {}
    for metric in METRICS:
        complete, predictions = F.col(f"{metric}_n_replicates") == buckets, []
        for j in range(buckets):
            others = F.sort_array(F.concat(F.slice(metric, 1, j), F.slice(metric, j + 2, buckets)))
            train = units.where(complete).select(array_to_vector(others).alias("x"), F.col(metric)[j].alias("y"))
            model = LinearRegression(featuresCol="x", labelCol="y", solver="normal").fit(train)
            products = F.zip_with(others, F.lit(model.coefficients.toArray().tolist()), lambda a, b: a * b)
            predictions.append(F.aggregate(products, F.lit(model.intercept), lambda a, b: a + b))
        names = ("raw_estimate", "control_value", "unit_size", "n_replicates")
        own = {name: F.col(f"{metric}_{name}") for name in names}
        estimate = F.when(complete, reduce(add, predictions) / buckets).otherwise(own["raw_estimate"])
        per_metric[metric] = own | {"estimate": estimate}
    _write_effects(units, per_metric, output)
    units.unpersist()


def ours(method: str, spark: SparkSession, source: str, output: str, buckets: int) -> None:
    """All the tables. Input with an experiment column is fitted by experiment."""
    rows = spark.read.format("delta").load(source)
    result = estimate_effects(rows, method=method, by=[c for c in rows.columns if c == "experiment_id"])
    result.write(output)
    result.release()
