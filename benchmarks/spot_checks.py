"""Accuracy where no rival is needed, such as on A/A data: python -m benchmarks.spot_checks."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from aurora_spark import estimate_effects, estimate_means
from aurora_spark.core.block import Array
from aurora_spark.simulate import paper
from benchmarks import accuracy, datasets
from benchmarks.tables import markdown

Rows = Iterator[tuple[str, str]]
SHAPES = ("dense", "sparse", "heavy")


def _span(values: Any, form: str) -> str:
    return " to ".join(dict.fromkeys(format(value, form) for value in (min(values), max(values))))


def _error(z: Array, truth: Array, method: str, **settings: Any) -> float:
    return float(np.mean((estimate_means(z, method, **settings).estimates - truth) ** 2))


def no_effects(seeds: range) -> Rows:
    shares = []
    for units, buckets, large in product((100, 1000, 10_000), (4, 20), (False, True)):
        cases = (datasets.ads(seed, units=units, buckets=buckets, large=large, effects="none") for seed in seeds)
        effects = pd.concat(estimate_effects(case.rows).effects for case in cases)
        shares.append(((effects["ci_lower"] > 0) | (effects["ci_upper"] < 0)).mean())
    yield "A/A traffic, 100 to 10,000 units: 95% intervals that exclude zero", _span(shares, ".2%")


def few_units(seeds: range) -> Rows:
    ratios = []
    for effects, buckets, large in product(SHAPES, (4, 20), (False, True)):
        cases = (datasets.ads(seed, units=50, buckets=buckets, large=large, effects=effects) for seed in seeds)
        rows = pd.concat(accuracy.scored(case, estimate_effects(case.rows).effects) for case in cases)
        rows["raw"] = (rows["raw_estimate"] - rows["truth"]) ** 2
        ratios += (rows.groupby("metric")["error"].mean() / rows.groupby("metric")["raw"].mean()).tolist()
    yield "Traffic with 50 units: `auto` / aggregate", _span(ratios, ".2f")


def false_alarms(seeds: range) -> Rows:
    settings = list(product(seeds, SHAPES, (4, 20), (False, True)))
    cases = (datasets.ads(s, units=2000, buckets=k, large=large, effects=shape) for s, shape, k, large in settings)
    alarms = sum(bool(estimate_effects(case.rows, method="aggregate").warnings) for case in cases)
    yield "Sound experiments that raise any warning", f"{alarms} of {len(settings)}"


def oracle_risk(seeds: range) -> Rows:
    """The risk is the closed form in the paper's supplement."""
    prior, noise, k = 1.0, 4.0, 10
    gap = prior * noise / ((prior * k + noise) * (prior * (k - 1) + noise))
    risk = prior * noise / (prior * k + noise) + gap**2 * (prior + noise / k)
    draws = (paper.homoskedastic("normal", "normal", prior**0.5, units=100_000, seed=seed) for seed in seeds)
    error = np.mean([_error(draw.z, draw.truth, "auroral") for draw in draws])
    yield "Normal prior and noise, N = 100,000, K = 10: `auroral` / the averaged oracle's risk", f"{error / risk:.4f}"


def covariates(seeds: range) -> Rows:
    errors = []
    for seed, method in product(seeds, ("auto", "adaptive", "auroral", "ccl")):
        draw = paper.homoskedastic("normal", "normal", 0.5, seed=seed)
        useful, useless = np.random.default_rng([seed, 1]).normal(0, 0.5, (2, len(draw.z), 1))
        z, truth = draw.z + useful, draw.truth + useful[:, 0]
        errors.append([method, *(_error(z, truth, method, covariates=side) for side in (None, useful, useless))])
    means = pd.DataFrame(errors, columns=["method", "none", "useful", "useless"]).groupby("method").mean()
    for kind, title in (("useful", "that explains half the effects' variance"), ("useless", "of pure noise")):
        yield f"N = 10,000: with a covariate {title} / without", _span(means[kind] / means["none"], ".4f")


def variances(seeds: range) -> Rows:
    ratios = []
    for noise, k in product(("normal", "laplace"), (4, 10)):
        draws = [paper.heteroskedastic("independent", noise, 2.0, replicates=k, seed=seed) for seed in seeds]
        own, raw = (sum(_error(d.z, d.variances, m, target="variance") for d in draws) for m in ("auto", "mean"))
        ratios.append(own / raw)
    yield "`--target variance` / the sample variance, K = 4 and 10", _span(ratios, ".2f")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=9000)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    checks = (no_effects, few_units, false_alarms, oracle_risk, covariates, variances)
    print(markdown(pd.DataFrame([row for check in checks for row in check(seeds)], columns=["Check", "Result"])))


if __name__ == "__main__":
    main()
