"""Wrong calls, right calls, and the coverage of lifts and of the roll-up: python -m benchmarks.verdicts."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from aurora_spark import estimate_effects
from aurora_spark.core.block import Array
from aurora_spark.settings import DEFAULT_METRICS, Settings
from aurora_spark.simulate.ads import AdTraffic
from benchmarks import shared_noise, t_tests
from benchmarks.datasets import Case, ads, from_traffic
from benchmarks.jobs import measure_all
from benchmarks.verdict_tables import tables

SIDES = {"up": 1, "down": -1}
# Simulated advertisers in a usual experiment, and in a small one.
UNITS, FEW_UNITS = 20_000, 1_000

Key = tuple[str, str]


@dataclass(frozen=True)
class HalfUntouched(AdTraffic):
    """Half of the advertisers have no effect, and the rest gain, which a normal prior would spread over all."""

    def _lift(self, rng: np.random.Generator, n: int, mean: float, sd: float) -> Array:
        return 1 + (rng.random(n) < 0.5) * rng.normal(sd, sd / 2, n)


def _half_untouched(seed: int, **traffic: Any) -> Case:
    return from_traffic(HalfUntouched(seed=seed, **traffic))


def settings(retail_path: Path | None) -> dict[Key, Callable[[int], Case]]:
    """By family and name. The families whose names end in A/A have no effects."""
    out: dict[Key, Callable[[int], Case]] = {}
    for k, units in ((4, UNITS), (20, UNITS), (4, FEW_UNITS)):
        name = f"N={units}, K={k}"
        for shape in ("dense", "sparse", "heavy", "none"):
            out["ads " + shape.replace("none", "A/A"), name] = partial(ads, units=units, buckets=k, effects=shape)
        out["ads half zero", name] = partial(_half_untouched, units=units, buckets=k)
    out |= shared_noise.settings(retail_path)
    for k, shape in product((4, 20), ("sparse", "heavy")):
        out[f"users {shape}", f"even, K={k}"] = partial(shared_noise.users, buckets=k, effects=shape)
    for k in (4, 20) if retail_path else ():
        orders = partial(shared_noise.retail_orders, retail_path)
        out["retail half zero", f"even, K={k}"] = partial(shared_noise.dealt, orders, buckets=k, touched=0.5)
    return out


def _call_counts(signs: pd.Series, truth: pd.Series, threshold: float) -> tuple[int, int]:
    """The calls, and those that are right."""
    return int((signs != 0).sum()), int((signs * truth > threshold).sum())


def _interval_measures(units: pd.DataFrame) -> dict[str, float]:
    units = units.dropna(subset="raw_estimate")
    fifth = pd.qcut(units["unit_size"].rank(method="first"), 5, labels=False)
    hit = units["truth_lift"].between(units["lift_lower"], units["lift_upper"])
    return {"lifts": hit.mean(), **{f"lifts/{i}": share for i, share in hit.groupby(fifth).mean().items()}}


def _truths(units: pd.DataFrame, threshold: float) -> dict[Key, float]:
    """What the roll-up's rows estimate, by diagnostic and subject."""
    lifts, sizes = units["truth_lift"], units["unit_size"]
    out = {("lift_quantile", f"{level:g}"): lifts.quantile(level) for level in (0.1, 0.5, 0.9)}
    for side, sign in SIDES.items():
        past = sign * lifts > threshold
        out["share_of_units", side], out["share_of_volume", side] = past.mean(), sizes[past].sum() / sizes.sum()
        out["called_effect", side] = (units["truth"] * sizes)[units["verdict"] == side].sum()
    return out


def _roll_up_measures(units: pd.DataFrame, findings: pd.DataFrame, threshold: float) -> dict[str, float]:
    rows, out = findings.set_index(["diagnostic", "subject"]).sort_index(), {}
    for key, truth in _truths(units, threshold).items():
        if key in rows.index:
            row, name = rows.loc[[key]].iloc[0], " ".join(key)
            out[f"held {name}"] = float(row["ci_lower"] - 1e-12 <= truth <= row["ci_upper"] + 1e-12)
            out |= {f"width {name}": row["ci_upper"] - row["ci_lower"], f"said {name}": row["value"]}
            out[f"true {name}"] = truth
    return out


def _segment_coverage(units: pd.DataFrame, findings: pd.DataFrame, threshold: float) -> dict[str, float]:
    """How often the shares of units held, over the fifths and over the values of the segment column."""
    limits = findings.query("diagnostic == 'segment_size' and subject == 'limit'")
    fifths = np.append(limits["segment_value"].astype(int), 5)[np.searchsorted(limits["value"], units["unit_size"])]
    parts = {"unit_size": fifths, "part": units["part"]}
    out = {}
    for column, values in parts.items():
        shares = findings.query("diagnostic == 'share_of_units' and segment_column == @column")
        held = [
            row.ci_lower <= (SIDES[row.subject] * lifts > threshold).mean() <= row.ci_upper + 1e-12
            for row in shares.itertuples()
            for lifts in [units["truth_lift"][values == int(row.segment_value)]]
        ]
        out[f"held by {column}"] = float(np.mean(held))
    return out


def measure(job: tuple[Key, Callable[[int], Case], int, dict[str, float]]) -> list[dict[str, Any]]:
    """A row for each metric that has lifts. The segment column splits the units by their true lifts, with noise."""
    (family, name), make, seed, given = job
    case, rng = make(seed), np.random.default_rng(seed)
    keywords: dict[str, Any] = case.settings | given
    used = Settings.of(**keywords)
    (unit,), first = used.unit, case.truth.drop_duplicates(list(used.unit))
    score = first["truth_lift"].rank(pct=True) + rng.random(len(first))
    part = pd.Series(pd.qcut(score, 3, labels=False).to_numpy(), first[unit], name="part")
    with threadpool_limits(1):
        result = estimate_effects(case.rows.join(part, on=unit), segments="part", **keywords)
    out = []
    for metric, units in result.effects.merge(case.truth).join(part, on=unit).dropna(subset="lift").groupby("metric"):
        findings, truth = result.diagnostics.query("metric == @metric"), units["truth_lift"]
        signs = units["verdict"].map(SIDES).fillna(0)
        rival = t_tests.calls(case.rows, unit, (used.metrics or DEFAULT_METRICS)[metric], used.fdr)
        counts = [_call_counts(one, truth, used.threshold) for one in (signs, units[unit].map(rival).fillna(0))]
        row = {"family": family, "setting": f"{metric}, {name}", "seed": seed}
        row |= dict(zip(("calls", "right", "rival calls", "rival right"), np.ravel(counts), strict=True))
        row["raw called"] = (units["raw_estimate"] * units["unit_size"] * signs).sum()
        row |= _interval_measures(units) | _segment_coverage(units, findings, used.threshold)
        out.append(row | _roll_up_measures(units, findings[findings["segment_column"].isna()], used.threshold))
    return out


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--retail", type=Path, help="the Online Retail file; those settings are left out without it")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=13_100)
    parser.add_argument("--threshold", type=float, default=Settings.threshold)
    parser.add_argument("--fdr", type=float, default=Settings.fdr)
    parser.add_argument("--each", action="store_true", help="a row for each setting, in place of each family")
    parser.add_argument("--only", default="", help="a regular expression on family and setting")
    parser.add_argument("--csv", type=Path, help="keep every measurement here")
    args = parser.parse_args()
    jobs = [
        (key, make, args.first_seed + seed, {"threshold": args.threshold, "fdr": args.fdr})
        for key, make in settings(args.retail).items()
        if re.search(args.only, " ".join(key))
        for seed in range(args.seeds)
    ]
    print(tables(measure_all(measure, jobs, args.csv), args.each))


if __name__ == "__main__":
    main()
