"""Caps, windows, converters and dimensions on real noise: python -m benchmarks.user_metrics [PART ...] [--retail FILE].

Real or simulated users are dealt whole to arms. The truth is what all of them would have given in each arm.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aurora_spark import estimate_effects
from aurora_spark.core.block import Array
from aurora_spark.simulate.warehouse import ORDER_VALUE
from benchmarks import ramps
from benchmarks.jobs import measure_all
from benchmarks.ramps import LATE_SHARE, Log
from benchmarks.shared_noise import PLANTED
from benchmarks.tables import markdown
from benchmarks.widths import DEALS, SPLITS

Load = Callable[[np.random.Generator], Log]
Scores = list[dict[str, Any]]
DAY = pd.Timedelta(days=1)
KEYS: dict[str, Any] = {"user": "user", "time": "time", "exposed_at": "exposed"}
METRICS = {
    "capped": "amount/count(users)",
    "capped ratio": "amount/events",
    "window": "amount/count(users)",
    "converters": "count_users_if(common)/count(users)",
    "rare converters": "count_users_if(rare)/count(users)",
    # The baseline for converters, which counts the same events and adds up.
    "plain count": "count_if(common)/count(users)",
}
CAP = "p99"
N_VALUES = 20
# The lift of the heavy-tailed spend in the study of a cap, and the share of the buyers who count as large there.
LIFT, LARGE_SHARE = 0.1, 0.01


class Job(NamedTuple):
    """One run."""

    data: str
    load: Load
    split: str
    seed: int
    has_effects: bool = False


def _dealt(rng: np.random.Generator, exposed: pd.Series, split: str, n_deals: int = 1) -> pd.DataFrame:
    is_late = exposed >= exposed.quantile(1 - LATE_SHARE / 2).floor("D")
    arms = (rng.random((n_deals, len(exposed))) < np.where(is_late, *SPLITS[split][::-1])).astype(int)
    users = pd.DataFrame({"user": exposed.index, "exposed": exposed.to_numpy()})
    return pd.concat([users.assign(deal=deal, arm=arm) for deal, arm in enumerate(arms)], ignore_index=True)


def _after_exposure(log: Log) -> pd.DataFrame:
    rows = log.events[["unit", "user", "time", "amount", "events"]]
    rows = rows.assign(lag=rows["time"] - rows["user"].map(log.exposed))
    return rows[rows["lag"] >= pd.Timedelta(0)].reset_index(drop=True)


def _whole(diagnostics: pd.DataFrame, diagnostic: str = "overall_lift") -> pd.DataFrame:
    return diagnostics[(diagnostics["diagnostic"] == diagnostic) & diagnostics["segment_column"].isna()]


def _true_levels(rows: pd.DataFrame, metric: str, limit: float, in_window: pd.Series) -> tuple[pd.Series, float]:
    """Returns a metric's levels by unit and overall, up to a constant. A flag is the chance that an event has it."""
    if metric == "plain count":
        return rows.groupby("unit")["common"].sum(), rows["common"].sum()
    if metric.endswith("converters"):
        missed = 1 - rows["rare" if metric.startswith("rare") else "common"]
        by_unit = (1 - missed.groupby([rows["unit"], rows["user"]]).prod()).groupby("unit").sum()
        return by_unit, (1 - missed.groupby(rows["user"]).prod()).sum()
    scale = in_window if metric == "window" else (limit / rows.groupby("user")["amount"].transform("sum")).clip(upper=1)
    sums = rows[["amount", "events"]].mul(scale, axis=0).groupby(rows["unit"]).sum()
    if metric == "capped ratio":
        return sums["amount"] / sums["events"], sums["amount"].sum() / sums["events"].sum()
    return sums["amount"], sums["amount"].sum()


def coverage(job: Job) -> Scores:
    """Returns whether each kind of metric's intervals hold in one deal."""
    rng = np.random.default_rng(job.seed)
    log = job.load(rng)
    rows, users = _after_exposure(log), _dealt(rng, log.exposed, job.split).drop(columns="deal")
    units = rows["unit"].unique()
    factors = rows["unit"].map(pd.Series(rng.lognormal(*PLANTED, len(units)) ** job.has_effects, units))
    # About half of the users have a rare event. Treatment keeps each flag by a chance that differs between units.
    rare_above = rows.groupby("user")["amount"].max().median()
    control = rows.assign(
        common=1.0 * (rows["amount"] > rows["amount"].median()), rare=1.0 * (rows["amount"] > rare_above)
    )
    kept = (factors * 0.8**job.has_effects).clip(upper=1)
    treated = control.assign(
        amount=rows["amount"] * factors, common=control["common"] * kept, rare=control["rare"] * kept
    )
    seen = treated.where(rows["user"].isin(users["user"][users["arm"] == 1]), control)
    seen = seen.assign(**{flag: rng.random(len(seen)) < seen[flag] for flag in ("common", "rare")})
    end = rows["time"].max().floor("D") + DAY
    days = (end - log.exposed.min()).days // 4
    rules: dict[str, Any] = {"caps": dict.fromkeys(("capped", "capped ratio"), CAP), "windows": {"window": days}}
    result = estimate_effects(
        seen.drop(columns="lag"), assignments=users, unit="unit", metrics=METRICS, **rules, **KEYS
    )

    # Users of a day's cohort that has just one arm are left out.
    counts = users.groupby(users["exposed"].dt.floor("D"))["arm"].transform("nunique") == 2
    is_counted, found = rows["user"].isin(users["user"][counts]), []
    in_window = (rows["lag"] < days * DAY) & (rows["time"] - rows["lag"] + days * DAY <= end)
    limit = _whole(result.diagnostics, "cap").query("subject == 'limit'")["value"].iloc[0]
    for whole in _whole(result.diagnostics).to_dict("records"):
        levels = (
            _true_levels(own[is_counted], whole["metric"], limit, in_window[is_counted]) for own in (control, treated)
        )
        (control_units, control_level), (treated_units, treated_level) = levels
        own = result.effects[result.effects["metric"] == whole["metric"]].dropna(subset="lift_lower")
        truth = own["unit"].map(treated_units / control_units - 1)
        truth = truth.where(np.isfinite(truth)) if job.has_effects else truth.fillna(0) * 0
        holds = truth.between(own["lift_lower"] - 1e-9, own["lift_upper"] + 1e-9)[truth.notna()]
        case = {"metric": whole["metric"], "data": job.data, "split": job.split, "effects": job.has_effects}
        lift = treated_level / control_level - 1
        is_held = whole["ci_lower"] - 1e-9 <= lift <= whole["ci_upper"] + 1e-9
        found.append(
            case
            | {"overall": float(is_held) if whole["ci_lower"] == whole["ci_lower"] else np.nan, "units": holds.mean()}
        )
    return found


def _uneven_values(rng: np.random.Generator, n: int) -> Array:
    shares = 1 / np.arange(1, N_VALUES + 1)
    return rng.choice(N_VALUES, n, p=shares / shares.sum())


def dimensions(job: Job) -> Scores:
    """Returns what several A/A deals say of three dimensions: a user's, one that follows units, and the date."""
    rng = np.random.default_rng(job.seed)
    log = job.load(rng)
    rows, users = _after_exposure(log), _dealt(rng, log.exposed, job.split, DEALS)
    codes, units = pd.factorize(rows["unit"])
    rows = rows.assign(kind=_uneven_values(rng, len(units))[codes], date=rows["time"].dt.dayofyear % N_VALUES)
    users["country"] = np.tile(_uneven_values(rng, len(log.exposed)), DEALS)
    found = []
    for metric, formula in ramps.METRICS.items():
        given: dict[str, Any] = {"metrics": {metric: formula}, "dimensions": ["country", "kind", "date"], "by": "deal"}
        said = estimate_effects(rows.drop(columns="lag"), assignments=users, unit="", **given, **KEYS).diagnostics
        for _, own in said.groupby("deal"):
            lifts = own[(own["diagnostic"] == "overall_lift") & own["segment_column"].isin(given["dimensions"])]
            misses = ((lifts["ci_lower"] > 0) | (lifts["ci_upper"] < 0))[lifts["ci_lower"].notna()]
            scores = {
                "name a value": (own["diagnostic"] == "differing_value").any(),
                "any interval misses": misses.any(),
            }
            found.append(
                {"data": job.data, "split": job.split, "metric": metric, "intervals hold": 1 - misses.mean()} | scores
            )
    return found


def looks(job: Job) -> Scores:
    """Returns whether each of several A/A deals claims a change, or names a value, at any of 14 sequential looks."""
    rng = np.random.default_rng(job.seed)
    log = job.load(rng)
    rows, users = _after_exposure(log), _dealt(rng, log.exposed, job.split, DEALS)
    rows = rows.assign(rare=rows["amount"] > rows.groupby("user")["amount"].max().median())
    users["country"] = np.tile(_uneven_values(rng, len(log.exposed)), DEALS)
    first, last = log.exposed.min().floor("D"), rows["time"].max().floor("D")
    given: dict[str, Any] = {"metrics": {name: METRICS[name] for name in ("capped", "window", "rare converters")}}
    given |= {"caps": {"capped": CAP}, "windows": {"window": (last - first).days // 4}, "dimensions": "country"}
    run = partial(estimate_effects, rows.drop(columns="lag"), assignments=users, unit="", by="deal", **given, **KEYS)
    said = pd.concat(run(until=day.date(), sequential=True).diagnostics for day in pd.date_range(first, last, 15)[1:])
    lifts = _whole(said)
    misses = (
        ((lifts["ci_lower"] > 0) | (lifts["ci_upper"] < 0)).groupby([lifts["deal"], lifts["metric"]]).any().unstack()
    )
    misses["name a value"] = (said["diagnostic"] == "differing_value").groupby(said["deal"]).any()
    return [{"data": job.data, "split": job.split} | row for row in misses.to_dict("records")]


def simulated_orders(rng: np.random.Generator) -> Log:
    """Returns the simulated warehouse's clicks, each as an order with a heavy-tailed value."""
    events, exposed = ramps.simulated(rng)
    return Log(events.assign(amount=rng.lognormal(*ORDER_VALUE, len(events))), exposed)


def daily_orders(path: Path, rng: np.random.Generator) -> Log:
    """Returns the real orders, with each day of each set of customers for a user. That is mostly one order."""
    events = ramps.customers(path, rng).events
    events = events.assign(user=events.groupby(["user", "time"]).ngroup())
    return Log(events, pd.Series(events["time"].min(), np.arange(events["user"].max() + 1)))


def cap(job: Job) -> Scores:
    """Returns the width and the error of the lift of spend, with and without a cap, under two kinds of effect."""
    rng = np.random.default_rng(job.seed)
    log = job.load(rng)
    rows, users = _after_exposure(log), _dealt(rng, log.exposed, job.split).drop(columns="deal")
    totals = rows.groupby("user")["amount"].sum()
    is_large = rows["user"].map(totals >= totals.quantile(1 - LARGE_SHARE))
    is_treated, found = rows["user"].isin(users["user"][users["arm"] == 1]), []
    lifts = {
        "on all": LIFT + 0 * is_large,
        "on the largest 1%": LIFT * is_large / np.average(is_large, weights=rows["amount"]),
    }
    for effect, lift in lifts.items():
        seen = rows.drop(columns="lag").assign(amount=rows["amount"] * (1 + lift * is_treated))
        given: dict[str, Any] = {
            "metrics": dict.fromkeys(("none", "p99.9"), METRICS["capped"]),
            "caps": {"p99.9": "p99.9"},
        }
        said = estimate_effects(seen, assignments=users, unit="", **given, **KEYS).diagnostics
        for one in _whole(said).to_dict("records"):
            scores = {"width": one["ci_upper"] - one["ci_lower"], "error": one["value"] - LIFT}
            scores["holds"] = float(one["ci_lower"] <= LIFT <= one["ci_upper"])
            found.append({"data": job.data, "effect": effect, "cap": one["metric"], "seed": job.seed} | scores)
    return found


def _percentages(scores: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    return scores.groupby(keys).mean().map("{:.1%}".format).reset_index()


def _cap_table(scores: pd.DataFrame) -> pd.DataFrame:
    """Returns the cap's gain and cost. Its bias is the mean gap from the uncapped lift of the same deal."""
    uncapped = scores[scores["cap"] == "none"].set_index(["data", "effect", "seed"])["error"]
    scores["bias"] = scores["error"] - uncapped.loc[pd.MultiIndex.from_frame(scores[uncapped.index.names])].to_numpy()
    table = scores.groupby(["data", "effect", "cap"]).agg(
        width=("width", "median"),
        bias=("bias", "mean"),
        error=("error", lambda errors: np.sqrt(np.mean(errors**2))),
        holds=("holds", "mean"),
    )
    return table.map("{:.1%}".format).reset_index()


def main() -> None:
    """Prints a table for each part."""
    parts = "coverage", "dimensions", "looks", "cap"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--retail", type=Path, help="the Online Retail orders, with customers in slots")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 100), metavar=("FIRST", "END"))
    parser.add_argument("--csv", type=Path, help="also save the last part's scores")
    args = parser.parse_args()
    data: dict[str, Load] = {"simulated": ramps.simulated, "flights": ramps.aircraft}
    spend: dict[str, Load] = {"simulated": simulated_orders}
    if args.retail:
        data["orders"] = spend["orders"] = partial(ramps.customers, args.retail)
        spend["orders by day"] = partial(daily_orders, args.retail)
    seeds = range(*args.seeds)
    # These parts make several deals in each run.
    few_seeds = seeds[: max(2 * len(seeds) // DEALS, 1)]
    for part in args.parts or parts:
        if part == "coverage":
            kinds = ("even", False), ("even", True), ("ramp", True)
            jobs = [Job(*one, split, seed, has) for one in data.items() for split, has in kinds for seed in seeds]
            scores = measure_all(coverage, jobs, args.csv)
            table = _percentages(scores, ["metric", "data", "split", "effects"])
        elif part == "dimensions":
            jobs = [Job(*one, *case) for one in data.items() for case in product(SPLITS, few_seeds)]
            table = _percentages(measure_all(dimensions, jobs, args.csv), ["data", "split", "metric"])
        elif part == "looks":
            jobs = [Job(*one, "even", seed) for one in data.items() for seed in few_seeds]
            table = _percentages(measure_all(looks, jobs, args.csv), ["data", "split"])
        else:
            jobs = [Job(*one, "even", seed) for one in spend.items() for seed in seeds]
            table = _cap_table(measure_all(cap, jobs, args.csv))
        print(markdown(table), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
