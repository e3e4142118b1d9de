"""Experiments in which units share no noise. Each setting gives input rows and the true effects for a seed."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aurora_spark.simulate import paper
from aurora_spark.simulate.ads import AdTraffic
from examples import flights

# The share of real data that is estimated from. The rest is the truth.
OBSERVED = 0.3


class Case(NamedTuple):
    """`truth` has the unit columns, metric, truth, and truth_variance: the noise of a held-out truth.

    Where the effects are known exactly, it also has truth_lift.
    """

    rows: pd.DataFrame
    truth: pd.DataFrame
    settings: dict[str, Any]


def ads(seed: int, **traffic: Any) -> Case:
    return from_traffic(AdTraffic(seed=seed, **traffic))


def from_traffic(traffic: AdTraffic) -> Case:
    rows, truth = traffic.tables(lifts=True)
    return Case(rows.to_pandas(), truth.to_pandas().drop(columns="arm").assign(truth_variance=0.0), {})


def from_draw(draw: paper.Draw) -> Case:
    n, k = draw.z.shape
    rows = pd.DataFrame({"unit": np.repeat(np.arange(n), k), "bucket": np.tile(np.arange(k), n), "z": draw.z.ravel()})
    truth = pd.DataFrame({"unit": np.arange(n), "metric": "z", "truth": draw.truth, "truth_variance": 0.0})
    return Case(rows, truth, {"unit": "unit", "value": "z"})


def from_paper(generate: Callable[..., paper.Draw], seed: int) -> Case:
    return from_draw(generate(seed=seed))


def unequal_noise(seed: int, buckets: int, log_sd: float, units: int = 10_000) -> Case:
    """Equal denominators everywhere, so only a unit's spread shows how noisy it is."""
    rng = np.random.default_rng(seed)
    effect, noise = rng.normal(0.2, 1, units), buckets**0.5 * rng.lognormal(0, log_sd, units)
    unit, bucket, arm = (index.ravel() for index in np.indices((units, buckets, 2)))
    mean = rng.normal(0, 5, units)[unit] + effect[unit] * arm + rng.normal(0, noise[unit] / 2**0.5)
    rows = pd.DataFrame({"unit": unit, "bucket": bucket, "arm": arm, "total": 100 * mean, "n": 100})
    truth = pd.DataFrame({"unit": np.arange(units), "metric": "mean", "truth": effect, "truth_variance": 0.0})
    return Case(rows, truth, {"unit": "unit", "metrics": {"mean": "total/n"}})


def log_scale(seed: int, bend: str, shared: float = 0.0, units: int = 10_000, buckets: int = 4) -> Case:
    """Returns logs of measurements whose mean effect bends with their level, as those of two batches of assays do.

    Low levels are noisier. `shared` is the size of a further bend that each bucket and arm has of its own.
    """
    rng = np.random.default_rng(seed)
    level = 4 + rng.gamma(4, 0.9, units)
    rank = level.argsort().argsort() / units
    curve = {"arch": 4 * rank * (1 - rank) - 2 / 3, "wave": np.sin(2 * np.pi * rank) / 2}[bend]
    effect = 0.4 * curve + 0.04 * rng.standard_t(5, units)
    noise = (0.1 + 0.3 * (1 - rank) ** 2) * rng.lognormal(0, 0.25, units)
    unit, bucket, arm = (index.ravel() for index in np.indices((units, buckets, 2)))
    drift = shared * np.einsum(
        "kap,np->nka", rng.normal(size=(buckets, 2, 3)), np.cos(np.pi * np.outer(rank, range(3)))
    )
    value = level[unit] + effect[unit] * arm + drift.ravel() + rng.normal(0, noise[unit])
    rows = pd.DataFrame({"unit": unit, "bucket": bucket, "arm": arm, "total": value, "n": 1})
    truth = pd.DataFrame({"unit": np.arange(units), "metric": "mean", "truth": effect, "truth_variance": 0.0})
    return Case(rows, truth, {"unit": "unit", "metrics": {"mean": "total/n"}})


def deal_upworthy(tests: pd.DataFrame, seed: int) -> Case:
    """Deals each arm's clicks and non-clicks into four buckets and a truth."""
    rng, shares = np.random.default_rng(seed), [OBSERVED / 4] * 4 + [1 - OBSERVED]
    clicks = rng.multinomial(tests["clicks"], shares)
    shown = clicks + rng.multinomial(tests["impressions"] - tests["clicks"], shares)
    keys = tests[["test_id", "arm"]]
    rows = pd.concat([keys.assign(bucket=j, clicks=clicks[:, j], impressions=shown[:, j]) for j in range(4)])
    rate = clicks[:, 4] / shown[:, 4]
    held_out = keys.assign(mean=rate, variance=rate * (1 - rate) / (shown[:, 4] - 1))
    return Case(rows, _contrast(held_out, ["test_id"], 0, 1, "ctr"), {"unit": "test_id"})


def read_upworthy(path: Path, risky: bool = False) -> pd.DataFrame:
    """The first two headlines of each test, from the sound period or from the other."""
    tests = pd.read_csv(path, dtype={"test_id": str})
    return tests[(tests["randomization_risk"] == risky) & (tests["arm"] < 2)]


def upworthy(path: Path, seed: int) -> Case:
    return deal_upworthy(read_upworthy(path), seed)


def _contrast(arms: pd.DataFrame, unit: list[str], control: Any, treated: Any, metric: str) -> pd.DataFrame:
    first, second = (arms[arms["arm"] == arm].set_index(unit) for arm in (control, treated))
    truth = {"truth": second["mean"] - first["mean"], "truth_variance": second["variance"] + first["variance"]}
    return pd.DataFrame(truth).dropna().reset_index().assign(metric=metric)


_all_flights = cache(flights.load)


def flight_delays(seed: int) -> Case:
    """A truth needs five held-out flights in each half of the year, so that its own variance can be estimated."""
    rng, every = np.random.default_rng(seed), _all_flights()
    observed = rng.random(len(every)) < OBSERVED
    delays = every[~observed].groupby([*flights.UNIT, "arm"])["arr_delay"].agg(["mean", "var", "size"]).reset_index()
    delays = delays[delays["size"] >= 5].assign(variance=lambda d: d["var"] / d["size"])
    truth = _contrast(delays, flights.UNIT, "first_half", "second_half", "delay")
    settings = {"unit": flights.UNIT, "control": "first_half", "metrics": {"delay": "delay/flights"}}
    return Case(flights.into_buckets(every[observed], rng), truth, settings)


def settings(upworthy_path: Path | None) -> dict[tuple[str, str], Callable[[int], Case]]:
    """By family and name."""
    out: dict[tuple[str, str], Callable[[int], Case]] = {}
    for large, k, effects in product((False, True), (4, 20), ("dense", "sparse", "heavy")):
        name = f"{'large' if large else 'long tail'}, K={k}, {effects}"
        out["ads", name] = partial(ads, units=20_000, buckets=k, effects=effects, large=large)
    if upworthy_path is not None:
        out["Upworthy", "headlines"] = partial(upworthy, upworthy_path)
    out["single flights", "delay"] = flight_delays
    for k, log_sd in product((4, 10), (0.5, 1.0)):
        out["unequal", f"unequal noise, K={k}, log sd {log_sd}"] = partial(unequal_noise, buckets=k, log_sd=log_sd)
    for bend, shared in product(("arch", "wave"), (0.0, 0.02)):
        name = f"{bend}, {'shared drift' if shared else 'no drift'}"
        out["log scale", name] = partial(log_scale, bend=bend, shared=shared)
    studies = {}
    for prior, noise, sd in product(("normal", "three-point"), ("normal", "laplace", "rectangular"), (0.5, 2.0)):
        studies[f"{prior} prior sd {sd}, {noise} noise"] = partial(paper.homoskedastic, prior, noise, sd)
    for (prior, noise), top in product(paper.HETEROSKEDASTIC, (1.0, 3.0)):
        studies[f"{prior} variance to {top}, {noise} noise"] = partial(paper.heteroskedastic, prior, noise, top)
    for k, top in product((20, 100), (3.0, 8.0)):
        studies[f"Pareto K={k}, means to {top}"] = partial(paper.pareto, top, replicates=k)
    return out | {("paper", name): partial(from_paper, generate) for name, generate in studies.items()}
