"""What 15 attributes teach: python -m benchmarks.explain [--retail FILE] [--seeds N] [--first-seed N]."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from aurora_spark import Result, estimate_effects
from aurora_spark.fit.explaining import LEARNT
from aurora_spark.settings import Settings
from benchmarks import planted
from benchmarks.planted import ATTRIBUTES, DRIVERS, METRICS, Job, Planted
from benchmarks.tables import markdown

ONE_COLUMN = [name for name in DRIVERS if name in ATTRIBUTES]
NONLINEAR = ["step, kink and category", "wave and product", "corner of three"]
# Each setting's drivers, which the seeds take in turn, and the other keywords of `planted`.
SETTINGS: dict[str, tuple[list[Any], dict[str, Any]]] = {
    "one column": (ONE_COLUMN, {"driven": 0.5}),
    "A/A": ([None], {"scale": 0}),
    "A/A, 90/10": ([None], {"scale": 0, "treated_share": 0.1}),
    "unrelated lifts": ([None], {"mean": 0.05}),
    "nonlinear": (NONLINEAR, {}),
    "all a little": (["all a little"], {"driven": 0.3}),
}
# These are also fitted with the attributes as linear covariates.
COMPARED = ("nonlinear", "all a little")


def _fit(case: Planted, keyword: str) -> Result[pd.DataFrame]:
    given: dict[str, Any] = case.settings | {keyword: ATTRIBUTES}
    return estimate_effects(case.rows, attributes=case.attributes, metrics=METRICS, **given)


def _scores(case: Planted, rows: pd.DataFrame) -> dict[str, float]:
    """Returns the error and the coverage of one metric's lifts, and its counts of calls."""
    rows = rows[rows["lift"].notna()]
    truth, sides = case.lifts[rows["unit"]], rows["verdict"].map({"up": 1, "down": -1}).fillna(0)
    right = int((sides * truth > Settings.threshold).sum())
    return {
        # A lift of over +100% is as wrong as any, and one such unit must not decide a mean.
        "error": float(np.mean((rows["lift"].clip(upper=1) - truth) ** 2)),
        "coverage": float(((rows["lift_lower"] <= truth) & (truth <= rows["lift_upper"])).mean()),
        "right": right,
        "wrong": int(np.count_nonzero(sides)) - right,
    }


def one_run(job: Job) -> list[dict[str, Any]]:
    """Returns a row for each metric of one experiment."""
    drivers, planting = SETTINGS[job.setting]
    case = planted.planted(job.rows(), job.seed, driver := drivers[job.seed % len(drivers)], **planting)
    result, linear = _fit(case, "explain"), _fit(case, "covariates") if job.setting in COMPARED else None
    found = []
    for metric in METRICS:
        own = result.diagnostics[result.diagnostics["metric"] == metric]
        shares = own[own["diagnostic"] == "explained_share"]
        row = job.names | {"metric": metric} | _scores(case, result.effects[result.effects["metric"] == metric])
        row["first"] = shares["subject"].iloc[shares["value"].argmax()] == driver
        row["names any"] = (shares["ci_lower"] > 0).any() or (own["diagnostic"] == "differing_segment").any()
        row["learner used"] = ((result.models["metric"] == metric) & (result.models["term"] == LEARNT)).any()
        if linear is not None:
            scores = _scores(case, linear.effects[linear.effects["metric"] == metric])
            row |= {f"linear {name}": value for name, value in scores.items()}
        found.append(row)
    return found


def _summary(runs: pd.DataFrame) -> dict[str, str]:
    mean, setting = runs.select_dtypes(exclude=object).mean(), runs["setting"].iloc[0]
    row = {name: f"{mean[name]:.0%}" for name in ("names any", "learner used")}
    row["ranks first"] = f"{mean['first']:.0%}" * (setting == "one column")
    row["error over linear"] = f"{mean['error'] / mean['linear error']:.2f}" if setting in COMPARED else ""
    for fit in ("", "linear ")[: 1 + (setting in COMPARED)]:
        wrong = (runs[f"{fit}wrong"] / (runs[f"{fit}wrong"] + runs[f"{fit}right"]).clip(lower=1)).mean()
        row |= {f"{fit}coverage": f"{mean[f'{fit}coverage']:.1%}", f"{fit}wrong calls": f"{wrong:.1%}"}
        row[f"{fit}right calls"] = f"{mean[f'{fit}right']:,.0f}"
    return row


def main() -> None:
    by = ["setting", "noise", "metric"]
    groups = planted.measure(__doc__, SETTINGS, one_run).groupby(by, sort=False)
    print(markdown(pd.DataFrame([dict(zip(by, key, strict=True)) | _summary(runs) for key, runs in groups]).fillna("")))


if __name__ == "__main__":
    main()
