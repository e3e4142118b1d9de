"""Timings on Spark, side by side in one warm session."""

from __future__ import annotations

import shutil
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median

import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from aurora_spark import estimate_effects
from aurora_spark.engines.spark.session import start_session
from aurora_spark.engines.spark.simulate import simulate
from aurora_spark.simulate.ads import AdTraffic
from benchmarks import contenders, memory

Job = Callable[[SparkSession, str, str, int], None]
OURS: dict[str, Job] = {method: partial(contenders.ours, method) for method in ("auroral", "auto")}


def _with_rectangular_noise(spark: SparkSession, units: int, buckets: int) -> DataFrame:
    """Returns units of one size, with lifts spread evenly and noise far from normal, so that `auto` corrects itself."""

    def uniform(*keys: Column) -> Column:
        return F.pmod(F.xxhash64(*keys), F.lit(10**6)) / 10**6

    cell = F.col("id")
    unit, treated = F.floor(cell / (2 * buckets)), cell % 2
    level = [
        1 + treated * (uniform(unit, F.lit(metric)) - 0.5 + 1.2 * (uniform(cell, F.lit(metric)) - 0.5)) * 0.8
        for metric in "ab"
    ]
    clicks = F.round(1000 * level[0]).cast("long")
    return spark.range(units * buckets * 2).select(
        unit.alias("advertiser_id"),
        (F.floor(cell / 2) % buckets).cast("int").alias("bucket"),
        F.when(treated == 1, "treatment").otherwise("control").alias("arm"),
        F.lit(30_000).cast("long").alias("impressions"),
        clicks.alias("clicks"),
        (clicks * level[1]).alias("cost"),
    )


class Bench:
    """`scale` multiplies every count of units."""

    def __init__(self, folder: Path, repeats: int, scale: float) -> None:
        self.folder, self.repeats, self.scale = folder.resolve(), repeats, scale
        self.spark = start_session()
        warm_up = self.source(50_000, 4)
        for job in (contenders.floor, contenders.rival, *OURS.values()):
            self.once(job, warm_up, 4)

    def source(self, units: int, buckets: int, experiments: int = 1, form: str = "plain") -> str:
        """Long-tailed traffic. A unit's rows lie together, which suits the floor, unless `form` is "scattered"."""
        units = max(int(units * self.scale), experiments)
        path = self.folder / f"input-{units}-{buckets}-{experiments}-{form}"
        if not (path / "_delta_log" / f"{0:020}.json").exists():
            rows = simulate(self.spark, AdTraffic(units, buckets, experiments=experiments), 0)
            if form == "scattered":
                rows = rows.repartition(4, "bucket", "arm").sortWithinPartitions("bucket", "arm")
            if form == "skewed":
                rest = F.col("advertiser_id") % (experiments - 1) + 1
                rows = rows.withColumn("experiment_id", F.when(F.col("advertiser_id") < 0.9 * units, 0).otherwise(rest))
            if form == "corrected":
                rows = _with_rectangular_noise(self.spark, units, buckets)
            rows.write.format("delta").mode("overwrite").save(str(path))
        return str(path)

    def once(self, job: Job, source: str, buckets: int) -> float:
        # Delta remembers a table by its path, so each run gets a new one.
        output = self.folder / f"output-{time.time_ns()}"
        started = time.perf_counter()
        job(self.spark, source, str(output), buckets)
        seconds = time.perf_counter() - started
        if output.exists():
            shutil.rmtree(output)
        return seconds

    def shuffled_bytes(self) -> int:
        """Since the session began. Spark reports it on the JVM side only."""
        context = self.spark.sparkContext._jsc.sc()
        context.listenerBus().waitUntilEmpty()
        return int(context.statusStore().executorSummary("driver").totalShuffleWrite())

    def medians(self, jobs: dict[str, Job], source: str, buckets: int) -> dict[str, float]:
        """The jobs take turns, so that drift in the machine's speed touches all alike."""
        rounds = [{name: self.once(job, source, buckets) for name, job in jobs.items()} for _ in range(self.repeats)]
        print(Path(source).name, rounds, file=sys.stderr)
        return {name: median(times[name] for times in rounds) for name in jobs}

    def speed(self, with_rival: bool = True) -> pd.DataFrame:
        rows = []
        sizes = [(1_000_000, 4, "plain"), (200_000, 20, "plain"), (20_000, 100, "plain"), (200_000, 20, "scattered")]
        for units, buckets, form in sizes:
            source = self.source(units, buckets, form=form)
            times = self.medians({"floor": contenders.floor} | OURS, source, buckets)
            row = {"units": f"{int(units * self.scale):,}", "K": str(buckets), "rows": form}
            row["floor"] = f"{times['floor']:.1f} s"
            row |= {name: f"{times[name]:.1f} s ({times[name] / times['floor']:.2f} × floor)" for name in OURS}
            rival = (
                self.once(contenders.rival, source, buckets) if with_rival and form == "plain" and buckets < 100 else 0
            )
            rows.append(row | {"rival": f"{rival:.1f} s ({rival / times['auroral']:.1f} × auroral)" if rival else "–"})
        return pd.DataFrame(rows)

    def default(self) -> pd.DataFrame:
        """Returns the time of `auto` over that of `auroral`, with its correction off and on."""
        rows = []
        for form, (units, buckets) in product(("plain", "corrected"), ((1_000_000, 4), (200_000, 20))):
            times = self.medians(OURS, self.source(units, buckets, form=form), buckets)
            row = {
                "units": f"{int(units * self.scale):,}",
                "K": str(buckets),
                "rows": form,
                "auroral": f"{times['auroral']:.1f} s",
            }
            rows.append(row | {"auto": f"{times['auto']:.1f} s ({times['auto'] / times['auroral']:.2f} ×)"})
        return pd.DataFrame(rows)

    def groups(self) -> pd.DataFrame:
        mixes = {
            "one experiment": (1, "plain"),
            "1,000 equal": (1000, "plain"),
            "1,000, one with 90%": (1000, "skewed"),
        }
        times = {name: self.medians(OURS, self.source(1_000_000, 4, *mix), 4) for name, mix in mixes.items()}
        base = times["one experiment"]
        return pd.DataFrame(
            {"1M units as": name} | {m: f"{own[m]:.1f} s ({own[m] / base[m]:.2f} ×)" for m in OURS}
            for name, own in times.items()
        )

    def growth(self) -> pd.DataFrame:
        small, large, rows = self.source(1_000_000, 4), self.source(10_000_000, 4), []
        for (name, job), base in zip(OURS.items(), self.medians(OURS, small, 4).values(), strict=True):
            with memory.peaks() as peak:
                seconds = self.once(job, large, 4)
            row = {
                "method": name,
                "1M units": f"{base:.1f} s",
                "10M units": f"{seconds:.1f} s ({seconds / base:.1f} ×)",
            }
            rows.append(row | {f"peak {kind}": f"{peak[kind]:,.0f} MB" for kind in ("worker", "driver", "jvm")})
        return pd.DataFrame(rows)

    def footprint(self) -> pd.DataFrame:
        """Bytes that a fit shuffles and caches."""
        context, rows = self.spark.sparkContext._jsc.sc(), []
        for units, buckets in ((1_000_000, 4), (200_000, 20)):
            frame = self.spark.read.format("delta").load(self.source(units, buckets))
            n_rows, n_units, before = frame.count(), int(units * self.scale), self.shuffled_bytes()
            result = estimate_effects(frame, method="auroral")
            moved = self.shuffled_bytes() - before
            # Delta caches its log too, but that is far smaller.
            cached = max(rdd.memSize() + rdd.diskSize() for rdd in context.getRDDStorageInfo())
            result.release()
            row = {"K": str(buckets), "rows a unit": f"{n_rows / n_units:.1f}"}
            rows.append(
                row | {"shuffled a row": f"{moved / n_rows:.0f} B", "cached a unit": f"{cached / n_units:.0f} B"}
            )
        return pd.DataFrame(rows)
