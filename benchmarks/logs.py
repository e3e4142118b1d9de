"""Experiments as logs of users: simulated visits, and real orders or flights with whole clusters dealt to arms."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aurora_spark.simulate.users import UserTraffic
from benchmarks.datasets import Case
from benchmarks.shared_noise import PLANTED

# The log lifts planted in simulated users, whose noise is less than the real data's.
PLANTED_IN_USERS = (0.02, 0.08)
AD_METRICS = {"cpc": "cost/clicks", "ctr": "clicks/impressions", "spend": "cost"}
METRICS = {"ratio": "numerator/denominator", "total": "numerator"}
MID_YEAR = "2011-06-06"


class Pool(NamedTuple):
    """Untreated rows of unit, cluster, numerator and denominator. A cluster holds whole users."""

    rows: pd.DataFrame
    planted: tuple[float, float] = PLANTED


def _settings(treated_share: float, **more: Any) -> dict[str, Any]:
    return {"shares": {"control": 1 - treated_share, "treatment": treated_share}, **more}


def visits(seed: int, treated_share: float = 0.5, effects: bool = True, units: int = 3000) -> Case:
    traffic = UserTraffic(units, effects="dense" if effects else "none", seed=seed, treated_share=treated_share)
    rows, truth = (table.to_pandas() for table in traffic.events())
    settings = _settings(treated_share, user="user_id", metrics=AD_METRICS)
    return Case(rows, truth.drop(columns="arm").assign(truth_variance=0.0), settings)


def user_pool(seed: int, units: int = 2000) -> Pool:
    rows = UserTraffic(units, effects="none", seed=seed, users=40_000).events()[0].to_pandas()
    names = {"advertiser_id": "unit", "user_id": "cluster", "cost": "numerator", "clicks": "denominator"}
    return Pool(rows.rename(columns=names)[list(names.values())], PLANTED_IN_USERS)


@cache
def _orders(path: Path) -> pd.DataFrame:
    names = {"slot": "cluster", "revenue": "numerator", "orders": "denominator"}
    orders = pd.read_csv(path, dtype={"unit": str}).rename(columns=names)
    return orders.assign(unit=pd.factorize(orders["unit"])[0])


def retail_pool(path: Path, seed: int) -> Pool:
    return Pool(_orders(path))


def retail_halves(path: Path) -> tuple[Pool, Pool]:
    """The orders before the middle of their year, and the rest."""
    orders = _orders(path)
    return Pool(orders[orders["date"] < MID_YEAR]), Pool(orders[orders["date"] >= MID_YEAR])


class Deal(NamedTuple):
    """For each cluster, its place in a random order and its cell; and each unit's lift."""

    place: np.ndarray
    treated_share: float
    buckets: int
    lift: np.ndarray

    @classmethod
    def draw(cls, pool: Pool, seed: int, treated_share: float, buckets: int, effects: bool = True) -> Deal:
        rng, (n_units, n_clusters) = np.random.default_rng(seed), pool.rows[["unit", "cluster"]].max() + 1
        place = rng.permutation(n_clusters)
        return cls(
            place, treated_share, buckets, rng.lognormal(*pool.planted, n_units) if effects else np.ones(n_units)
        )

    def rows(self, rows: pd.DataFrame, lifted: bool = True) -> pd.DataFrame:
        place = self.place[rows["cluster"]]
        treated = place < self.treated_share * len(self.place)
        lift = np.where(treated, self.lift[rows["unit"]], 1) if lifted else 1
        arm = pd.Categorical.from_codes(treated.astype(int), ["control", "treatment"])
        return rows.assign(bucket=place % self.buckets, arm=arm, numerator=rows["numerator"] * lift)

    def case(self, pool: Pool) -> Case:
        sums = pool.rows.groupby("unit")[["numerator", "denominator"]].sum()
        levels = {"ratio": sums["numerator"] / sums["denominator"], "total": sums["numerator"]}
        truth = pd.concat(
            {name: level * (self.lift[sums.index] - 1) for name, level in levels.items()}, names=["metric"]
        )
        settings = _settings(self.treated_share, unit="unit", metrics=METRICS)
        return Case(self.rows(pool.rows), truth.rename("truth").reset_index().assign(truth_variance=0.0), settings)


def dealt(make: Callable[[int], Pool], seed: int, treated_share: float = 0.5, effects: bool = True) -> Case:
    """As a log whose users are the clusters."""
    pool = make(seed)
    case = Deal.draw(pool, seed, treated_share, 1, effects).case(pool)
    return Case(case.rows.drop(columns="bucket"), case.truth, case.settings | {"user": "cluster"})
