"""How near `days_needed` is to the true wait, and how often a trend is false: python -m benchmarks.waits.

Each experiment is asked on day 4. Its threshold is what the interval reaches on some later day, by the variance between
all its users then. The baseline takes the days for independent.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from aurora_spark import Result, estimate_effects
from aurora_spark.settings import DEFAULT_BUCKETS
from benchmarks.jobs import measure_all
from benchmarks.looks import Experiment, ads, real_logs, so_far, users
from benchmarks.tables import markdown

ASKED, DAYS = 4, 28
# The days on which the interval truly reaches the threshold.
TARGETS = (8, 14, 24)
FACTOR = 1.5
START = pd.Timestamp("2026-03-02")
UNITS, USERS = 100, 40_000
SETTINGS: dict[str, Any] = {"unit": "unit", "user": "user", "time": "time", "exposed_at": "exposed"}
SETTINGS["metrics"] = {"ratio": "numerator/denominator"}

Draw = Callable[[np.random.Generator], pd.DataFrame]


def simulated(lifetime: float | None, rng: np.random.Generator) -> pd.DataFrame:
    """Returns visits by users with habits. They are there all along, or else keep arriving and stay for a mean time."""
    arrival, stay = np.zeros(USERS), np.full(USERS, float(DAYS))
    if lifetime is not None:
        arrival = rng.uniform(0, DAYS, USERS)
        stay = np.minimum(rng.exponential(lifetime, USERS), DAYS - arrival)
    user = np.repeat(np.arange(USERS), rng.poisson(0.4 * stay * rng.lognormal(0, 0.8, USERS)))
    time = START + pd.to_timedelta(arrival[user] + stay[user] * rng.random(len(user)), "D")
    impressions = 1 + rng.poisson(4, len(user))
    clicks = rng.binomial(impressions, rng.beta(4, 36, USERS)[user])
    columns = {"unit": rng.integers(UNITS, size=len(user)), "user": user, "time": time}
    return pd.DataFrame(columns | {"numerator": clicks, "denominator": impressions})


def four_weeks(load: Callable[[], pd.DataFrame], rng: np.random.Generator) -> pd.DataFrame:
    """Returns a random four weeks of a real log, moved to the START."""
    log = load()
    days = log["time"].drop_duplicates().sort_values()
    # A shop closes on some days, and a forecast needs traffic.
    is_open = days.shift(1 - ASKED) - days <= pd.Timedelta(days=ASKED)
    first = rng.choice(days[is_open & (days <= days.max() - pd.Timedelta(days=DAYS))].to_numpy())
    log = log[log["time"].between(first, first + pd.Timedelta(days=DAYS - 1))]
    return log.assign(time=log["time"] - first + START)[["unit", "user", "time", "numerator", "denominator"]]


def true_reach(log: pd.DataFrame, day: int) -> float:
    """Returns the half-width that the overall lift's interval has after so many days, given its true variance."""
    sums = log[log["time"] < START + pd.Timedelta(days=day)].groupby("user")[["numerator", "denominator"]].sum()
    residuals = (sums / sums.sum()).diff(axis=1)["denominator"]
    return float(stdtrit(DEFAULT_BUCKETS - 1, 0.975) * np.sqrt(4 * (residuals**2).sum()))


def _row(result: Result, diagnostic: str) -> pd.DataFrame:
    return result.diagnostics[
        (result.diagnostics["diagnostic"] == diagnostic) & result.diagnostics["segment_column"].isna()
    ]


def measure(job: tuple[str, Draw, int]) -> list[dict[str, Any]]:
    """Returns the scores of one A/A test, for each of the TARGETS."""
    name, draw, seed = job
    log = draw(rng := np.random.default_rng(seed))
    assignments = log.groupby("user")["time"].min().rename("exposed").reset_index()
    assignments["arm"] = rng.integers(2, size=len(assignments))
    fit = partial(estimate_effects, log, assignments=assignments, method="aggregate", **SETTINGS)
    whole, found = fit(), []
    trend = _row(whole, "trend").iloc[0]
    trends = {"trend": not trend["ci_lower"] <= 0 <= trend["ci_upper"], "in lead": len(_row(whole, "changing_effect"))}
    for target in TARGETS:
        threshold = min(true_reach(log, target), 0.99)
        asked = fit(until=START + pd.Timedelta(days=ASKED - 1), threshold=threshold)
        lift = _row(asked, "overall_lift").iloc[0]
        independent = ASKED * ((lift["ci_upper"] - lift["ci_lower"]) / 2 / threshold) ** 2 - ASKED
        waits = {"days_needed": _row(asked, "days_needed")["value"].max(), "independent days": np.ceil(independent)}
        scores = {key: 1 / FACTOR <= wait / (target - ASKED) <= FACTOR for key, wait in waits.items()}
        ratio = {"ratio": waits["days_needed"] / (target - ASKED)}
        found.append({"data": name, "seed": seed, "true wait": target - ASKED} | scores | ratio | trends)
    return found


def measure_verdicts(job: tuple[str, Callable[[str, int, int], Experiment], int]) -> list[dict[str, Any]]:
    """Returns the forecast and the true wait until half of the volume is clear, if that is reached after day 4."""
    name, draw, seed = job
    rows = draw("dense", DEFAULT_BUCKETS, seed).rows
    fit = partial(estimate_effects, unit="unit", metrics=SETTINGS["metrics"])
    units = fit(so_far(rows), by="day").effects
    clear = units["unit_size"].where(units["verdict"].isin(["up", "down", "within"]), 0).groupby(units["day"]).sum()
    is_reached = (2 * clear >= units.groupby("day")["unit_size"].sum()).to_numpy()[ASKED - 1 :]
    if is_reached[0] or not is_reached.any():
        return []
    early = rows[rows["day"] < ASKED]
    asked = fit(early.assign(time=START + pd.to_timedelta(early["day"], "D")), time="time")
    wait = _row(asked, "days_needed").query("subject == 'verdicts'")["value"].item()
    ratio = (ASKED + wait) / (ASKED + is_reached.argmax())
    return [{"data": name, "days_needed": 1 / FACTOR <= ratio <= FACTOR, "ratio": ratio}]


def main() -> None:
    """Prints the share of forecasts within the FACTOR with their median ratio, and the share of false trends."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--retail", type=Path, help="the Online Retail orders, with customers in slots")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 40), metavar=("FIRST", "END"))
    parser.add_argument("--csv", type=Path, help="also save each experiment's scores")
    args = parser.parse_args()
    lifetimes = {"returning users": None, "users who stay 2 days": 2.0, "users who stay 20 days": 20.0}
    data: dict[str, Draw] = {name: partial(simulated, days) for name, days in lifetimes.items()}
    data |= {name: partial(four_weeks, load) for name, load in real_logs(args.retail).items()}
    scores = measure_all(measure, [(*one, seed) for one, seed in product(data.items(), range(*args.seeds))], args.csv)
    kinds = {"days_needed": "mean", "ratio": "median", "independent days": "mean"}
    print(markdown(scores.groupby(["data", "true wait"], sort=False).agg(kinds).round(2).reset_index()), end="\n\n")
    print(markdown(scores.groupby("data", sort=False)[["trend", "in lead"]].mean().round(2).reset_index()), end="\n\n")
    jobs = [(draw.__name__, draw, seed) for draw in (ads, users) for seed in range(*args.seeds)]
    verdicts = measure_all(measure_verdicts, jobs, None).groupby("data")
    table = verdicts.agg({"days_needed": "mean", "ratio": "median"}).assign(experiments=verdicts.size())
    print(markdown(table.round(2).reset_index()))


if __name__ == "__main__":
    main()
