"""What comes of acting on any night's result: python -m benchmarks.looks [--retail FILE].

Each experiment is analysed after every one of 14 days, with and without `sequential`. A unit's first call counts.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aurora_spark import estimate_effects
from aurora_spark.core.block import Array
from aurora_spark.settings import DEFAULT_BUCKETS, Settings
from aurora_spark.simulate.ads import AdTraffic
from aurora_spark.simulate.users import UserTraffic
from benchmarks.jobs import measure_all
from benchmarks.shared_noise import PLANTED
from benchmarks.tables import markdown
from examples import flights

LOOKS = 14
UNITS = 2000
# In real data with sparse effects, this share of the units has one, and it is this many times as large.
SPARSE_SHARE, SPARSE_FACTOR = 0.1, 3


class Experiment(NamedTuple):
    """Rows with unit, bucket, arm, day, numerator and denominator, and each unit's true lift."""

    rows: pd.DataFrame
    lifts: Array


def ads(effects: str, buckets: int, seed: int) -> Experiment:
    """Returns the CTR of advertisers who share no noise, and whose days are independent."""
    traffic, rng = AdTraffic(UNITS, buckets, effects), np.random.default_rng(seed)
    advertisers = traffic._advertisers(rng, UNITS)
    daily = advertisers._replace(traffic=advertisers.traffic / LOOKS)
    impressions, clicks, _ = np.stack([traffic._draw(rng, daily)[0] for _ in range(LOOKS)], axis=-1)
    keys = dict(zip(("unit", "bucket", "arm", "day"), np.indices(clicks.shape).reshape(4, -1), strict=True))
    rows = pd.DataFrame(keys | {"numerator": clicks.ravel(), "denominator": impressions.ravel()})
    return Experiment(rows, advertisers.rates[:, 1] / advertisers.rates[:, 0] - 1)


def users(effects: str, buckets: int, seed: int) -> Experiment:
    """Returns the CTR of advertisers whose users come back day after day, each with the same habits."""
    traffic, rng = UserTraffic(UNITS, buckets, effects, seed=seed), np.random.default_rng(seed)
    visits, advertisers = traffic._visit(rng, traffic._advertisers(rng, UNITS))
    keys = {"unit": visits.unit, "bucket": visits.cell // 2, "arm": visits.cell % 2}
    sums = {"numerator": visits.sums.clicks, "denominator": visits.sums.impressions}
    rows = pd.DataFrame(keys | {"day": rng.integers(LOOKS, size=len(visits.unit))} | sums)
    return Experiment(rows, advertisers.rates[:, 1] / advertisers.rates[:, 0] - 1)


@cache
def _flights() -> pd.DataFrame:
    rows = flights.load("year", "tailnum")
    keys = {"unit": rows["carrier"] + rows["flight"].astype(str), "user": rows["tailnum"]}
    times = {"time": pd.to_datetime(rows[["year", "month", "day"]])}
    return pd.DataFrame(keys | times | {"numerator": rows["arr_delay"].clip(lower=0), "denominator": 1})


@cache
def _orders(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path, dtype={"unit": str}, parse_dates=["date"])
    return rows.rename(columns={"slot": "user", "date": "time", "revenue": "numerator", "orders": "denominator"})


def real_logs(retail: Path | None) -> dict[str, Callable[[], pd.DataFrame]]:
    """Returns what loads each real log, which has unit, user, time, numerator and denominator."""
    return {"flights": _flights} | ({} if retail is None else {"orders": partial(_orders, retail)})


def dealt(load: Callable[[], pd.DataFrame], effects: str, buckets: int, seed: int) -> Experiment:
    """Returns a real log's year in 14 parts, with whole users dealt to arms, and with planted lifts."""
    log, rng = load(), np.random.default_rng(seed)
    (unit, units), (user, ids) = pd.factorize(log["unit"]), pd.factorize(log["user"])
    cell, logs = rng.integers(2 * buckets, size=len(ids))[user], rng.normal(*PLANTED, len(units))
    factors: dict[str, Any] = {"dense": 1, "sparse": SPARSE_FACTOR * (rng.random(len(units)) < SPARSE_SHARE), "none": 0}
    lifts = np.expm1(logs * factors[effects])
    keys = {"unit": unit, "bucket": cell // 2, "arm": cell % 2, "day": pd.cut(log["time"], LOOKS, labels=False)}
    sums = {"numerator": log["numerator"] * (1 + lifts[unit] * (cell % 2)), "denominator": log["denominator"]}
    return Experiment(pd.DataFrame(keys | sums), lifts)


def so_far(rows: pd.DataFrame) -> pd.DataFrame:
    """Returns the sums up to each day, as groups that are fitted apart."""
    daily = rows.groupby(["unit", "bucket", "arm", "day"])[["numerator", "denominator"]].sum().unstack(fill_value=0)
    sums = pd.DataFrame({name: daily[name].cumsum(axis=1).stack() for name in ("numerator", "denominator")})
    return sums[sums["denominator"] > 0].reset_index()


def _calls(calls: pd.DataFrame, lifts: Array) -> tuple[int, int]:
    """Returns how many of these calls are right, and how many are wrong."""
    right = np.where(calls["verdict"] == "up", 1, -1) * lifts[calls["unit"]] > Settings.threshold
    return int(right.sum()), int((~right).sum())


def measure(job: tuple[str, Callable[[str, int, int], Experiment], str, int, int]) -> list[dict[str, Any]]:
    """Returns one experiment's scores under each way of looking."""
    name, draw, effects, buckets, seed = job
    rows, lifts = draw(effects, buckets, seed)
    fit = partial(estimate_effects, so_far(rows), unit="unit", by="day", metrics={"ratio": "numerator/denominator"})
    single, found = fit(), []
    for way, result, first_day in (
        ("last night", single, LOOKS - 1),
        ("any night", single, 0),
        ("sequential", fit(sequential=True), 0),
    ):
        calls = result.effects.query("verdict in ('up', 'down') and day >= @first_day")
        right, wrong = _calls(calls.sort_values("day").drop_duplicates("unit"), lifts)
        overall = result.diagnostics.query("diagnostic == 'overall_lift' and segment_column.isna()")
        overall = overall[overall["day"] >= first_day]
        scores = {"right": right, "wrong": wrong, "any call": right + wrong > 0}
        scores["any lift"] = bool(((overall["ci_lower"] > 0) | (overall["ci_upper"] < 0)).any())
        found.append({"data": name, "effects": effects, "seed": seed, "looks": way} | scores)
    return found


def _with_effects(scores: pd.DataFrame) -> pd.DataFrame:
    sums = scores.groupby(["data", "effects", "looks"], sort=False)[["right", "wrong"]].mean()
    wrong = (sums["wrong"] / sums.sum(axis=1)).map(" ({:.1%})".format)
    table = (sums["right"].map("{:,.0f}".format) + wrong).unstack()[["last night", "any night", "sequential"]]
    right = sums["right"].unstack()
    return table.assign(kept=(right["sequential"] / right["last night"]).map("{:.0%}".format)).reset_index()


def main() -> None:
    """Prints the right calls with the share of wrong ones, and how often A/A tests ever show anything."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--retail", type=Path, help="the Online Retail orders, with customers in slots")
    parser.add_argument("--only", choices=("ads", "users", "flights", "orders"), help="one kind of data")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=20, help="experiments with effects, of each kind")
    parser.add_argument("--aa-seeds", type=int, default=50, help="A/A tests of each kind of data")
    parser.add_argument("--buckets", type=int, default=DEFAULT_BUCKETS)
    parser.add_argument("--csv", type=Path, help="also save each experiment's scores")
    args = parser.parse_args()
    if args.only == "orders" and args.retail is None:
        parser.error("the orders need --retail")
    data: dict[str, Callable[[str, int, int], Experiment]] = {"ads": ads, "users": users}
    data |= {name: partial(dealt, load) for name, load in real_logs(args.retail).items()}
    counts = {"sparse": args.seeds, "dense": args.seeds, "none": args.aa_seeds}
    jobs = [
        (*one, effects, args.buckets, args.first_seed + seed)
        for one in data.items()
        if args.only in (None, one[0])
        for effects, n_seeds in counts.items()
        for seed in range(n_seeds)
    ]
    scores = measure_all(measure, jobs, args.csv)
    if args.seeds:
        print(markdown(_with_effects(scores.query("effects != 'none'"))), end="\n\n")
    if args.aa_seeds:
        shares = (
            scores.query("effects == 'none'").groupby(["data", "looks"], sort=False)[["any lift", "any call"]].mean()
        )
        print(markdown(shares.map("{:.0%}".format).reset_index()))


if __name__ == "__main__":
    main()
