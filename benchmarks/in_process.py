"""Timings with no JVM, against plain NumPy and scikit-learn loops."""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors

from aurora_spark import estimate_effects, estimate_means
from aurora_spark.core.block import Array
from aurora_spark.methods.linear import auroral
from aurora_spark.simulate import paper
from aurora_spark.simulate.ads import AdTraffic
from benchmarks import memory


def neighbours_loop(z: Array) -> Array:
    total, k_max = np.zeros(len(z)), min(1000, len(z))
    for j in range(z.shape[1]):
        x, y = np.sort(np.delete(z, j, axis=1), axis=1), z[:, j]
        sums = np.cumsum(y[NearestNeighbors(n_neighbors=k_max - 1).fit(x).kneighbors(return_distance=False)], axis=1)
        best = int(np.argmin([np.mean(y**2), *np.mean((y[:, None] - sums / np.arange(1, k_max)) ** 2, axis=0)]))
        total += (y + sums[:, best - 1]) / (best + 1) if best else y
    return total / z.shape[1]


def _best(function: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


def _peak(z: Array, method: str) -> float:
    with memory.peaks() as peak:
        estimate_means(z, method)
        time.sleep(0.3)
    return peak["driver"]


def measure(scale: float) -> pd.DataFrame:
    rows = []
    for method, loop, units, buckets, repeats in (
        ("auroral", auroral.by_definition, 100_000, 10, 7),
        ("auroral", auroral.by_definition, 20_000, 100, 1),
        ("aurora-knn", neighbours_loop, 10_000, 10, 1),
    ):
        z = paper.homoskedastic("normal", "normal", 1.0, units=int(units * scale), replicates=buckets).z
        own, plain = _best(partial(estimate_means, z, method), max(repeats, 3)), _best(partial(loop, z), repeats)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            peak = fresh.submit(_peak, z, method).result()
        row = {"method": method, "N": f"{len(z):,}", "K": str(buckets), "ours": f"{own:.3g} s"}
        rows.append(row | {"plain loop": f"{plain:.3g} s ({plain / own:.1f} ×)", "process peak": f"{peak:.0f} MB"})
    return pd.DataFrame(rows)


def groups(scale: float, repeats: int) -> pd.DataFrame:
    """Returns the time of `auto` on 1,000 groups of 300 units, over that on the same units as one group."""
    rows = AdTraffic(int(300_000 * scale), experiments=1000).tables()[0]
    jobs: dict[str, dict[str, Any]] = {"one": {}, "1,000": {"by": "experiment_id"}}
    jobs["1,000, pooled"] = jobs["1,000"] | {"pool": True}
    rounds = [[_best(partial(estimate_effects, rows, **given), 1) for given in jobs.values()] for _ in range(repeats)]
    times = np.median(rounds, axis=0)
    return pd.DataFrame({"groups": list(jobs), "auto": [f"{one:.1f} s ({one / times[0]:.2f} ×)" for one in times]})
