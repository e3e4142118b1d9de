"""The coverage, width and steadiness of overall intervals: python -m benchmarks.widths [--retail FILE].

Real or simulated users are dealt whole to arms, and no effect is planted. Each interval is set beside the delta method
over users, and with an earlier period beside CUPED over users.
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
from scipy.special import ndtri

from aurora_spark import estimate_effects
from aurora_spark.core.block import Array
from benchmarks import ramps
from benchmarks.jobs import measure_all
from benchmarks.ramps import EARLIER_DAYS, LATE_SHARE, Log
from benchmarks.tables import markdown

# The treated share of the users who are exposed early, and of the rest.
SPLITS = ramps.SPLITS | {"90/10": (0.1, 0.1)}
# One run holds this many deals, each as an experiment.
DEALS = 10
# The orders' users are exposed so many days into their year, so that they have an earlier period.
EXPOSURE_DAYS = (180, 240)
# Each kind of figure is a diagnostic with a `segment_column`.
FIGURES = {
    ("overall_lift", ""): "lift",
    ("lift_from_rate", ""): "rate",
    ("lift_from_mix", ""): "mix",
    ("overall_lift", "half"): "segments",
    ("trend", ""): "trend",
    ("overall_lift", "days_since_exposure"): "days",
}
# Most days of real data have too few users for any interval, so only the first are scored.
SCORED_DAYS = 3


class Job(NamedTuple):
    """One run. With `renumbered`, the deal is that of seed 0, and only the users' ids follow the seed."""

    data: str
    load: Callable[[np.random.Generator], Log]
    split: str
    seed: int
    renumbered: bool = False


def customers(path: Path, rng: np.random.Generator) -> Log:
    """Returns revenue by product, with the 240 sets of customers for users."""
    events, exposed = ramps.customers(path, rng)
    days = np.where(exposed > exposed.min(), *EXPOSURE_DAYS[::-1])
    return Log(events, pd.Series(exposed.min() + pd.to_timedelta(days, "D"), exposed.index))


def _by_user(events: pd.DataFrame, exposed: pd.Series) -> Array:
    """Returns (2, 3, U) each user's amount, events and 1, in the experiment and before it."""
    lag = events["time"] - events["user"].map(exposed)
    periods = lag >= pd.Timedelta(0), lag < pd.Timedelta(0)
    sums = (events[own].groupby("user")[["amount", "events"]].sum().reindex(exposed.index) for own in periods)
    return np.array([own.fillna(0).assign(users=1).to_numpy().T for own in sums])


def _delta_method(sums: Array, arm: Array, weights: Array, adjusts: bool) -> tuple[float, float]:
    """Returns the log lift of (2, 2, U) numerators and denominators in two periods, and its margin."""
    totals = np.array([(sums * weights * (arm == own)).sum(axis=-1) for own in (0, 1)])
    # Each user's part of the noise in the log level of each period.
    now, before = ((sums[:, 0] / totals[arm, :, 0].T - sums[:, 1] / totals[arm, :, 1].T) * weights).reshape(2, -1)
    lift, earlier_lift = np.diff(np.log(totals[..., 0] / totals[..., 1]), axis=0)[0]
    sizes = np.bincount(arm)[arm]
    slope = (now * before) @ sizes**2 / (before**2 @ sizes**2) if adjusts else 0
    return lift - slope * earlier_lift, ndtri(0.975) * float(np.linalg.norm(now - slope * before))


def _weights(exposed: pd.Series, arm: Array) -> Array:
    """Returns each user's weight within the day's cohort, which is 0 if that has only one arm."""
    treated = pd.Series(arm).groupby(exposed.dt.floor("D").to_numpy()).transform("mean").to_numpy()
    return np.asarray((treated % 1 > 0) / np.where(arm, treated, 1 - treated))


def measure(job: Job) -> list[dict[str, Any]]:
    """Returns a row for each interval of a run's deals."""
    rng = np.random.default_rng(0 if job.renumbered else job.seed)
    events, exposed = job.load(rng)
    is_late = exposed >= exposed.quantile(1 - LATE_SHARE / 2).floor("D")
    arms = (rng.random((DEALS, len(exposed))) < np.where(is_late, *SPLITS[job.split][::-1])).astype(int)
    ids = pd.Series(np.arange(len(exposed)) + job.seed * len(exposed), exposed.index)
    users = pd.DataFrame({"user": ids, "exposed": exposed})
    rows = events[["unit", "user", "time", "amount", "events"]][events["user"].isin(ids.index)]
    run = partial(
        estimate_effects,
        rows.assign(user=rows["user"].map(ids), half=pd.factorize(rows["unit"])[0] % 2),
        assignments=pd.concat(users.assign(deal=deal, arm=arm) for deal, arm in enumerate(arms)),
        by="deal",
        time="time",
        exposed_at="exposed",
        segments="half",
        **ramps.SETTINGS,
        method="aggregate",
    )
    sums, found = _by_user(rows, exposed), []
    for adjusts in (False, True):
        scored = run(before_days=EARLIER_DAYS if adjusts else None).diagnostics.fillna({"segment_column": ""})
        for row in scored.dropna(subset="ci_lower").to_dict("records"):
            figure = FIGURES.get((row["diagnostic"], row["segment_column"]))
            if figure is None or (figure == "days" and int(row["segment_value"]) >= SCORED_DAYS):
                continue
            case = {"data": job.data, "split": job.split, "earlier period": adjusts, "figure": figure}
            own_scores = {
                "covered": row["ci_lower"] <= 0 <= row["ci_upper"],
                "width": row["ci_upper"] - row["ci_lower"],
            }
            found.append({**case, "series": (row["deal"], row["metric"], row["segment_value"]), **own_scores})
            if figure == "lift":
                own, arm = sums[:, [0, 1 if row["metric"] == "ratio" else 2]], arms[row["deal"]]
                lift, margin = _delta_method(own, arm, _weights(exposed, arm), adjusts)
                width = np.log1p(row["ci_upper"]) - np.log1p(row["ci_lower"]) if row["ci_lower"] > -1 else np.inf
                found[-1] |= {"baseline covered": float(abs(lift) <= margin), "over baseline": width / 2 / margin}
    return found


def _coverage(scores: pd.DataFrame) -> pd.DataFrame:
    keys, is_lift = ["data", "split", "earlier period"], scores["figure"] == "lift"
    table = scores.pivot_table("covered", keys, "figure", sort=False)[[*FIGURES.values()]]
    table["baseline"] = scores[is_lift].groupby(keys)["baseline covered"].mean()
    widths = scores[is_lift].groupby(keys)["over baseline"].median().map("{:.2f}".format)
    return table.apply(np.vectorize("{:.1%}".format)).assign(**{"width over baseline": widths}).reset_index()


def _steadiness(scores: pd.DataFrame) -> pd.DataFrame:
    """Returns how far a width lies from its own mean over the numberings: in root mean square, and at most."""
    means = scores.groupby(["data", "earlier period", "figure", "series"])["width"].transform("mean")
    moves = (scores["width"] / means - 1).abs().groupby([scores["data"], scores["figure"]], sort=False)
    texts = moves.apply(lambda own: f"{np.sqrt(np.mean(own**2)):.1%} ({own.max():.0%})")
    return texts.unstack()[[*FIGURES.values()]].reset_index()


def main() -> None:
    """Prints the coverage and the width, and then how far renumbering the users moves a width at an even split."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--retail", type=Path, help="the Online Retail orders, with customers in slots")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 20), metavar=("FIRST", "END"))
    parser.add_argument("--numberings", type=int, default=10)
    parser.add_argument("--csv", type=Path, help="also save each interval's scores")
    args = parser.parse_args()
    data: dict[str, Callable[[np.random.Generator], Log]] = {"simulated": ramps.simulated, "flights": ramps.aircraft}
    if args.retail:
        data["orders"] = partial(customers, args.retail)
    jobs = [Job(*one, *rest) for one in data.items() for rest in product(SPLITS, range(*args.seeds))]
    print(markdown(_coverage(measure_all(measure, jobs, args.csv))), end="\n\n", flush=True)
    if jobs := [Job(*one, "even", seed, True) for one in data.items() for seed in range(args.numberings)]:
        print(markdown(_steadiness(measure_all(measure, jobs, None))))


if __name__ == "__main__":
    main()
