"""How the forecasts compare with what followed, and how often a trend is false: python -m benchmarks.waits.

Each A/A test is run again after every one of 14 nights. Its threshold is what the interval reaches on some later day,
and its guardrail lies that far out too. What followed is measured on the variance between all the users, and on the
run's own interval. The baseline takes the days for independent.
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
from scipy.special import ndtri

from aurora_spark import estimate_effects
from aurora_spark.lifts.waits import WAIT_FACTOR, WIDTH_DAYS, WIDTH_FACTOR
from benchmarks.jobs import measure_all
from benchmarks.looks import real_logs
from benchmarks.tables import markdown

NIGHTS, DAYS = 14, 42
# The days on which the interval reaches the threshold, of which each experiment takes one.
TARGETS = (8, 14, 20, 28)
# A real log's window starts with this many days on which it has traffic.
OPEN_DAYS = 4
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


def six_weeks(load: Callable[[], pd.DataFrame], rng: np.random.Generator) -> pd.DataFrame:
    """Returns a random six weeks of a real log, moved to the START."""
    log = load()
    days = log["time"].drop_duplicates().sort_values()
    # A shop closes on some days, and a forecast needs traffic.
    is_open = days.shift(1 - OPEN_DAYS) - days <= pd.Timedelta(days=OPEN_DAYS)
    first = rng.choice(days[is_open & (days <= days.max() - pd.Timedelta(days=DAYS))].to_numpy())
    log = log[log["time"].between(first, first + pd.Timedelta(days=DAYS - 1))]
    return log.assign(time=log["time"] - first + START)[["unit", "user", "time", "numerator", "denominator"]]


def true_reach(log: pd.DataFrame, day: int) -> float:
    """Returns the half-width that the overall lift's interval has after so many days, given its true variance."""
    sums = log[log["time"] < START + pd.Timedelta(days=day)].groupby("user")[["numerator", "denominator"]].sum()
    residuals = (sums / sums.sum()).diff(axis=1)["denominator"]
    return float(ndtri(0.975) * np.sqrt(4 * (residuals**2).sum()))


def _is_near(forecast: float, followed: float, factor: float) -> float:
    """Returns 1 or 0, or NaN for a forecast that was withheld. A wait that outlasts the data is right if both do."""
    if np.isnan(forecast):
        return np.nan
    return float(forecast > DAYS - NIGHTS if np.isinf(followed) else followed / factor <= forecast <= followed * factor)


def _wait(is_reached: pd.Series, night: int) -> float:
    """Returns the days from a night until a goal is next reached."""
    later = is_reached[night + 1 <= is_reached.index]
    return float(later.idxmax() - night) if later.any() else np.inf


def _nightly_lifts(log: pd.DataFrame, assignments: pd.DataFrame) -> pd.DataFrame:
    """Returns the overall lift after each day, with a run's own folds and cohorts."""
    fit = partial(estimate_effects, log.assign(unit=0), assignments=assignments, method="aggregate", **SETTINGS)
    rows = {}
    for day in range(1, DAYS + 1):
        found = fit(until=START + pd.Timedelta(days=day - 1)).diagnostics.query("segment_column.isna()")
        rows[day] = found.query("diagnostic == 'overall_lift'").iloc[0]
    return pd.DataFrame(rows).T[["ci_lower", "ci_upper"]].astype(float)


def measure(job: tuple[str, Draw, int, bool]) -> list[dict[str, Any]]:
    """Returns the scores of each night's forecasts. The run's own later intervals take 42 more fits, if wanted."""
    name, draw, seed, follows_runs = job
    log = draw(rng := np.random.default_rng(seed))
    assignments = log.groupby("user")["time"].min().rename("exposed").reset_index()
    assignments["arm"] = rng.integers(2, size=len(assignments))
    reach = pd.Series({day: true_reach(log, day) for day in range(1, DAYS + 1)})
    threshold, found = min(reach[TARGETS[seed % len(TARGETS)]], 0.99), []
    settings: dict[str, Any] = SETTINGS | {
        "method": "aggregate",
        "threshold": threshold,
        "guardrails": {"ratio": threshold},
    }
    later = _nightly_lifts(log, assignments) if follows_runs else None
    for night in range(1, NIGHTS + 1):
        until = START + pd.Timedelta(days=night - 1)
        (answer,) = estimate_effects(log, assignments=assignments, until=until, **settings).summary()["answers"]
        waits = {key: np.inf if days is None else days for key, days in answer["days_needed"].items()}
        row = {"data": name, "trend": answer["direction"] is not None}
        for day in WIDTH_DAYS:
            width = answer["expected_width"].get(str(day), np.nan)
            row[f"width, {day} days"] = _is_near(width, 2 * reach[night + day], WIDTH_FACTOR)
        if (wait := waits.get("overall", np.nan)) and (lift := answer["overall_lift"])["ci_lower"] is not None:
            followed = _wait(reach <= threshold, night)
            independent = np.ceil(night * ((lift["ci_upper"] - lift["ci_lower"]) / 2 / threshold) ** 2 - night)
            row |= {"is open": 1, "wait": _is_near(wait, followed, WAIT_FACTOR)}
            row["independent days"] = _is_near(independent, followed, WAIT_FACTOR)
            if later is not None:
                followed = _wait(later["ci_upper"] - later["ci_lower"] <= 2 * threshold, night)
                row["wait, by the run's interval"] = _is_near(wait, followed, WAIT_FACTOR)
        if later is not None and answer["guardrail"] == "unclear":
            followed = _wait((later["ci_upper"] < threshold) | (later["ci_lower"] > threshold), night)
            wait = waits.get("guardrail", np.nan)
            row |= {"guardrail is open": 1, "guardrail": _is_near(wait, followed, WAIT_FACTOR)}
            row["guardrail settled by then"] = float(followed <= wait) if night + wait <= DAYS else np.nan
        found.append(row)
    return found


def _shares(scores: pd.DataFrame) -> dict[str, str]:
    """Returns the share of each kind of forecast that came true, and how many were given."""
    counts = {name: f"{scores[name].count()}" for name in scores if name.endswith("is open")}
    return counts | {
        name: f"{own.mean():.0%} of {own.count()}" if own.count() else "none given"
        for name, own in scores.drop(columns=["data", *counts]).astype(float).items()
    }


def main() -> None:
    """Prints how many forecasts were given and the share that came true, and the share of false trends."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--retail", type=Path, help="the Online Retail orders, with customers in slots")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 20), metavar=("FIRST", "END"))
    parser.add_argument("--follow-runs", action="store_true", help="also score against the runs' own later intervals")
    parser.add_argument("--csv", type=Path, help="also save each night's scores")
    args = parser.parse_args()
    lifetimes = {"returning users": None, "users who stay 2 days": 2.0, "users who stay 20 days": 20.0}
    data: dict[str, Draw] = {name: partial(simulated, days) for name, days in lifetimes.items()}
    data |= {name: partial(six_weeks, load) for name, load in real_logs(args.retail).items()}
    jobs = [(*one, seed, args.follow_runs) for one, seed in product(data.items(), range(*args.seeds))]
    scores = measure_all(measure, jobs, args.csv)
    groups = [*scores.groupby("data", sort=False), ("all", scores)]
    print(markdown(pd.DataFrame([{"data": name} | _shares(own) for name, own in groups])))


if __name__ == "__main__":
    main()
