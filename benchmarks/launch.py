"""How well the worth of a launch is known: python -m benchmarks.launch [--retail FILE] [--seeds N] [--first-seed N]."""

from __future__ import annotations

from typing import Any

import pandas as pd

from aurora_spark import estimate_effects
from aurora_spark.tables.schema import LAUNCHES
from benchmarks import planted
from benchmarks.planted import ATTRIBUTES, METRICS, Job
from benchmarks.tables import markdown

# The keywords of `planted` in each setting, and those of the run.
SETTINGS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "effects": ({}, {}),
    "no effects": ({"scale": 0}, {}),
    "effects, 90/10": ({"treated_share": 0.1}, {}),
    "no effects, 90/10": ({"scale": 0, "treated_share": 0.1}, {}),
    "explained effects": ({"driver": "step, kink and category"}, {"explain": ATTRIBUTES}),
    "no effects, 15 attributes": ({"scale": 0}, {"explain": ATTRIBUTES}),
}


def one_run(job: Job) -> list[dict[str, Any]]:
    """Returns what one experiment shows. Amounts are shares of the control's whole total."""
    noise, (planting, more) = job.rows(), SETTINGS[job.setting]
    case = planted.planted(noise, job.seed, **planting)
    given = case.settings | more | ({"attributes": case.attributes} if more else {})
    result = estimate_effects(case.rows, metrics={"total": METRICS["total"]}, goals={"total": "up"}, **given)
    effects, whole = result.effects, noise.rows["numerator"].sum()
    truth = case.effects["total"][effects["unit"]]
    worth = truth[effects["chosen"].to_numpy(bool)].sum()
    true = pd.Series([truth.sum(), worth, worth - truth.sum()], LAUNCHES)
    found = result.diagnostics.query("diagnostic == 'launch_value'").set_index("subject").loc[[*LAUNCHES]]
    # An interval of no width holds a truth that differs from it only by rounding.
    holds = (found["ci_lower"] - 1e-9 * whole <= true) & (true <= found["ci_upper"] + 1e-9 * whole)
    row = {
        **{f"holds {name}": float(one) for name, one in holds.items()},
        "claims a gain": float(found["ci_lower"].iloc[2] > 0),
        "true worth": worth / whole,
        "estimate > 0": truth[effects["estimate"] > 0].sum() / whole,
        "stated": found["value"].iloc[1] / whole,
        "half width": (found["ci_upper"] - found["ci_lower"]).iloc[1] / 2 / whole,
        "positive raw effects": effects["raw_estimate"].clip(lower=0).sum() / whole,
    }
    return [job.names | row]


def main() -> None:
    means = (
        planted.measure(__doc__, SETTINGS, one_run)
        .drop(columns="seed")
        .groupby(["setting", "noise"], sort=False)
        .mean()
    )
    print(markdown(means.map("{:.1%}".format).reset_index()))


if __name__ == "__main__":
    main()
