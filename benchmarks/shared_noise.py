"""Experiments in which units share noise: simulated users, and real customers or days dealt whole to arms."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aurora_spark.simulate.users import UserTraffic
from benchmarks.datasets import Case, from_traffic
from examples import flights

# The mean and standard deviation of the log lifts planted in real data. Its noise is large, so they are too.
PLANTED = (0.03, 0.2)
USER_SETTINGS: dict[str, dict[str, Any]] = {
    "even": {},
    "90/10": {"treated_share": 0.1},
    "99/1": {"treated_share": 0.01, "users": 200_000},
    "rare clicks": {"click_rate": 0.0005},
}


def users(seed: int, units: int = 3000, **traffic: Any) -> Case:
    return from_traffic(UserTraffic(units=units, seed=seed, **traffic))


@cache
def retail_orders(path: Path) -> pd.DataFrame:
    """Revenue per order, by product. A cluster is a slot, which holds all the orders of its customers."""
    orders = pd.read_csv(path, dtype={"unit": str})
    return orders.groupby(["unit", orders["slot"].rename("cluster")]).agg(
        numerator=("revenue", "sum"), denominator=("orders", "sum")
    )


@cache
def flight_days() -> pd.DataFrame:
    """Minutes late per flight, by carrier and number. A cluster is a day, whose weather all flights share."""
    every = flights.load()
    keys = {"unit": every["carrier"] + every["flight"].astype(str), "cluster": every["month"] * 100 + every["day"]}
    late = every.assign(**keys, late=every["arr_delay"].clip(lower=0))
    return late.groupby(list(keys))["late"].agg(numerator="sum", denominator="size")


def dealt(
    load: Callable[[], pd.DataFrame],
    seed: int,
    buckets: int = 4,
    treated_share: float = 0.5,
    effects: bool = True,
    touched: float = 1.0,
) -> Case:
    """Deals whole clusters to arms and buckets.

    With `effects`, the treated numerators of a share of the units, those `touched`, get a known lift.
    """
    events, rng = load(), np.random.default_rng(seed)
    (units, clusters), (unit, cluster) = events.index.levels, events.index.codes
    place = rng.permutation(len(clusters))[cluster]
    treated = place < treated_share * len(clusters)
    lift = rng.lognormal(*PLANTED, len(units)) if effects else np.ones(len(units))
    lift[rng.random(len(units)) >= touched] = 1
    rows = events.reset_index().assign(bucket=place % buckets, arm=treated.astype(int))
    rows["numerator"] *= np.where(treated, lift[unit], 1)
    totals = events.groupby("unit").sum().loc[units]
    truth = (totals["numerator"] / totals["denominator"] * (lift - 1)).rename("truth").reset_index()
    settings = {"unit": "unit", "metrics": {"mean": "numerator/denominator"}}
    return Case(rows, truth.assign(metric="mean", truth_variance=0.0, truth_lift=lift - 1), settings)


def settings(retail_path: Path | None) -> dict[tuple[str, str], Callable[[int], Case]]:
    """By family and name. The families whose names end in A/A have no effects."""
    real: dict[str, Callable[[], pd.DataFrame]] = {"flight days": flight_days}
    if retail_path is not None:
        real["retail"] = partial(retail_orders, retail_path)
    out: dict[tuple[str, str], Callable[[int], Case]] = {}
    for effects, k in product((True, False), (4, 20)):
        suffix, shape = ("", "dense") if effects else (" A/A", "none")
        for name, traffic in USER_SETTINGS.items():
            out["users" + suffix, f"{name}, K={k}"] = partial(users, buckets=k, effects=shape, **traffic)
        for (name, load), (split, share) in product(real.items(), (("even", 0.5), ("85/15", 0.15))):
            out[name + suffix, f"{split}, K={k}"] = partial(
                dealt, load, buckets=k, treated_share=share, effects=effects
            )
    return out
