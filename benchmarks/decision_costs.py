"""What 15 columns to explain by, and the worth of a launch, cost beside a plain run."""

from __future__ import annotations

import time
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from aurora_spark import estimate_effects
from aurora_spark.settings import DEFAULT_METRICS
from aurora_spark.simulate.ads import AdTraffic
from benchmarks.on_spark import Bench
from benchmarks.planted import DRIVERS

NUMBERS, CATEGORIES = [f"x{at}" for at in range(10)], {f"c{at}": n for at, n in enumerate((2, 4, 8, 20, 50))}
EXPLAIN = [*NUMBERS, *CATEGORIES]
WITH_SPEND = DEFAULT_METRICS | {"spend": "cost"}
# Each job's input, whether it has the table of attributes, its settings, and the job that it is set beside.
JOBS: dict[str, tuple[str, bool, dict[str, Any], str]] = {
    "plain": ("rows", False, {}, "plain"),
    "15 attributes, from a table": ("rows", True, {"explain": EXPLAIN}, "plain"),
    "15 attributes, in the rows": ("wide", False, {"explain": EXPLAIN}, "plain"),
    "with spend": ("rows", False, {"metrics": WITH_SPEND}, "with spend"),
    "with spend as a goal": ("rows", False, {"metrics": WITH_SPEND, "goals": {"spend": "up"}}, "with spend"),
}


def _tables(units: int) -> dict[str, pd.DataFrame]:
    """Returns traffic in which three of the attributes drive the lift in price, so that the learner is at work."""
    rng, rows = np.random.default_rng(0), AdTraffic(units).tables()[0].to_pandas()
    attributes = pd.DataFrame(dict(zip(NUMBERS, rng.normal(size=(len(NUMBERS), units)), strict=True)))
    for name, n_values in CATEGORIES.items():
        attributes[name] = np.array([f"v{at}" for at in range(n_values)], dtype=object)[
            rng.integers(n_values, size=units)
        ]
    lifts = 0.08 * DRIVERS["step, kink and category"](attributes)
    rows["cost"] *= 1 + (rows["arm"] == "treatment") * lifts[rows["advertiser_id"]]
    attributes["advertiser_id"] = np.arange(units)
    return {"rows": rows, "attributes": attributes, "wide": rows.merge(attributes)}


def _locally(tables: dict[str, pd.DataFrame], name: str) -> float:
    source, has_attributes, settings, _ = JOBS[name]
    started = time.perf_counter()
    estimate_effects(tables[source], attributes=tables["attributes"] if has_attributes else None, **settings)
    return time.perf_counter() - started


def _on_spark(name: str, spark: SparkSession, folder: str, output: str, buckets: int) -> None:
    source, has_attributes, settings, _ = JOBS[name]
    attributes = spark.read.parquet(f"{folder}/attributes") if has_attributes else None
    result = estimate_effects(spark.read.parquet(f"{folder}/{source}"), attributes=attributes, **settings)
    result.write(output)
    result.release()


def _saved(folder: Path, units: int) -> str:
    if not (folder / "wide").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for name, table in _tables(units).items():
            table.to_parquet(folder / name, row_group_size=500_000)
    return str(folder)


def measure(bench: Bench) -> pd.DataFrame:
    """Returns each job's time at 5,000 units without Spark, and at a million on Spark with the tables written."""
    small, large = _tables(5000), int(1_000_000 * bench.scale)
    rounds = [{name: _locally(small, name) for name in JOBS} for _ in range(2 * bench.repeats + 1)]
    jobs = {name: partial(_on_spark, name) for name in JOBS}
    bench.medians(jobs, _saved(bench.folder / "attributes-20000", 20_000), 4)  # type: ignore[arg-type]
    columns = {
        "5,000 units": {name: median(times[name] for times in rounds) for name in JOBS},
        f"{large:,} on Spark": bench.medians(jobs, _saved(bench.folder / f"attributes-{large}", large), 4),  # type: ignore[arg-type]
    }
    return pd.DataFrame(
        {"job": name} | {size: f"{own[name]:.2f} s ({own[name] / own[job[3]]:.2f} ×)" for size, own in columns.items()}
        for name, job in JOBS.items()
    )
