"""Whether the largest units keep a large lift: python -m benchmarks.largest_units [--retail FILE]."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from aurora_spark import estimate_effects
from aurora_spark.core.block import Sums
from aurora_spark.lifts.raw_lift import LogLevels
from benchmarks import shared_noise
from benchmarks.tables import markdown

LARGEST, MOVED, BUCKETS = 20, 4, 10
Z_BANDS = [0, 3, 4, 6, np.inf]


def measure(job: tuple[str, Callable[[], pd.DataFrame], int]) -> pd.DataFrame:
    """Returns a row for each of the largest units of a real A/A test, after some are given a large lift."""
    name, load, seed = job
    case, rng = shared_noise.dealt(load, seed, BUCKETS, effects=False), np.random.default_rng([seed, 1])
    largest = case.rows.groupby("unit")["denominator"].sum().nlargest(LARGEST).index
    factors = pd.Series(1.0, largest)
    factors.iloc[rng.choice(LARGEST, MOVED, replace=False)] = rng.uniform(1.4, 2.5, MOVED) ** rng.choice([1, -1], MOVED)
    rows = case.rows.assign(
        numerator=case.rows["numerator"] * case.rows["unit"].map(factors).fillna(1) ** case.rows["arm"]
    )
    effects, true = estimate_effects(rows, **case.settings).effects.set_index("unit").loc[largest], factors - 1

    cells = rows.groupby(["arm", "bucket", "unit"]).sum().unstack(fill_value=0)
    logs = LogLevels.of(Sums(*(cells[part][largest].to_numpy(float).reshape(2, BUCKETS, -1) for part in Sums._fields)))
    found = {
        "moved": true != 0,
        "z": np.abs(logs.value[1] - logs.value[0]) / np.sqrt(logs.variance.sum(axis=0)),
        "held": true.between(effects["lift_lower"], effects["lift_upper"]),
        "kept": effects["lift"] / true,
        "own held": true.between(effects["raw_lift_lower"], effects["raw_lift_upper"]),
    }
    return pd.DataFrame(found).assign(data=name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--retail", type=Path, help="the Online Retail file; only flights are used without it")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=22_000)
    args = parser.parse_args()
    loads: dict[str, Callable[[], pd.DataFrame]] = {"flight days": shared_noise.flight_days}
    if args.retail:
        loads["retail"] = partial(shared_noise.retail_orders, args.retail)
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    rows = pd.concat(measure((name, load, seed)) for name, load in loads.items() for seed in seeds)
    bands = pd.cut(rows["z"], Z_BANDS).cat.add_categories("not moved").where(rows["moved"], "not moved")
    table = rows.groupby(bands, observed=True).agg({"z": "size", "held": "mean", "kept": "median", "own held": "mean"})
    print(markdown(table.rename(columns={"z": "units"}).round(2).reset_index().astype(str)))


if __name__ == "__main__":
    main()
