"""How often an arm is launched, rightly and wrongly: python -m benchmarks.decisions [--retail FILE].

Whole users of a log are dealt to arms, and known changes are planted in the treated arm's rows. Each experiment is
analysed once at its end, and with `sequential` after each of its 14 parts, when a launch at any look counts.

The baseline launches if a goal is over 1.96 standard errors better, and no goal or guardrail is that much worse.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from aurora_spark import Result, estimate_effects
from aurora_spark.decision.rule import LAUNCH
from aurora_spark.settings import Settings
from benchmarks.jobs import measure_all
from benchmarks.logs import user_pool
from benchmarks.looks import LOOKS, real_logs
from benchmarks.overall import BREACH, SPLITS
from benchmarks.tables import markdown

SUMS = ["numerator", "denominator"]
METRICS = {"mean": "changed/denominator", "total": "numerator", "volume": "denominator"}
THREE_GOALS = {"metrics": METRICS, "goals": dict.fromkeys(METRICS, "up")}
# The breached guardrail forbids a fall of this size. Its goal doubles, so that the guardrail alone can hold it back.
LIMIT = -0.05
GUARDED = {
    "metrics": {"mean": "changed/denominator", "doubled": "doubled/denominator"},
    "goals": {"doubled": "up"},
    "guardrails": {"mean": LIMIT},
}
# The true gain, in standard errors of the log ratio at the last look. One plain test finds it 98% of the time.
GAIN = 4.0
CASES = NO_EFFECT, BREACHED, TRUE_GAIN = "No effect", "Breach", "True gain"
# So many advertisers give the simulated log some thousands of users.
ADVERTISERS = 100


class Job(NamedTuple):
    """One random assignment of a log's users, under one of the CASES."""

    case: str
    data: str
    retail: Path | None
    split: str
    seed: int


def _simulated() -> pd.DataFrame:
    rows = user_pool(0, ADVERTISERS).rows.rename(columns={"cluster": "user"})
    return rows.assign(time=np.random.default_rng(0).random(len(rows)))


def _logs(retail: Path | None) -> dict[str, Callable[[], pd.DataFrame]]:
    return {"simulated": _simulated} | real_logs(retail)


@cache
def _so_far(data: str, retail: Path | None) -> pd.DataFrame:
    """Returns each user's sums at each look since they were first seen."""
    log = _logs(retail)[data]()
    keys = {"user": pd.factorize(log["user"])[0], "look": pd.cut(log["time"], LOOKS, labels=False)}
    by_look = log.assign(**keys).groupby([*keys])[SUMS].sum().unstack(fill_value=0)
    sums = pd.DataFrame({name: by_look[name].cumsum(axis=1).stack() for name in SUMS})
    return sums[sums["denominator"] > 0].reset_index()


def _standard_error(users: pd.DataFrame, share: float) -> float:
    """Returns the error of the log ratio of two arms' means, by the delta method."""
    numerator, denominator = (users[name] / users[name].sum() for name in SUMS)
    return float(np.sqrt(((numerator - denominator) ** 2).sum() / (share * (1 - share))))


def _baseline(result: Result[pd.DataFrame], goals: list[str]) -> pd.Series:
    """Returns whether the baseline launches at each look. Every metric is better when it is higher."""
    lifts = result.diagnostics.query("diagnostic == 'overall_lift' and segment_column.isna()")
    margin = ndtri((1 + Settings.level) / 2) * lifts["std_error"]
    gains, harms = (lifts["value"] > margin) & lifts["metric"].isin(goals), lifts["value"] < -margin
    return gains.groupby(lifts["look"]).any() & ~harms.groupby(lifts["look"]).any()


def measure(job: Job) -> list[dict[str, Any]]:
    """Returns whether one experiment is launched, by our rule and by the baseline, under each way of looking."""
    rows, share = _so_far(job.data, job.retail), SPLITS[job.split]
    rng, is_last = np.random.default_rng([job.seed, CASES.index(job.case)]), rows["look"] == LOOKS - 1
    n_users = rows["user"].max() + 1
    # New ids give each experiment its own buckets.
    arm, user = (one[rows["user"]] for one in (rng.random(n_users) < share, rng.permutation(n_users)))
    lift = {NO_EFFECT: 0, BREACHED: BREACH * LIMIT, TRUE_GAIN: np.expm1(GAIN * _standard_error(rows[is_last], share))}
    planted = {"changed": rows["numerator"] * (1 + lift[job.case] * arm), "doubled": rows["numerator"] * (1 + arm)}
    rows = rows.assign(arm=arm.astype(int), user=user, **planted)
    settings: dict[str, Any] = {"unit": "", "user": "user", "by": "look", "shares": {0: 1 - share, 1: share}}
    settings |= GUARDED if job.case == BREACHED else THREE_GOALS
    found: dict[str, Any] = {"Truth": job.case, "Data": job.data, "Split": job.split}
    for looks, seen, sequential in (("One look", rows[is_last], False), (f"{LOOKS} looks", rows, True)):
        result = estimate_effects(seen, sequential=sequential, **settings)
        found[looks] = (result.scorecard["decision"] == LAUNCH).any()
        found[f"{looks}, baseline"] = _baseline(result, [*settings["goals"]]).any()
    return [found]


def main() -> None:
    """Prints the share of experiments that are launched."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--retail", type=Path, help="the Online Retail orders")
    parser.add_argument("--seeds", type=int, default=200, help="experiments of each kind that must not launch")
    parser.add_argument("--gain-seeds", type=int, default=50, help="experiments of each kind with a true gain")
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    jobs = [
        Job(case, data, args.retail, split, args.first_seed + seed)
        for case, data, split in product(CASES, _logs(args.retail), SPLITS)
        for seed in range(args.gain_seeds if case == TRUE_GAIN else args.seeds)
    ]
    shares = measure_all(measure, jobs, None).groupby(["Truth", "Data", "Split"], sort=False).mean()
    print(markdown(shares.map("{:.1%}".format).reset_index()))


if __name__ == "__main__":
    main()
