"""A log of events on Spark, against a plain `groupBy` to the same cells."""

from __future__ import annotations

import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from aurora_spark import estimate_effects
from aurora_spark.api.frames import pack_frames
from aurora_spark.packing.user_ids import SALT
from aurora_spark.settings import DEFAULT_BUCKETS, Settings
from benchmarks.contenders import MEASURES
from benchmarks.on_spark import Bench, Job

EVENTS = 50_000_000
EVENTS_A_USER = 10
# Units, and the type of the users' ids.
LOGS = ((2_000, "number"), (2_000, "text"), (50_000, "number"))


def _log(spark: SparkSession, events: int, units: int, ids: str) -> DataFrame:
    """One impression a row, in no order. Cubing the draw of the unit gives a long tail."""
    user = (F.rand(1) * events / EVENTS_A_USER).cast("long")
    rows = spark.range(events, numPartitions=4).select(
        (F.rand(2) ** 3 * units).cast("long").alias("advertiser_id"),
        user.alias("user_id"),
        F.lit(1).alias("impressions"),
        (F.rand(3) < 0.03).cast("int").alias("clicks"),
    )
    return rows.withColumns(
        {
            "arm": F.when(F.hash("user_id") % 2 == 0, "control").otherwise("treatment"),
            "cost": F.round(F.col("clicks") * F.rand(4), 2),
            "user_id": F.format_string("user-%09d", "user_id") if ids == "text" else F.col("user_id"),
        }
    )


def plain(spark: SparkSession, source: str, output: str, buckets: int) -> None:
    """Sum the log by unit, arm and a salted hash of the user, and write those cells."""
    bucket = F.pmod(F.xxhash64(F.lit(SALT), "user_id"), buckets).alias("bucket")
    cells = spark.read.format("delta").load(source).groupBy("advertiser_id", "arm", bucket)
    cells.agg(*(F.sum(name).alias(name) for name in MEASURES)).write.format("delta").save(output)


def packing(spark: SparkSession, source: str, output: str, buckets: int) -> None:
    """Check the log, sum it and cache its cells."""
    pack_frames(spark.read.format("delta").load(source), Settings.of(user="user_id", buckets=buckets)).release()


def whole_job(spark: SparkSession, source: str, output: str, buckets: int) -> None:
    """Also fit the default method to two metrics, and write the tables."""
    result = estimate_effects(spark.read.format("delta").load(source), user="user_id", buckets=buckets)
    result.write(output)
    result.release()


def measure(bench: Bench) -> pd.DataFrame:
    jobs: dict[str, Job] = {"groupBy": plain, "to cells": packing, "whole job": whole_job}
    events, rows = int(EVENTS * bench.scale), []
    for units, ids in LOGS:
        path = bench.folder / f"events-{events}-{units}-{ids}"
        if not (path / "_delta_log" / f"{0:020}.json").exists():
            _log(bench.spark, events, units, ids).write.format("delta").mode("overwrite").save(str(path))
        shuffled = []
        for job in (plain, packing):
            before = bench.shuffled_bytes()
            bench.once(job, str(path), DEFAULT_BUCKETS)
            shuffled.append(f"{(bench.shuffled_bytes() - before) / 1e6:,.0f} MB")
        times = bench.medians(jobs, str(path), DEFAULT_BUCKETS)
        floor = times.pop("groupBy")
        row = {"events": f"{events:,}", "units": f"{units:,}", "ids": ids, "groupBy": f"{floor:.1f} s"}
        row |= {name: f"{seconds:.1f} s ({seconds / floor:.2f} ×)" for name, seconds in times.items()}
        rows.append(row | {"shuffled by groupBy": shuffled[0], "shuffled by ours": shuffled[1]})
    return pd.DataFrame(rows)
