"""Experiments whose units have 15 attributes, and lifts that are planted as known functions of those."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Collection
from itertools import product, starmap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import svds

from aurora_spark.core.block import Array
from benchmarks import logs, shared_noise
from benchmarks.jobs import measure_all

NUMBERS = [f"x{at}" for at in range(8)]
CATEGORIES = {"c0": 2, "c1": 4, "c2": 8, "c3": 30}
# These come from the rows themselves, so they go with the noise: `audience` is which users a unit mostly has.
FROM_ROWS = ["size", "level", "audience"]
ATTRIBUTES = [*NUMBERS, *CATEGORIES, *FROM_ROWS]
AUDIENCES = 8
# Audiences are found among this many sets of clusters, which bounds the time that it takes.
MOST_CLUSTERS = 1000
METRICS = {"ratio": "numerator/denominator", "total": "numerator"}


class Noise(NamedTuple):
    """Untreated rows of unit, cluster, numerator and denominator, and a standard deviation of lifts to suit them."""

    rows: pd.DataFrame
    lift_sd: float


def _independent(seed: int, units: int = 5000) -> Noise:
    """Returns visits that are each by a user of their own, so that units share no noise."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(units), 1 + rng.poisson(rng.lognormal(2.5, 1, units)))
    clicks = 1 + rng.poisson(rng.lognormal(1, 1, units)[unit])
    cost = rng.gamma(clicks * 1.5, rng.lognormal(0, 0.8, units)[unit] / 1.5)
    return Noise(
        pd.DataFrame({"unit": unit, "cluster": np.arange(len(unit)), "numerator": cost, "denominator": clicks}), 0.15
    )


def _numbered(sums: pd.DataFrame) -> Noise:
    rows = sums.reset_index()
    return Noise(rows.assign(**{name: pd.factorize(rows[name])[0] for name in ("unit", "cluster")}), 0.2)


def noises(retail: Path | None) -> dict[str, Callable[[int], Noise]]:
    """Returns the source of each kind of noise, by name. Real rows are the same for every seed."""
    found: dict[str, Callable[[int], Noise]] = {
        "independent": _independent,
        "simulated users": lambda seed: Noise(logs.user_pool(seed, 3000).rows, 0.1),
        "flights": lambda seed: _numbered(shared_noise.flight_days()),
    }
    if retail is not None:
        found["orders"] = lambda seed: _numbered(shared_noise.retail_orders(retail))
    return found


def attributes(rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Returns a row of ATTRIBUTES for each unit. Some numbers are skewed, and two go together."""
    n = rows["unit"].max() + 1
    found: dict[str, Any] = dict(zip(NUMBERS, rng.normal(size=(len(NUMBERS), n)), strict=True))
    found["x1"], found["x7"] = np.exp(found["x1"]), 0.6 * found["x0"] + 0.8 * found["x7"]
    found |= {name: rng.integers(size, size=n) for name, size in CATEGORIES.items()}
    top, bottom = (np.bincount(rows["unit"], rows[name], n) for name in ("numerator", "denominator"))
    shares = rows["numerator"] / np.maximum(top, 1e-9)[rows["unit"]]
    by_cluster = sparse.csr_matrix((np.sqrt(shares), (rows["unit"], rows["cluster"] % MOST_CLUSTERS)))
    loadings = svds(by_cluster, AUDIENCES + 1, tol=0.01, random_state=0)[0]
    found |= {"size": bottom, "level": top / np.maximum(bottom, 1), "audience": np.abs(loadings[:, :-1]).argmax(axis=1)}
    # An attribute is known beforehand, so it never holds just the noise that the experiment will have.
    found |= {name: found[name] * rng.lognormal(0, 0.3, n) for name in ("size", "level")}
    frame = pd.DataFrame(found)
    return frame.assign(
        unit=np.arange(n), **{name: "v" + frame[name].astype(str) for name in (*CATEGORIES, "audience")}
    )


def _among(values: pd.Series, *numbers: int) -> Array:
    return values.isin([f"v{number}" for number in numbers]).to_numpy(float)


# Each gives the part of the lifts that the attributes drive, in any scale. Those of one column are named after it.
DRIVERS: dict[str, Callable[[pd.DataFrame], Array]] = {
    "x1": lambda a: (a["x1"] > 2).to_numpy(float),
    "x2": lambda a: np.abs(a["x2"].to_numpy()),
    "x3": lambda a: a["x3"].to_numpy(),
    "c2": lambda a: _among(a["c2"], 1, 5),
    "audience": lambda a: _among(a["audience"], 1, 2, 5),
    "step, kink and category": lambda a: (
        2.0 * (a["x0"] > 0.5).to_numpy() * _among(a["c1"], 0, 1) - np.abs(a["x2"]).to_numpy()
    ),
    "wave and product": lambda a: (np.sin(2.5 * a["x0"]) + a["x2"] * a["x3"] / 2).to_numpy(),
    "corner of three": lambda a: ((a["x0"] > 0) & (a["x1"] < 1)).to_numpy() * _among(a["audience"], 0, 1, 2, 3),
    "all a little": lambda a: a[NUMBERS].rank(pct=True).sum(axis=1).to_numpy(),
}


class Planted(NamedTuple):
    """An experiment's rows and settings, its units' attributes, and the truth. Arrays are by unit."""

    rows: pd.DataFrame
    settings: dict[str, Any]
    attributes: pd.DataFrame
    lifts: Array
    effects: dict[str, Array]


def planted(
    noise: Noise,
    seed: int,
    driver: str | None = None,
    driven: float = 0.8,
    mean: float = 0.0,
    scale: float = 1.0,
    treated_share: float = 0.5,
    buckets: int | None = None,
) -> Planted:
    """Deals whole clusters to arms, and multiplies the treated numerators by 1 + each unit's lift.

    A `driver` gives the share `driven` of the lifts' variance. Their standard deviation is `scale` times the usual. The
    rows are a log of users, unless they are to be in `buckets`.
    """
    rng, rows = np.random.default_rng([seed, 1]), noise.rows
    described = attributes(rows, rng)
    scores = rng.normal(size=len(described))
    if driver is not None:
        part = DRIVERS[driver](described)
        scores = driven**0.5 * (part - part.mean()) / part.std() + (1 - driven) ** 0.5 * scores
    lifts = (mean + scale * noise.lift_sd * scores).clip(min=-0.9)
    place = rng.permutation(rows["cluster"].max() + 1)
    treated = place[rows["cluster"]] < treated_share * len(place)
    top, bottom = (np.bincount(rows["unit"], rows[name], len(lifts)) for name in ("numerator", "denominator"))
    dealt = rows.assign(arm=treated.astype(int), numerator=rows["numerator"] * (1 + treated * lifts[rows["unit"]]))
    settings: dict[str, Any] = {"unit": "unit", "shares": {0: 1 - treated_share, 1: treated_share}, "user": "cluster"}
    if buckets is not None:
        dealt = dealt.assign(bucket=place[rows["cluster"]] % buckets)
        del settings["user"]
    return Planted(
        dealt, settings, described, lifts, {"ratio": top / np.maximum(bottom, 1) * lifts, "total": top * lifts}
    )


class Job(NamedTuple):
    """One experiment of a benchmark."""

    setting: str
    noise: str
    seed: int
    retail: Path | None = None

    @property
    def names(self) -> dict[str, Any]:
        """The first columns of its rows of results."""
        return {"setting": self.setting, "noise": self.noise, "seed": self.seed}

    def rows(self) -> Noise:
        """Returns its untreated rows."""
        return noises(self.retail)[self.noise](self.seed)


def measure(about: str | None, settings: Collection[str], run: Callable[[Job], list[dict[str, Any]]]) -> pd.DataFrame:
    """Returns the rows of all the experiments that the command line asks for."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--retail", type=Path, help="the Online Retail orders")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--noise", action="append", choices=noises(Path()), help="repeatable (default: all)")
    parser.add_argument("--setting", action="append", choices=settings, help="repeatable (default: all)")
    parser.add_argument("--csv", type=Path, help="also save each experiment's row here")
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    jobs = product(args.setting or settings, args.noise or noises(args.retail), seeds, [args.retail])
    return measure_all(run, [*starmap(Job, jobs)], args.csv)
