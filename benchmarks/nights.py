"""Night 28 with `--cells` on Spark, against a full run. Each is a whole job, up to the published tables."""

from __future__ import annotations

import shutil
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path
from statistics import median

import pandas as pd
from pyspark.sql import SparkSession

from aurora_spark.cli import main
from aurora_spark.warehouse.grains import COUNTS
from aurora_spark.warehouse.outcomes import NOW
from benchmarks.on_spark import Bench
from benchmarks.stage import METRICS

DAYS, DAILY_EVENTS, USERS, EXPERIMENTS = 28, 2_000_000, 500_000, 3
START = pd.Timestamp("2026-03-02", tz="UTC")
# Each shape's count of units, and the SQL that turns a uniform number into one of them. The second is Zipf's law.
SHAPES = {"dense": (8_800, "{units} * {uniform}"), "long tail": (500_000, "pow({units}, {uniform})")}
FLAGS = ["--user", "user_id", "--by", "experiment", "--time", "ts", "--exposed-at", "exposed_at"]
FLAGS += [word for name in ("cpc", "ctr") for word in ("--metric", f"{name}={METRICS[name]}")]


def _uniform(*salt: object) -> str:
    return f"(pmod(xxhash64(id, {', '.join(map(repr, salt))}), 1000000007) / 1000000007e0)"


def _write(spark: SparkSession, path: Path, shape: str, scale: float) -> None:
    """Writes events by day, and assignments in which users keep arriving. The experiments do nothing."""
    (units, unit), daily, users = SHAPES[shape], int(DAILY_EVENTS * scale), int(USERS * scale)
    start, kind = int(START.timestamp()), f"CASE WHEN {_uniform('kind')} < 0.1 THEN 'click' ELSE 'impression' END"
    events = spark.range(daily * DAYS, numPartitions=DAYS).selectExpr(
        f"timestamp_seconds({start} + floor(id * 86400 / {daily})) AS ts",
        f"CAST(id DIV {daily} AS INT) AS day",
        f"CAST({users} * pow({_uniform('user')}, 2) AS BIGINT) AS user_id",
        f"CAST({unit.format(units=int(units * scale), uniform=_uniform('unit'))} AS BIGINT) AS advertiser_id",
        f"{kind} AS event_type",
        f"CASE WHEN {kind} = 'click' THEN round(-ln(1 - {_uniform('cost')}), 2) END AS cost",
    )
    events.write.format("delta").partitionBy("day").mode("overwrite").save(str(path / "events"))
    # The active users come first, and nine in ten of the events follow their user's exposure.
    delay = f"{DAYS * 86400} * (id DIV {EXPERIMENTS}) / {users} * pow({_uniform('exposure')}, 2)"
    assignments = spark.range(users * EXPERIMENTS).selectExpr(
        f"id DIV {EXPERIMENTS} AS user_id",
        f"concat('test_', id % {EXPERIMENTS}) AS experiment",
        f"CASE WHEN {_uniform('arm')} < 0.5 THEN 'control' ELSE 'treatment' END AS arm",
        f"timestamp_seconds({start} + floor({delay})) AS exposed_at",
    )
    assignments.write.format("delta").mode("overwrite").save(str(path / "assignments"))


def _night(source: Path, output: Path, night: int, cells: Path | None, engine: str = "spark") -> float:
    """Returns the seconds of one job."""
    flags = ["--input", source / "events", "--assignments", source / "assignments", "--output", output, *FLAGS]
    flags += ["--engine", engine]
    flags += ["--until", (START + pd.Timedelta(days=night - 1)).date(), *(["--cells", cells] if cells else [])]
    started = time.perf_counter()
    with redirect_stdout(sys.stderr):
        status = main(["estimate", *map(str, flags)])
    assert status == 0, "the job failed"
    print(f"Night {night} took {(seconds := time.perf_counter() - started):.1f} s", file=sys.stderr)
    return seconds


def measure(bench: Bench, shape: str) -> pd.DataFrame:
    """Returns the times of one of the SHAPES. The local engine, which is quicker at it, first builds 27 days."""
    source, work = bench.folder / f"nights-{shape}-{bench.scale:g}", bench.folder / f"output-{time.time_ns()}"
    if not (source / "assignments" / "_delta_log" / f"{0:020}.json").exists():
        _write(bench.spark, source, shape, bench.scale)
    _night(source, work / "out", DAYS - 1, work / "cells", "local")
    # A first night warms the session up.
    _night(source, work / "out", DAYS, shutil.copytree(work / "cells", work / "warm-up"))
    rounds = []
    for repeat in range(bench.repeats):
        cells = shutil.copytree(work / "cells", work / f"cells-{repeat}")
        rounds.append([_night(source, work / "out", DAYS, own) for own in (cells, None)])
    (nightly, full), n_events = map(median, zip(*rounds, strict=True)), int(DAILY_EVENTS * bench.scale) * DAYS
    stored = bench.spark.read.format("delta").load(str(cells))
    counts = f"sum(CASE WHEN outcome = {NOW} AND grain = {COUNTS} THEN n_rows END)", "count_if(NOT is_total)"
    n_counted, n_cells = stored.selectExpr(*counts).collect()[0]
    shutil.rmtree(work)
    row = {"units": shape, "events": f"{n_events:,}", "events a cell": f"{n_counted / n_cells:.1f}"}
    row |= {"full run": f"{full:.0f} s", "night 28": f"{nightly:.0f} s ({nightly / full:.2f} ×)"}
    return pd.DataFrame([row])
