"""Accuracy on logs, owned buckets, totals and earlier periods: python -m benchmarks.inputs [PART ...]."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from aurora_spark import estimate_effects
from benchmarks import logs
from benchmarks.accuracy import covered, scored
from benchmarks.datasets import Case
from benchmarks.shared_noise import PLANTED
from benchmarks.tables import markdown

Row = dict[str, Any]
Job = Callable[[int], list[Row]]
SPLITS = {"even": 0.5, "90/10": 0.1}
BUCKET_COUNTS = (4, 6, 10, 16, 20, 32)
FIFTHS = [f"fifth {i}" for i in range(5)]


def measure(case: Case, variant: str, **changes: Any) -> Iterator[Row]:
    """The default method's error and intervals, for each metric."""
    result = estimate_effects(case.rows, **case.settings | changes)
    overlaps = result.diagnostics.query("subject == 'overlap'")["metric"].tolist()
    for metric, rows in scored(case, result.effects).groupby("metric"):
        hit, fifth = covered(rows, 0.95), pd.qcut(rows["unit_size"].rank(method="first"), 5, labels=FIFTHS)
        # A few large products hold most of a total's squared error, so each unit's is also taken relative to its size.
        size = rows["unit_size"] if metric in ("total", "spend") else 1
        yield {
            "metric": metric,
            "variant": variant,
            "error": rows["error"].mean(),
            "weighted error": (rows["error"] / size).replace(np.inf, np.nan).mean(),
            "raw error": ((rows["raw_estimate"] - rows["truth"]) ** 2).mean(),
            "zero error": (rows["truth"] ** 2).mean(),
            "covered": hit.mean(),
            "called": ((rows["ci_lower"] > 0) | (rows["ci_upper"] < 0)).mean(),
            "overlap": float(metric in overlaps),
            **hit.groupby(fifth, observed=True).mean(),
        }


def bucket_counts(make: Callable[[int], Case], seed: int) -> list[Row]:
    case = make(seed)
    return [row for count in BUCKET_COUNTS for row in measure(case, f"K={count}", buckets=count)]


def owned(make: Callable[[int], Case], control_labels: int, seed: int) -> list[Row]:
    """The same events in ten paired buckets, and under labels of which the treated arm owns ten."""
    case, rng = make(seed), np.random.default_rng([seed, 1])
    users = case.rows[case.settings["user"]]
    place, is_treated = rng.permutation(users.max() + 1)[users], case.rows["arm"] == "treatment"
    rank = pd.Series(place, users.index).groupby(is_treated).rank(method="dense").astype(int)
    labels = np.where(is_treated, control_labels + rank % 10, rank % control_labels)
    as_owned = case._replace(rows=case.rows.assign(bucket=labels))
    return [*measure(case, "paired", buckets=10), *measure(as_owned, "owned", user=None, shares=None)]


def totals(make: Callable[..., Case], buckets: int, seed: int) -> list[Row]:
    cases = {"effects": make(seed), "A/A": make(seed, effects=False)}
    chosen = {name: text for name, text in cases["A/A"].settings["metrics"].items() if "/" not in text}
    return [row for name, case in cases.items() for row in measure(case, name, buckets=buckets, metrics=chosen)]


def half_explained(make: Callable[[int], logs.Pool], treated_share: float, buckets: int, seed: int) -> list[Row]:
    """The experiment has half of the pool's clusters, so the whole pool has half its variance.

    Half of the experiment's clusters did just the same before it, which explains half of its variance.
    """
    pool = make(seed)
    deal = logs.Deal.draw(pool, seed, treated_share, buckets)
    quarter = np.random.default_rng([seed, 1]).permutation(len(deal.place))[pool.rows["cluster"]] % 4
    whole, rows = deal.case(pool), pool.rows[quarter < 2]
    doubled = {"ratio": logs.METRICS["ratio"], "total": "2*numerator"}
    case = Case(deal.rows(rows), whole.truth, whole.settings | {"metrics": doubled})
    whole = whole._replace(truth=whole.truth[whole.truth["unit"].isin(rows["unit"])])
    return [
        *measure(case, "plain"),
        *measure(case, "before", before=deal.rows(pool.rows[quarter == 0], lifted=False)),
        *measure(case, "useless", before=deal.rows(pool.rows[quarter >= 2], lifted=False)),
        *measure(whole, "halved"),
    ]


def habits(signed: bool, treated_share: float, buckets: int, seed: int, units: int = 3000) -> list[Row]:
    """Normal noise, of which each cell keeps so much that the two periods' correlation is √½."""
    rng = np.random.default_rng(seed)
    unit, bucket, arm = (index.ravel() for index in np.indices((units, buckets, 2)))
    size = rng.lognormal(6, 1, units)[unit] * np.where(arm, treated_share, 1 - treated_share) / buckets
    level = rng.normal(0, 1, units) if signed else rng.lognormal(0, 0.5, units)
    scale = np.ones(units) if signed else level
    effect, (kept, now, earlier, other) = scale * rng.normal(0.01, 0.03, units), rng.normal(size=(4, len(unit)))

    def period(noise: np.ndarray, lifted: bool) -> pd.DataFrame:
        mean = level[unit] + lifted * arm * effect[unit] + scale[unit] * noise * 0.3 / np.sqrt(size)
        return pd.DataFrame({"unit": unit, "bucket": bucket, "arm": arm, "numerator": mean * size, "denominator": size})

    share = 0.5**0.5
    now, earlier = (share**0.5 * kept + (1 - share) ** 0.5 * own for own in (now, earlier))
    truth = pd.DataFrame({"unit": np.arange(units), "metric": "ratio", "truth": effect, "truth_variance": 0.0})
    case = Case(period(now, True), truth, {"unit": "unit", "metrics": {"ratio": logs.METRICS["ratio"]}})
    return [
        *measure(case, "plain"),
        *measure(case, "before", before=period(earlier, False)),
        *measure(case, "useless", before=period(other, False)),
        *measure(case._replace(rows=period(now * 0.5**0.5, True)), "halved"),
    ]


def loyal(treated_share: float, buckets: int, seed: int, units: int = 3000) -> list[Row]:
    """Sparse counts of orders from customers who come back, so that the two periods' correlation is √½."""
    rng = np.random.default_rng(seed)
    unit, bucket, arm = (index.ravel() for index in np.indices((units, buckets, 2)))
    orders, lift = rng.lognormal(4, 1.5, units), rng.lognormal(*PLANTED, units)
    # Poisson counts whose rates are gamma with this scale have a correlation of scale / (1 + scale).
    scale, share = 1 / (2**0.5 - 1), np.where(arm, treated_share, 1 - treated_share) / buckets
    rates, others = rng.gamma(orders[unit] * share / scale, scale, (2, len(unit)))

    def period(expected: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({"unit": unit, "bucket": bucket, "arm": arm, "orders": rng.poisson(expected)})

    truth = pd.DataFrame({"unit": np.arange(units), "metric": "total", "truth": orders * (lift - 1)})
    settings = {"unit": "unit", "metrics": {"total": "orders"}, "shares": {0: 1 - treated_share, 1: treated_share}}
    lifted = lift[unit] ** arm
    case = Case(period(rates * lifted), truth.assign(truth_variance=0.0), settings)
    return [
        *measure(case, "plain"),
        *measure(case, "before", before=period(rates)),
        *measure(case, "useless", before=period(others)),
        *measure(case._replace(rows=period((rates + others) * lifted)), "halved", metrics={"total": "orders/2"}),
    ]


def mid_year(path: Path, treated_share: float, buckets: int, seed: int) -> list[Row]:
    first, second = logs.retail_halves(path)
    deal = logs.Deal.draw(logs.retail_pool(path, seed), seed, treated_share, buckets)
    case, before = deal.case(second), deal.rows(first.rows, lifted=False)
    return [
        *measure(case, "plain"),
        *measure(case, "before", before=before),
        *measure(case, "aggregate, before", before=before, method="aggregate"),
    ]


def jobs(retail: Path | None) -> dict[tuple[str, str], Job]:
    """By part and setting."""
    pools: dict[str, Callable[[int], logs.Pool]] = {"users": logs.user_pool}
    cases: dict[str, Callable[..., Case]] = {"users": logs.visits}
    if retail is not None:
        pools["retail"] = partial(logs.retail_pool, retail)
        cases["retail"] = partial(logs.dealt, pools["retail"])
    out: dict[tuple[str, str], Job] = {}
    for name, (split, share) in product(cases, SPLITS.items()):
        make = partial(cases[name], treated_share=share)
        out["buckets", f"{name}, {split}"] = partial(bucket_counts, make)
        out["owned", f"{name}, {split}"] = partial(owned, make, round(10 / share) - 10)
        for k in (4, 20):
            out["totals", f"{name}, {split}, K={k}"] = partial(totals, make, k)
    for (split, share), k in product(SPLITS.items(), (4, 10)):
        for name, signed in (("positive habits", False), ("signed habits", True)):
            out["before", f"{name}, {split}, K={k}"] = partial(habits, signed, share, k)
        out["before", f"loyal customers, {split}, K={k}"] = partial(loyal, share, k)
        for name, pool in pools.items():
            out["before", f"{name}, {split}, K={k}"] = partial(half_explained, pool, share, k)
        if retail is not None:
            out["mid-year", f"{split}, K={k}"] = partial(mid_year, retail, share, k)
    return out


def _run(job: tuple[tuple[str, str], Job, int]) -> list[Row]:
    (part, setting), measure_one, seed = job
    with threadpool_limits(1):
        return [{"part": part, "setting": setting, "seed": seed} | row for row in measure_one(seed)]


def table(results: pd.DataFrame) -> pd.DataFrame:
    """Means over seeds. Errors are ratios: to the setting's first variant, to the raw estimate and to no effect.

    One seed's largest unit can hold most of a total's mean error, so `by seed` is the geometric mean of seeds' ratios.
    """
    reference = results.groupby(["setting", "metric", "seed"])["error"].transform("first")
    with np.errstate(divide="ignore"):
        results = results.assign(log_ratio=np.log(results["error"] / reference))
    means = results.drop(columns=["part", "seed"]).groupby(["setting", "metric", "variant"], sort=False).mean()
    means = means.sort_index(level=[0, 1], sort_remaining=False, kind="stable")
    first = means.groupby(level=[0, 1]).transform("first")
    ratios = {
        "error": means["error"] / first["error"],
        "by seed": np.exp(means["log_ratio"]),
        "weighted": means["weighted error"] / first["weighted error"],
        "over raw": means["error"] / means["raw error"],
        "over zero": (means["error"] / means["zero error"]).replace(np.inf, np.nan),
    }
    shares = means[["covered", "called", "overlap"]].assign(**{"worst fifth": means[FIFTHS].min(axis=1)})
    return pd.DataFrame(ratios).map("{:.3f}".format).join(shares.map("{:.1%}".format)).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="buckets, owned, totals, before or mid-year")
    parser.add_argument("--retail", type=Path, help="the Online Retail file; its settings are left out without it")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=12_000)
    parser.add_argument("--only", default="", help="text that a setting's name must hold")
    parser.add_argument("--csv", type=Path, help="keep every measurement here")
    args = parser.parse_args()
    wanted = [
        (key, job, args.first_seed + seed)
        for key, job in jobs(args.retail).items()
        if key[0] in (args.parts or key) and args.only in key[1]
        for seed in range(args.seeds)
    ]
    with ProcessPoolExecutor() as pool:
        results = pd.DataFrame([row for rows in pool.map(_run, wanted) for row in rows])
    if args.csv:
        results.to_csv(args.csv, index=False)
    for part, rows in results.groupby("part", sort=False):
        print(f"{part}\n\n{markdown(table(rows))}\n")


if __name__ == "__main__":
    main()
