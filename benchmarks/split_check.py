"""Counts the warnings about the split, in sound logs of users and in logs that have lost some.

python -m benchmarks.split_check [--seeds N] [--first-seed N] [--retail FILE]
"""

from __future__ import annotations

from argparse import ArgumentParser
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from aurora_spark import estimate_effects
from benchmarks import logs

USERS, UNITS = 80_000, 300
# The log standard deviation of a user's visits beyond the first. The top 1% of users make a quarter of those.
ACTIVITY_SD = 1.7
METRICS = {"ctr": "clicks/impressions", "views": "impressions"}


def visits(seed: int, lost: float = 0.0, traffic: float = 1.0) -> pd.DataFrame:
    """Returns a log that lacks the share `lost` of treated users. The rest return `traffic` times as often."""
    rng = np.random.default_rng(seed)
    treated, ids = rng.random(USERS) < 0.5, rng.choice(10**9, USERS, replace=False)
    n_visits = 1 + rng.poisson(rng.lognormal(-1, ACTIVITY_SD, USERS) * np.where(treated, traffic, 1))
    user = np.repeat(np.arange(USERS), n_visits * ~(treated & (rng.random(USERS) < lost)))
    size, shown = rng.lognormal(0, 1, UNITS), 1 + rng.poisson(4, len(user))
    keys = {"advertiser_id": rng.choice(UNITS, len(user), p=size / size.sum()), "user_id": ids[user]}
    return pd.DataFrame(keys | {"arm": treated[user], "impressions": shown, "clicks": rng.binomial(shown, 0.05)})


def orders(path: Path, seed: int) -> pd.DataFrame:
    """Returns real orders as a sound log, with whole slots of customers dealt to arms."""
    rows = logs.retail_pool(path, seed).rows
    arm = np.random.default_rng(seed).random(rows["cluster"].max() + 1) < 0.5
    names = {"unit": "advertiser_id", "cluster": "user_id", "numerator": "clicks", "denominator": "impressions"}
    return rows.assign(arm=arm[rows["cluster"]]).rename(columns=names)


def warns(rows: pd.DataFrame, exposure: str | None = None) -> bool:
    """Says whether a check of the split or of the design warns. With an `exposure`, that count is checked too."""
    found = estimate_effects(rows, user="user_id", metrics=METRICS, method="aggregate", exposure=exposure).diagnostics
    return bool(found["warning"][found["diagnostic"].isin(["sample_ratio", "design"])].any())


def main() -> None:
    """Prints a Markdown table."""
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=21_000)
    parser.add_argument("--retail", type=Path)
    args = parser.parse_args()
    cases: dict[str, Callable[[int], pd.DataFrame]] = {
        "Sound": visits,
        "Sound, and treated users return twice as often": partial(visits, traffic=2),
        "7% of treated users lost": partial(visits, lost=0.07),
        "3% of treated users lost": partial(visits, lost=0.03),
    }
    if args.retail:
        cases["Sound, on real orders"] = partial(orders, args.retail)
    print("| Experiments | Warned | With `--exposure impressions` too |\n| --- | --- | --- |")
    for name, make in cases.items():
        drawn = map(make, range(args.first_seed, args.first_seed + args.seeds))
        by_users, by_both = np.sum([(warns(rows), warns(rows, "impressions")) for rows in drawn], axis=0)
        print(f"| {name} | {by_users} of {args.seeds} | {by_both} |", flush=True)


if __name__ == "__main__":
    main()
