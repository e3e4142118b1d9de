"""Runs a benchmark's measurements on every core."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd


def measure_all(measure: Callable[[Any], list[dict[str, Any]]], jobs: Sequence[Any], csv: Path | None) -> pd.DataFrame:
    """The rows of every job, which are also saved if there is a `csv`. It shows its progress."""
    rows = []
    with ProcessPoolExecutor() as pool:
        for done, found in enumerate(pool.map(measure, jobs), 1):
            rows += found
            print(f"\r{done} of {len(jobs)}", end="\n" * (done == len(jobs)), file=sys.stderr)
    table = pd.DataFrame(rows)
    if csv:
        table.to_csv(csv, index=False)
    return table
