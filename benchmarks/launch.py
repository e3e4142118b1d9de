"""How well the worth of a launch is known: python -m benchmarks.launch [--retail FILE] [--seeds N] [--first-seed N]."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from aurora_spark import estimate_effects
from aurora_spark.tables.schema import LAUNCHES
from benchmarks import planted
from benchmarks.planted import ATTRIBUTES, METRICS, Noise
from benchmarks.tables import markdown

# The keywords of `planted` in each setting, and those of the run.
SETTINGS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "effects": ({}, {}),
    "no effects": ({"scale": 0}, {}),
    "all gain 5%": ({"scale": 0, "mean": 0.05}, {}),
    "effects, 90/10": ({"treated_share": 0.1}, {}),
    "no effects, 90/10": ({"scale": 0, "treated_share": 0.1}, {}),
    "effects, 4 buckets": ({"buckets": 4}, {}),
    "explained effects": ({"driver": "step, kink and category"}, {"explain": ATTRIBUTES}),
    "no effects, 15 attributes": ({"scale": 0}, {"explain": ATTRIBUTES}),
}


def one_run(noise: Noise, seed: int, planting: dict[str, Any], more: dict[str, Any]) -> dict[str, float]:
    """Returns what one experiment shows. Amounts are shares of the control's whole total."""
    case = planted.planted(noise, seed, **planting)
    given = case.settings | more | ({"attributes": case.attributes} if more else {})
    result = estimate_effects(case.rows, metrics={"total": METRICS["total"]}, goals={"total": "up"}, **given)
    effects, whole = result.effects, noise.rows["numerator"].sum()
    truth = case.effects["total"][effects["unit"]]
    worth = truth[effects["chosen"].to_numpy(bool)].sum()
    true = pd.Series([truth.sum(), worth, worth - truth.sum()], LAUNCHES)
    found = result.diagnostics.query("diagnostic == 'launch_value'").set_index("subject").loc[[*LAUNCHES]]
    # An interval of no width holds a truth that differs from it only by rounding.
    holds = (found["ci_lower"] - 1e-9 * whole <= true) & (true <= found["ci_upper"] + 1e-9 * whole)
    return {
        **{f"holds {name}": float(one) for name, one in holds.items()},
        "claims a gain": float(found["ci_lower"].iloc[2] > 0),
        "true worth": worth / whole,
        "estimate > 0": truth[effects["estimate"] > 0].sum() / whole,
        "stated": found["value"].iloc[1] / whole,
        "half width": (found["ci_upper"] - found["ci_lower"]).iloc[1] / 2 / whole,
        "positive raw effects": effects["raw_estimate"].clip(lower=0).sum() / whole,
    }


def measure(make: Callable[[int], Noise], setting: str, seeds: range) -> pd.Series:
    """Returns the means of a setting's runs."""
    return pd.DataFrame([one_run(make(seed), seed, *SETTINGS[setting]) for seed in seeds]).mean()


def main() -> None:
    parser = planted.parser(__doc__, SETTINGS)
    args = parser.parse_args()
    seeds, rows = range(args.first_seed, args.first_seed + args.seeds), []
    for name, make in planted.noises(args.retail).items():
        for setting in (args.setting or SETTINGS) if name in (args.noise or [name]) else ():
            rows.append({"noise": name, "setting": setting, **measure(make, setting, seeds).map("{:.1%}".format)})
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
