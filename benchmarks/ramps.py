"""Intervals from events and assignments, with and without a ramp: python -m benchmarks.ramps [--retail FILE].

Real users, which are aircraft or sets of customers, are dealt whole to arms. Each deal is analysed with and without
an earlier period, and set beside two baselines: the same rows joined by hand, and those of the users who came after the
split's last change.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aurora_spark import estimate_effects
from aurora_spark.simulate.warehouse import Warehouse
from benchmarks.jobs import measure_all
from benchmarks.shared_noise import PLANTED
from benchmarks.tables import markdown
from examples import flights

METRICS = {"ratio": "amount/events", "total": "amount/count(users)"}
SETTINGS: dict[str, Any] = {"unit": "unit", "user": "user", "metrics": METRICS}
# The treated share of the users who are exposed early, and of the rest.
SPLITS = {"even": (0.5, 0.5), "ramp": (0.15, 0.5)}
# The chance that a flight exposes its aircraft. Busy ones then come first, and most cohorts have a handful of users.
TRIGGER_CHANCE = 0.03
LATE_SHARE = 0.4
# An earlier period this long takes all that a user did before exposure.
EARLIER_DAYS = 365


class Log(NamedTuple):
    """Events with unit, user, time, amount and events, and each user's first exposure."""

    events: pd.DataFrame
    exposed: pd.Series


@cache
def _flights() -> pd.DataFrame:
    rows = flights.load("year", "tailnum")
    time, late = pd.to_datetime(rows[["year", "month", "day"]]), rows["arr_delay"].clip(lower=0)
    unit = rows["carrier"] + rows["flight"].astype(str)
    return pd.DataFrame({"unit": unit, "user": rows["tailnum"], "time": time, "amount": late, "events": 1})


def aircraft(rng: np.random.Generator) -> Log:
    """Returns minutes late by flight number, with aircraft for users."""
    events = _flights()
    return Log(events, events[rng.random(len(events)) < TRIGGER_CHANCE].groupby("user")["time"].min())


@cache
def _orders(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path, dtype={"unit": str}, parse_dates=["date"])
    return rows.rename(columns={"slot": "user", "date": "time", "revenue": "amount", "orders": "events"})


def customers(path: Path, rng: np.random.Generator) -> Log:
    """Returns revenue by product. Its 240 sets of customers are exposed on the first day, or eight months later."""
    events = _orders(path)
    users = events["user"].unique()
    delay = pd.to_timedelta(240 * (rng.random(len(users)) < LATE_SHARE), "D")
    return Log(events, pd.Series(events["time"].min() + delay, pd.Index(users, name="user")))


def simulated(rng: np.random.Generator) -> Log:
    """Returns the cost of clicks in a simulated warehouse, with the exposures of its experiment that does nothing."""
    tables = {name: rows.to_pandas() for name, rows in Warehouse(seed=int(rng.integers(2**31))).tables().items()}
    events = tables["events"].query("event_type == 'click'").assign(events=1)
    exposed = tables["assignments"].query("experiment == 'placebo_1'").set_index("user_id")["exposed_at"]
    names = {"advertiser_id": "unit", "user_id": "user", "ts": "time", "cost": "amount"}
    return Log(events.rename(columns=names), exposed.rename_axis("user"))


def _scores(result: Any, lifts: pd.Series, overall: float) -> list[dict[str, Any]]:
    rows, found = [], result.diagnostics
    for metric, own in result.effects.groupby("metric"):
        whole = found[(found["diagnostic"] == "overall_lift") & (found["metric"] == metric)].iloc[0]
        holds, error = whole["ci_lower"] <= overall <= whole["ci_upper"], abs(whole["value"] - overall)
        rows.append({"metric": metric, "overall holds": holds, "overall error": error})
        if len(own := own.dropna(subset="lift_lower")):
            truth = own["unit"].map(lifts)
            wrong = ((own["verdict"] == "up") & (truth <= 0)) | ((own["verdict"] == "down") & (truth >= 0))
            rows[-1] |= {
                "units hold": truth.between(own["lift_lower"], own["lift_upper"]).mean(),
                "units' error": ((own["lift"] - truth) ** 2).mean() ** 0.5,
                "wrong calls": wrong.sum(),
                "any wrong": wrong.any(),
            }
    return rows


def measure(method: str, job: tuple[str, Callable[[np.random.Generator], Log], str, bool, int]) -> list[dict[str, Any]]:
    """Returns the scores of one deal."""
    name, load, split, has_effects, seed = job
    rng = np.random.default_rng(seed)
    events, exposed = load(rng)
    is_late = exposed >= exposed.quantile(1 - LATE_SHARE / 2).floor("D")
    arm = (rng.random(len(exposed)) < np.where(is_late, *SPLITS[split][::-1])).astype(int)
    assignments = pd.DataFrame({"arm": arm, "exposed": exposed, "is_late": is_late}).reset_index()

    units = events["unit"].unique()
    lifts = pd.Series((rng.lognormal(*PLANTED, len(units)) - 1) * has_effects, units)
    events = events[["unit", "user", "time", "amount", "events"]]
    rows = events.merge(assignments, how="left")
    counts, gain = rows["time"] >= rows["exposed"], rows["amount"] * rows["unit"].map(lifts)
    overall = gain[counts].sum() / rows["amount"][counts].sum()
    rows["amount"] += gain * (counts & (rows["arm"] == 1))

    settings: dict[str, Any] = SETTINGS | {"method": method}
    staged = partial(estimate_effects, rows[events.columns], time="time", exposed_at="exposed", **settings)
    runs = {
        "cohorts": staged(assignments=assignments),
        "earlier days": staged(assignments=assignments, before_days=EARLIER_DAYS),
        "by hand": estimate_effects(rows[counts], **settings),
    }
    if split == "ramp":
        runs["late users"] = staged(assignments=assignments[assignments["is_late"]])
    case = {"data": name, "split": split, "effects": "planted" if has_effects else "none", "seed": seed}
    return [case | {"analysis": key} | row for key, run in runs.items() for row in _scores(run, lifts, overall)]


def main() -> None:
    """Prints the means over seeds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--retail", type=Path, help="the Online Retail orders, with customers in slots")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 20), metavar=("FIRST", "END"))
    parser.add_argument("--overall", action="store_true", help="score only the overall lift of real A/A tests")
    parser.add_argument("--csv", type=Path, help="also save each deal's scores")
    args = parser.parse_args()
    data: dict[str, Callable[[np.random.Generator], Log]] = {"simulated": simulated, "flights": aircraft}
    if args.retail:
        data["orders"] = partial(customers, args.retail)
    if args.overall:
        del data["simulated"]
    effects, method = ((False,), "aggregate") if args.overall else ((False, True), "auto")
    jobs = [(*one, *rest) for one in data.items() for rest in product(SPLITS, effects, range(*args.seeds))]
    scores = measure_all(partial(measure, method), jobs, args.csv).drop(columns="seed")
    print(markdown(scores.groupby(["data", "split", "effects", "metric", "analysis"]).mean().round(3).reset_index()))


if __name__ == "__main__":
    main()
