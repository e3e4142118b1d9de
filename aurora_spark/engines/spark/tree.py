"""Merges partial statistics: on the driver when they are few, and otherwise in a tree on the executors."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from aurora_spark.engines.spark import udfs
from aurora_spark.engines.spark.pickles import parcel
from aurora_spark.engines.spark.routes import as_array, routes
from aurora_spark.errors import AuroraError

# The most partial results that the driver, or one node of the tree, merges for a task.
FAN_IN = 32

Solvers = Mapping[int, Callable[[Any], Any]]


def _tier(partials: DataFrame, branches: int, width: int, solvers: Solvers) -> DataFrame:
    # By partition and not by content: a retried task must send its rows where they went before.
    branch = F.spark_partition_id() % branches if branches > 1 else F.lit(0)
    route = as_array(routes(width))[(F.col("task") + F.col("branch")) % width]
    shuffled = partials.withColumn("branch", branch).repartition(width, route)
    ordered = shuffled.sortWithinPartitions("task", "branch")
    return ordered.mapInPandas(partial(udfs.merge_partition, parcel(solvers)), udfs.PARTIALS)


def reduce_partials(partials: DataFrame, n_partitions: int, solvers: Solvers, light: bool) -> dict[int, Any]:
    """Each task's solved total. Unless the statistics are `light`, only solutions reach the driver."""
    if light and n_partitions * len(solvers) <= FAN_IN:
        payloads: dict[int, list[bytes]] = {task: [] for task in solvers}
        for row in partials.collect():
            payloads[row.task].append(row.payload)
        return {task: solve(udfs.merge_payloads(payloads[task])) for task, solve in solvers.items()}

    branches = n_partitions
    while (branches := -(-branches // FAN_IN)) > 1:
        partials = _tier(partials, branches, min(branches * len(solvers), n_partitions), {})
    solved = _tier(partials, 1, min(len(solvers), n_partitions), solvers)
    results = {row.task: pickle.loads(row.payload) for row in solved.collect()}
    for task in sorted(results):
        if isinstance(results[task], AuroraError):
            raise results[task]
    return results
