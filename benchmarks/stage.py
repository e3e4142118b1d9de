"""The warehouse stage on Spark, against a plain SQL join and `GROUP BY` to the same cells."""

from __future__ import annotations

from functools import partial

import pandas as pd
from pyspark.sql import SparkSession

from aurora_spark.engines.spark.engine import SparkEngine
from aurora_spark.input.files.location import Location
from aurora_spark.run.opening import Inputs, Openers, open_inputs
from aurora_spark.run.packing import pack, sources
from aurora_spark.settings import DEFAULT_BUCKETS, Settings
from aurora_spark.simulate.warehouse import Warehouse
from benchmarks import memory
from benchmarks.on_spark import Bench, Job

# These have about 50 million events.
USERS, UNITS, EXPERIMENTS = 2_000_000, 20_000, 5
METRICS = {
    "cpc": "cost/count_if(event_type = 'click')",
    "ctr": "count_if(event_type = 'click')/count_if(event_type = 'impression')",
    "cvr": "count_if(event_type = 'conversion')/count_if(event_type = 'click')",
    "spend": "cost/count(users)",
}
SETTINGS = {"user": "user_id", "by": "experiment", "time": "ts", "exposed_at": "exposed_at", "metrics": METRICS}
PLAIN = """
    SELECT experiment, advertiser_id, arm, pmod(xxhash64(user_id), {buckets}) AS bucket, sum(cost) AS cost,
        count_if(event_type = 'impression') AS impressions, count_if(event_type = 'click') AS clicks,
        count_if(event_type = 'conversion') AS conversions
    FROM {events} JOIN {assignments} USING (user_id) WHERE ts >= exposed_at GROUP BY 1, 2, 3, 4
"""


def plain(spark: SparkSession, source: str, output: str, buckets: int, filtered: bool = False) -> None:
    """Joins and sums with no checks and no weights, and discards the cells.

    If `filtered`, it first skips the events that precede every exposure, as the stage does.
    """
    tables = {name: spark.read.format("delta").load(f"{source}/{name}") for name in ("events", "assignments")}
    if filtered:
        earliest = tables["assignments"].selectExpr("unix_micros(min(exposed_at))").collect()[0][0]
        tables["events"] = tables["events"].where(f"ts >= timestamp_micros({earliest})")
    spark.sql(PLAIN, None, buckets=buckets, **tables).write.format("noop").mode("overwrite").save()


def _inputs(spark: SparkSession, source: str, buckets: int) -> Inputs:
    events, assignments = (
        partial(SparkEngine(spark).open, Location(f"{source}/{n}")) for n in ("events", "assignments")
    )
    return open_inputs(Openers(events, assignments=assignments), Settings.of(buckets=buckets, **SETTINGS))


def to_sums(spark: SparkSession, source: str, output: str, buckets: int) -> None:
    """Runs the whole stage, with its checks, and discards the cells."""
    with sources(_inputs(spark, source, buckets)) as (sums, _):
        sums.relation.rows.write.format("noop").mode("overwrite").save()


def packing(spark: SparkSession, source: str, output: str, buckets: int) -> None:
    """Also packs the cells, as a fit of any input does."""
    pack(_inputs(spark, source, buckets)).release()


def measure(bench: Bench) -> pd.DataFrame:
    """Returns the times at a tenth of the full size, and at the full size."""
    baselines: dict[str, Job] = {"SQL": plain, "filtered SQL": partial(plain, filtered=True)}
    jobs = baselines | {"to sums": to_sums, "packed": packing}
    rows = []
    for users in (int(USERS * bench.scale / 10), int(USERS * bench.scale)):
        path = bench.folder / f"warehouse-{users}"
        if not (path / "assignments" / "_delta_log" / f"{0:020}.json").exists():
            places = [str(path / name) for name in ("events", "assignments")]
            SparkEngine(bench.spark).save_traffic(Warehouse(UNITS, users, EXPERIMENTS), places, "delta")
        with memory.peaks() as peak:
            times = bench.medians(jobs, str(path), DEFAULT_BUCKETS)
        floor, n_events = times.pop("SQL"), bench.spark.read.format("delta").load(str(path / "events")).count()
        row = {"events": f"{n_events:,}", "users": f"{users:,}", "SQL": f"{floor:.1f} s"}
        row |= {name: f"{seconds:.1f} s ({seconds / floor:.2f} ×)" for name, seconds in times.items()}
        rows.append(row | {f"peak {kind}": f"{peak[kind]:,.0f} MB" for kind in ("worker", "driver")})
    return pd.DataFrame(rows)
