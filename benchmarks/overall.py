"""How often rate, mix and guardrails are right: python -m benchmarks.overall [--retail FILE].

Whole users of a real log are dealt to arms, and known changes are planted in the treated arm's rows. The truth is
what those changes would do to the whole log.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aurora_spark import estimate_effects
from aurora_spark.core.block import Array
from aurora_spark.settings import DEFAULT_BUCKETS
from benchmarks.jobs import measure_all
from benchmarks.looks import LOOKS, real_logs
from benchmarks.tables import markdown

# The treated arm's shares of the users.
SPLITS = {"even": 0.5, "90/10": 0.1}
# The mean and standard deviation of the log lifts that are planted in units' levels.
PLANTED_RATE = (0.1, 0.05)
# Where the mix moves, the treated arm keeps this share of the rows of the units whose level is below the median.
KEPT_ROWS = 0.7
# Each guardrail's true lift is past its limit by this factor, which is the hardest breach to see.
LIMITS, BREACH = (-0.05, 0.05), 1.001
# The log of rare events has this many rows, and about RARE_EVENTS of them have one.
RARE_ROWS, RARE_EVENTS = 20_000, 12
KEYS = ["unit", "bucket", "arm"]


class Job(NamedTuple):
    """One random assignment of a log's users. `load` is None for simulated rare events."""

    data: str
    load: Callable[[], pd.DataFrame] | None
    split: str
    seed: int


def _rare_events(rng: np.random.Generator) -> pd.DataFrame:
    rows = {"unit": rng.integers(50, size=RARE_ROWS), "user": np.arange(RARE_ROWS), "time": rng.random(RARE_ROWS)}
    return pd.DataFrame(rows | {"numerator": rng.poisson(RARE_EVENTS / RARE_ROWS, RARE_ROWS), "denominator": 1})


def _assigned(job: Job, rng: np.random.Generator) -> pd.DataFrame:
    log = _rare_events(rng) if job.load is None else job.load()
    user, users = pd.factorize(log["user"])
    arm, bucket = rng.random(len(users)) < SPLITS[job.split], rng.integers(DEFAULT_BUCKETS, size=len(users))
    keys = {"unit": pd.factorize(log["unit"])[0], "bucket": bucket[user], "arm": arm[user].astype(int)}
    return log[["numerator", "denominator"]].assign(**keys, day=pd.cut(log["time"], LOOKS, labels=False))


def _findings(rows: pd.DataFrame, metrics: dict[str, str], **settings: Any) -> pd.DataFrame:
    """Returns the diagnostics. No method changes these, so the quickest is used."""
    return estimate_effects(rows, unit="unit", metrics=metrics, method="aggregate", **settings).diagnostics


def _true_parts(totals: pd.DataFrame, kept: Array, factors: Array) -> dict[str, float]:
    level, volume = (totals["numerator"] / totals["denominator"]).to_numpy(), totals["denominator"].to_numpy()
    control, treated = volume / volume.sum(), volume * kept / (volume @ kept)
    rate = (control + treated) / 2 @ (level * (factors - 1)) / (control @ level)
    return {"lift_from_rate": rate, "lift_from_mix": treated @ (level * factors) / (control @ level) - 1 - rate}


def rate_and_mix(job: Job) -> list[dict[str, Any]]:
    """Returns whether each interval held, where the rate moves, the mix does, or both do."""
    rng = np.random.default_rng(job.seed)
    log, found = _assigned(job, rng), []
    totals = log.groupby("unit")[["numerator", "denominator"]].sum()
    level, is_control = totals["numerator"] / totals["denominator"], log["arm"] == 0
    for moves in ("mix", "rate", "both"):
        kept = np.where((level < level.median()) & (moves != "rate"), KEPT_ROWS, 1.0)
        factors = rng.lognormal(*PLANTED_RATE, len(level)) ** (moves != "mix")
        rows = log.assign(numerator=log["numerator"] * np.where(is_control, 1, factors[log["unit"]]))
        rows = rows[is_control | (rng.random(len(log)) < kept[log["unit"]])]
        figures = _findings(rows, {"mean": "numerator/denominator"}).set_index("diagnostic")
        truth = _true_parts(totals, kept, factors)
        held = {
            heading: figures["ci_lower"][diagnostic] <= truth[part] <= figures["ci_upper"][diagnostic]
            for heading, diagnostic, part in (
                ("Rate", "lift_from_rate", "lift_from_rate"),
                ("Mix", "lift_from_mix", "lift_from_mix"),
                ("Overall lift, taken for the rate", "overall_lift", "lift_from_rate"),
            )
        }
        found.append({"Data": job.data, "Split": job.split, "What moves": moves} | held)
    return found


def guardrails(job: Job) -> list[dict[str, Any]]:
    """Returns whether each breached guardrail passed: on the last day, and on any day with and without `sequential`."""
    log = _assigned(job, np.random.default_rng(job.seed)).groupby([*KEYS, "day"], as_index=False).sum()
    limits = {f"m{place}": limit for place, limit in enumerate(LIMITS)}
    log = log.assign(**{name: log["numerator"] * (1 + BREACH * one * log["arm"]) for name, one in limits.items()})
    nights = pd.concat(log[log["day"] <= look].assign(look=look) for look in range(LOOKS))
    settings: dict[str, Any] = {
        "metrics": {name: f"{name}/denominator" for name in limits},
        "guardrails": limits,
        "by": "look",
    }
    single, sequential = (
        _findings(nights, sequential=kind, **settings).query("diagnostic == 'guardrail'") for kind in (False, True)
    )
    found = []
    for name, limit in limits.items():
        own, last = single[single["metric"] == name], single[single["metric"] == name].iloc[-1]
        passes = {
            "Last night": last["subject"] == "passed",
            "Any night": (own["subject"] == "passed").any(),
            "Any night, sequential": (sequential["subject"][sequential["metric"] == name] == "passed").any(),
            "No significant harm": not (last["ci_lower"] > 0 if limit > 0 else last["ci_upper"] < 0),
        }
        found.append({"Data": job.data, "Split": job.split, "Limit": f"{limit:+.0%}"} | passes)
    return found


def main() -> None:
    """Prints the share of intervals that held, and of breached guardrails that passed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--retail", type=Path, help="the Online Retail orders")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", choices=["rate_and_mix", "guardrails"])
    args = parser.parse_args()
    seeds, logs = range(args.first_seed, args.first_seed + args.seeds), real_logs(args.retail)
    percent = np.vectorize("{:.1%}".format)
    for measure, data in ((rate_and_mix, logs), (guardrails, logs | {"rare events": None})):
        if args.only in (None, measure.__name__):
            jobs = [Job(name, data[name], split, seed) for name, split, seed in product(data, SPLITS, seeds)]
            table = measure_all(measure, jobs, None)
            shares = table.groupby([*table.columns[:3]], sort=False).mean().apply(percent)
            print(markdown(shares.reset_index()), end="\n\n")


if __name__ == "__main__":
    main()
