"""How often the checks of events and assignments warn: on sound warehouses, and on those with a planted fault."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from aurora_spark import estimate_effects
from aurora_spark.lifts.guardrails import DOUBTS
from benchmarks import warehouses
from benchmarks.jobs import measure_all
from benchmarks.tables import markdown
from benchmarks.warehouses import FAULTS, Tables

# One sound warehouse in this many is of real orders, if those are given.
REAL_EVERY = 5
# A ramp comes here with no plan, so one that is too small to be seen is rightly tested against an even split.
UNPLANNED = {"treated_share"}


def doubts(tables: Tables) -> set[str]:
    """Returns the subjects of the warnings that would keep a guardrail from passing."""
    rows = estimate_effects(tables.events, assignments=tables.assignments, **tables.settings).diagnostics
    return set(rows["subject"][rows["warning"]]) & set(DOUBTS) - UNPLANNED


def _sound(retail: Path | None, seed: int) -> list[dict[str, Any]]:
    is_real = retail is not None and seed % REAL_EVERY == 0
    tables = warehouses.orders(retail, seed) if retail and is_real else warehouses.simulated(seed)
    found = {"data": "orders" if is_real else "simulated", "seed": seed, "warnings": ", ".join(sorted(doubts(tables)))}
    return [found | tables.traits]


def _faulty(job: tuple[str, int]) -> list[dict[str, Any]]:
    """Plants a fault where it can show: users keep coming, each with a visit, and the events' times are fine."""
    fault, seed = job
    fixed = {"enrolment": ("by visit", "steady")[seed % 2], "precision": ("us", "s")[seed // 2 % 2]}
    plant, subjects = FAULTS[fault]
    tables = warehouses.simulated(seed, **fixed)
    return [{"fault": fault, "seed": seed, "named": bool(doubts(plant(tables)) & set(subjects))} | tables.traits]


def main() -> None:
    """Prints the counts of both."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--retail", type=Path, help="the Online Retail orders, with customers in slots")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 200), metavar=("FIRST", "END"))
    parser.add_argument("--faulty", type=int, default=20, metavar="N", help="warehouses for each fault")
    parser.add_argument("--csv", type=Path, help="also save each faulty warehouse's outcome and traits")
    args = parser.parse_args()
    seeds = range(*args.seeds)
    sound: pd.DataFrame = measure_all(partial(_sound, args.retail), seeds, None)
    print(markdown(sound.groupby(["data", "warnings"]).size().reset_index(name="warehouses")), end="\n\n")
    print(markdown(sound[sound["warnings"] != ""]), end="\n\n", flush=True)
    if args.faulty:
        faulty = measure_all(_faulty, [(fault, seed) for fault in FAULTS for seed in seeds[: args.faulty]], args.csv)
        print(markdown(faulty.groupby("fault", sort=False)["named"].agg(["sum", "size"]).reset_index()))


if __name__ == "__main__":
    main()
