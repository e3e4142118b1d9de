"""The warehouse stage and the whole job, against a plain SQL join and `GROUP BY` to the same cells."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import duckdb
import pandas as pd
from deltalake import DeltaTable
from pyspark.sql import SparkSession

from aurora_spark.engines.interface import Engine
from aurora_spark.engines.local.engine import LocalEngine
from aurora_spark.engines.local.limits import Limits
from aurora_spark.engines.spark.engine import SparkEngine
from aurora_spark.input.files.location import Location
from aurora_spark.methods.registry import choose
from aurora_spark.run.opening import Openers, open_inputs
from aurora_spark.run.packing import sources
from aurora_spark.run.steps import estimate
from aurora_spark.settings import DEFAULT_BUCKETS, Settings
from aurora_spark.simulate.warehouse import Warehouse
from benchmarks import memory
from benchmarks.on_spark import Bench, Job

TABLES = ("events", "assignments")
METRICS = {
    "cpc": "cost/count_if(event_type = 'click')",
    "ctr": "count_if(event_type = 'click')/count_if(event_type = 'impression')",
}
SETTINGS = {"user": "user_id", "by": "experiment", "time": "ts", "exposed_at": "exposed_at", "metrics": METRICS}
PLAIN = """
    SELECT experiment, advertiser_id, arm, {bucket} AS bucket, sum(cost) AS cost,
        count_if(event_type = 'impression') AS impressions, count_if(event_type = 'click') AS clicks
    FROM {{events}} JOIN {{assignments}} USING (user_id) WHERE ts >= exposed_at GROUP BY 1, 2, 3, 4
"""


class Case(NamedTuple):
    """A simulated warehouse, whose users have 25 events each. `changes` has SQL that replaces columns, by table."""

    users: int = 400_000
    units: int = 20_000
    experiments: int = 5
    changes: Mapping[str, Mapping[str, str]] = {}


def _split_into(n_parts: int) -> dict[str, dict[str, str]]:
    """Returns the changes that deal each experiment's users to so many experiments."""
    return {"assignments": {"experiment": f"concat(experiment, '_', pmod(xxhash64(user_id, experiment), {n_parts}))"}}


_AS_UUID = "regexp_replace(md5(CAST(user_id AS STRING)), '(.{8})(.{4})(.{4})(.{4})(.*)', '$1-$2-$3-$4-$5')"
CASES = {
    "5 experiments": Case(),
    "20 experiments": Case(experiments=20),
    "100 experiments, 5 a user": Case(changes=_split_into(20)),
    "200 experiments, 5 a user": Case(changes=_split_into(40)),
    "1 million events": Case(users=40_000),
    "5 million events": Case(users=200_000),
    "50 million events": Case(users=2_000_000),
    "a million units": Case(units=1_000_000),
    "one user with a tenth": Case(changes={"events": {"user_id": "IF(pmod(xxhash64(ts, cost), 10) = 0, 7, user_id)"}}),
    "UUIDs": Case(changes={table: {"user_id": _AS_UUID} for table in TABLES}),
}


def saved(bench: Bench, name: str) -> str:
    """Returns the folder with a case's Delta tables, which it writes if they are not there."""
    case, spark = CASES[name], bench.spark
    users = int(case.users * bench.scale)
    plain = bench.folder / f"warehouse-{users}-{case.units}-{case.experiments}"
    changed = Path(f"{plain}-{name.replace(' ', '-').replace(',', '')}") if case.changes else plain

    def is_absent(path: Path) -> bool:
        return not (path / TABLES[-1] / "_delta_log" / f"{0:020}.json").exists()

    if is_absent(plain):
        places = [str(plain / table) for table in TABLES]
        SparkEngine(spark).save_traffic(Warehouse(case.units, users, case.experiments), places, "delta")
    for table in TABLES if is_absent(changed) else ():
        rows, own = spark.read.format("delta").load(str(plain / table)), case.changes.get(table, {})
        rows = rows.selectExpr(*(f"{own.get(column, column)} AS {column}" for column in rows.columns))
        rows.write.format("delta").mode("overwrite").save(str(changed / table))
    return str(changed)


def _openers(engine: Engine, source: str) -> Openers:
    events, assignments = (partial(engine.open, Location(f"{source}/{table}")) for table in TABLES)
    return Openers(events, assignments=assignments)


def plain(spark: SparkSession, source: str, output: str, buckets: int) -> None:
    """Joins and sums with no checks and no weights, and discards the cells."""
    tables = {table: spark.read.format("delta").load(f"{source}/{table}") for table in TABLES}
    sql = PLAIN.format(bucket=f"pmod(xxhash64(user_id), {buckets})")
    spark.sql(sql, None, **tables).write.format("noop").mode("overwrite").save()


def to_sums(spark: SparkSession, source: str, output: str, buckets: int) -> None:
    """Runs the whole stage, with its checks, and discards the cells."""
    inputs = open_inputs(_openers(SparkEngine(spark), source), Settings.of(buckets=buckets, **SETTINGS))
    with sources(inputs) as (sums, _):
        sums.relation.rows.write.format("noop").mode("overwrite").save()


def whole_job(spark: SparkSession, source: str, output: str, buckets: int, **changes: Any) -> None:
    """Also fits the default method and predicts every unit, and discards the tables."""
    settings = Settings.of(buckets=buckets, **SETTINGS | changes)
    run, packed_input = estimate(_openers(SparkEngine(spark), source), settings, choose(settings))
    run.effects.write.format("noop").mode("overwrite").save()
    packed_input.release()


def ratios(times: dict[str, float], baseline: str) -> dict[str, str]:
    """Returns each time as text, with its ratio to the baseline's."""
    floor = times.pop(baseline)
    return {baseline: f"{floor:.1f} s"} | {name: f"{own:.1f} s ({own / floor:.2f} ×)" for name, own in times.items()}


def peaks(peak: Mapping[str, float]) -> dict[str, str]:
    """Returns the peaks of memory as text."""
    return {f"peak {kind}": f"{peak[kind]:,.0f} MB" for kind in ("worker", "driver")}


def measure(bench: Bench, names: Sequence[str]) -> pd.DataFrame:
    """Returns the times and the peaks of memory on Spark."""
    jobs: dict[str, Job] = {"SQL": plain, "stage": to_sums, "whole job": whole_job}
    rows = []
    for job in jobs.values():
        bench.once(job, saved(bench, "1 million events"), DEFAULT_BUCKETS)
    for name in names:
        source = saved(bench, name)
        with memory.peaks() as peak:
            times = bench.medians(jobs, source, DEFAULT_BUCKETS)
        rows.append({"case": name} | ratios(times, "SQL") | peaks(peak))
    return pd.DataFrame(rows)


def _in_duckdb(source: str) -> None:
    files = {table: f"read_parquet({DeltaTable(f'{source}/{table}').file_uris()}) AS {table}" for table in TABLES}
    duckdb.connect().sql(PLAIN.format(bucket=f"hash(user_id) % {DEFAULT_BUCKETS}").format(**files)).to_arrow_table()


def _local_sums(source: str) -> None:
    with sources(open_inputs(_openers(LocalEngine(Limits()), source), Settings.of(**SETTINGS))) as (sums, _):
        sums.relation.to_arrow()


def _local_job(source: str) -> None:
    settings = Settings.of(**SETTINGS)
    estimate(_openers(LocalEngine(Limits()), source), settings, choose(settings))


def _seconds(job: Callable[[str], None], source: str) -> float:
    started = time.perf_counter()
    job(source)
    return time.perf_counter() - started


def measure_locally(bench: Bench, names: Sequence[str]) -> pd.DataFrame:
    """Returns the times of the local engine, beside one DuckDB query over the same files."""
    jobs, rows = {"DuckDB": _in_duckdb, "stage": _local_sums, "whole job": _local_job}, []
    for name in names:
        source = saved(bench, name)
        rounds = [{own: _seconds(job, source) for own, job in jobs.items()} for _ in range(bench.repeats)]
        rows.append({"case": name} | ratios({own: median(one[own] for one in rounds) for own in jobs}, "DuckDB"))
    return pd.DataFrame(rows)
