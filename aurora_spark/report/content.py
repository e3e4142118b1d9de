"""What a report shows, as small pandas tables. An engine supplies the part that comes from `effects`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aurora_spark.tables.run import Run

# These keep the page near a megabyte, and quick to read, however large the run.
MAX_SECTIONS = 6
MAX_NOTES = 50
SAMPLE_UNITS = 3000
EXTREMES = 10
FIGURES = dict.fromkeys(("estimate", "raw_estimate", "ci_lower", "ci_upper", "prob_positive", "unit_size"), "double")

# The values of the group columns, the arm and the metric that make one task.
Scope = dict[str, Any]


class Highlights(NamedTuple):
    """From one task's rows of `effects`. Each frame ends with the FIGURES."""

    clear: tuple[int, int] | None  # the intervals above zero and those below it; None if there are no intervals
    sample: pd.DataFrame  # about SAMPLE_UNITS units
    gains: pd.DataFrame  # the EXTREMES largest estimates of units with data, after their keys
    losses: pd.DataFrame


class Section(NamedTuple):
    """One group, arm and metric: its `Highlights`, and its rows of `models` and `diagnostics`."""

    scope: Scope
    n_units: int
    clear: tuple[int, int] | None
    sample: pd.DataFrame
    gains: pd.DataFrame
    losses: pd.DataFrame
    terms: pd.DataFrame
    findings: pd.DataFrame

    def found(self, diagnostic: str) -> pd.DataFrame:
        return self.findings[self.findings["diagnostic"] == diagnostic]


class Content(NamedTuple):
    """`settings` holds JSON texts. `notes` holds the first of the `n_notes` diagnostics that have a message."""

    run_id: str
    by: list[str]
    unit: list[str]
    settings: dict[str, str]
    n_tasks: int
    notes: pd.DataFrame
    n_notes: int
    sections: list[Section]


def _rows_of(table: pd.DataFrame, scope: Scope) -> pd.DataFrame:
    own = [table[name].isna() if value is None else table[name] == value for name, value in scope.items()]
    return table[np.logical_and.reduce(own)]


def gather(run: Run, highlights: Callable[[Scope, int], Highlights]) -> Content:
    """Of many tasks, the largest are shown. `highlights` is given a task's scope and its count of units."""
    names, diagnostics = [*run.by, "arm", "metric"], run.diagnostics
    counted = diagnostics[diagnostics["diagnostic"] == "status_count"]
    sizes: Counter[tuple[Any, ...]] = Counter()
    for *task, units in counted[[*names, "value"]].itertuples(index=False, name=None):
        sizes[tuple(task)] += int(units)
    largest = sorted(sizes, key=lambda task: (-sizes[task], [(value is not None, value) for value in task]))

    def section(task: tuple[Any, ...]) -> Section:
        scope = dict(zip(names, task, strict=True))
        small = _rows_of(run.models, scope), _rows_of(diagnostics, scope)
        return Section(scope, sizes[task], *highlights(scope, sizes[task]), *small)

    notes = diagnostics[diagnostics["message"].notna()].sort_values("warning", ascending=False, kind="stable")
    settings = run.models[run.models["component"] == "settings"]
    return Content(
        run_id=run.run_id,
        by=list(run.by),
        unit=list(run.unit),
        settings=dict(zip(settings["term"], settings["setting"], strict=True)),
        n_tasks=len(sizes),
        notes=notes.head(MAX_NOTES),
        n_notes=len(notes),
        sections=[section(task) for task in largest[:MAX_SECTIONS]],
    )
