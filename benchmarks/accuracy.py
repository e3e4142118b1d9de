"""Error and coverage of `auto` against its rivals: python -m benchmarks.accuracy [--upworthy FILE] [--retail FILE]."""

from __future__ import annotations

import argparse
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from threadpoolctl import threadpool_limits

from aurora_spark.api.frames import pack_frames
from aurora_spark.methods.registry import choose
from aurora_spark.run.fitting import fit
from aurora_spark.settings import Settings
from benchmarks import datasets, shared_noise
from benchmarks.accuracy_tables import each_setting, overview
from benchmarks.baselines import BASELINES
from benchmarks.jobs import measure_all

RIVALS: dict[str, tuple[str, dict[str, str]]] = {
    "auroral": ("auroral", {}),
    "ccl": ("ccl", {}),
    "ccl-aggregate": ("ccl-aggregate", {}),
    "normal raw": ("normal-eb", {"variances": "raw"}),
    "normal moderated": ("normal-eb", {"variances": "moderated"}),
    "npmle raw": ("npmle", {"variances": "raw"}),
    "npmle moderated": ("npmle", {"variances": "moderated"}),
}
METHODS: dict[str, Any] = {**RIVALS, **{name: (name, {}) for name in ("aggregate", "adaptive", "auto")}}
LEVELS = (0.90, 0.95)
# Large simulations of independent units vary little between seeds. The other families get this many times the seeds.
STEADY_FAMILIES, MORE_SEEDS = ("ads", "unequal", "paper"), 4


def scored(case: datasets.Case, effects: pd.DataFrame) -> pd.DataFrame:
    """Effects beside their truth, for the units that have an aggregate, as every method then has an estimate."""
    keys = [name for name in case.truth.columns if not name.startswith("truth")]
    joined = effects.dropna(subset="raw_estimate").merge(case.truth, on=keys)
    return joined.assign(error=(joined["estimate"] - joined["truth"]) ** 2 - joined["truth_variance"])


def bounds(rows: pd.DataFrame, level: float) -> tuple[pd.Series, pd.Series]:
    """A noisy truth widens each half of the interval by its own share, in quadrature."""
    added = ndtri((1 + level) / 2) ** 2 * rows["truth_variance"]
    below, above = (np.sqrt((rows[bound] - rows["estimate"]) ** 2 + added) for bound in ("ci_lower", "ci_upper"))
    noisy = added > 0
    return rows["ci_lower"].mask(noisy, rows["estimate"] - below), rows["ci_upper"].mask(
        noisy, rows["estimate"] + above
    )


def covered(rows: pd.DataFrame, level: float) -> pd.Series:
    return rows["truth"].between(*bounds(rows, level))


def interval_score(rows: pd.DataFrame, level: float) -> pd.Series:
    """The width, plus 2 / (1 - level) times any miss. The true quantiles make it least, so width cannot game it."""
    lower, upper = bounds(rows, level)
    return upper - lower + 2 / (1 - level) * (rows["truth"] - rows["truth"].clip(lower, upper)).abs()


def over_raw_by_level(rows: pd.DataFrame) -> pd.Series:
    """Returns the error over the raw estimates', in each fifth of the units by their level in both arms."""
    fifth = pd.qcut((rows["control_value"] + rows["raw_estimate"] / 2).rank(method="first"), 5, labels=False)
    raw = (rows["raw_estimate"] - rows["truth"]) ** 2 - rows["truth_variance"]
    return rows["error"].groupby(fifth).sum() / raw.groupby(fifth).sum()


def _interval_measures(rows: pd.DataFrame, level: float) -> dict[str, float]:
    hit, fifth = covered(rows, level), pd.qcut(rows["unit_size"].rank(method="first"), 5, labels=False)
    return {
        f"{level}": hit.mean(),
        **{f"{level}/{i}": share for i, share in hit.groupby(fifth).mean().items()},
        f"{level} called": ((rows["ci_lower"] > 0) | (rows["ci_upper"] < 0)).mean(),
        f"{level} score": interval_score(rows, level).mean(),
    }


def measure(job: tuple[tuple[str, str], Any, int, dict[str, Any]]) -> list[dict[str, Any]]:
    """A row for each metric, with every method's error and the default's intervals."""
    (family, name), make, seed, methods = job
    case = make(seed)
    settings = Settings.of(**case.settings)
    estimators = {label: choose(replace(settings, method=m, options=o)) for label, (m, o) in methods.items()}
    out: dict[str, dict[str, Any]] = {}
    with threadpool_limits(1):
        packed_input = pack_frames(case.rows, settings)
        for label, estimator in (estimators | BASELINES).items():
            effects = fit(packed_input, estimator, rolled_up=False).effects.to_pandas()
            errors = scored(case, effects).groupby("metric")["error"].mean()
            for metric, error in errors.items():
                setting = f"{metric}, {name}" if len(errors) > 1 else name
                out.setdefault(metric, {"family": family, "setting": setting})[label] = error
        for level in LEVELS:
            at_level = replace(settings, level=level)
            effects = fit(pack_frames(case.rows, at_level), choose(at_level), rolled_up=False).effects.to_pandas()
            for metric, rows in scored(case, effects).groupby("metric"):
                out[metric] |= _interval_measures(rows, level)
                if family == "log scale":
                    out[metric]["worst fifth by level"] = over_raw_by_level(rows).max()
    return list(out.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--upworthy", type=Path, help="the Upworthy file; that setting is left out without it")
    parser.add_argument("--retail", type=Path, help="the Online Retail file; likewise")
    parser.add_argument("--seeds", type=int, default=5, help="real data and simulated users get four times as many")
    parser.add_argument("--each", action="store_true", help="a row for each setting, in place of each family")
    parser.add_argument("--first-seed", type=int, default=9000)
    parser.add_argument("--only", default="", help="a regular expression on family and setting")
    parser.add_argument("--csv", type=Path, help="keep every measurement here")
    args = parser.parse_args()
    jobs = [
        (key, make, args.first_seed + seed, {"auto": METHODS["auto"]} if key[0].endswith("A/A") else METHODS)
        for key, make in (shared_noise.settings(args.retail) | datasets.settings(args.upworthy)).items()
        if re.search(args.only, " ".join(key))
        for seed in range(args.seeds * (1 if key[0] in STEADY_FAMILIES else MORE_SEEDS))
    ]
    print((each_setting if args.each else overview)(measure_all(measure, jobs, args.csv), list(RIVALS)))


if __name__ == "__main__":
    main()
