"""What a report shows, as small pandas tables. An engine supplies the part that comes from `effects`."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from aurora_spark.tables import answer, provenance, schema
from aurora_spark.tables.answer import Answer, Criteria, Scope
from aurora_spark.tables.run import Run

# These keep the page to a few megabytes, and quick to read, however large the run.
MAX_SECTIONS = 6
MAX_NOTES = 50
SAMPLE_UNITS = 3000
# Called units on the whole page, shared evenly between its sections and their two sides.
MAX_CALLED = 4000
EXTREMES = 10
FIGURES = (
    dict.fromkeys(("estimate", "raw_estimate", "ci_lower", "ci_upper", "control_value", "unit_size"), "double")
    | schema.LIFTS
)


def unit_slots(unit: Collection[str]) -> list[str]:
    """Names for the unit's keys that no figure has."""
    return [f"key {position}" for position in range(len(unit))]


def selection(run: Run, present: Collection[str]) -> dict[str, str]:
    """For each slot, figure and "status", its column in `effects`. Format version 1 lacks some that are `present`."""
    added = schema.added_names("effects", [*run.by, *run.unit])
    wanted = dict(zip(unit_slots(run.unit), run.unit, strict=True)) | {
        name: added.get(name, name) for name in [*FIGURES, "status"]
    }
    return {name: column for name, column in wanted.items() if column in present}


class Request(NamedTuple):
    """What is wanted of one task's rows of `effects`."""

    scope: Scope
    n_units: int
    called: int | None  # how many of the surest calls on each side; None for the EXTREMES largest estimates


class Highlights(NamedTuple):
    """The rows for a `Request`, with the columns of the `selection`."""

    sample: pa.Table  # about SAMPLE_UNITS units
    listed: pa.Table  # those that went up, and then those that went down


class Section(NamedTuple):
    """One group, arm and metric: its `Highlights`, and its rows of `models` and `diagnostics`."""

    answer: Answer
    segments: dict[str, list[Answer]]  # by column
    curves: dict[str, list[Answer]]  # by day, and by days since exposure
    sample: pd.DataFrame
    listed: pd.DataFrame
    terms: pd.DataFrame
    findings: pd.DataFrame

    def found(self, diagnostic: str) -> pd.DataFrame:
        return self.findings[self.findings["diagnostic"] == diagnostic]

    @property
    def raw_lifts(self) -> pd.Series:
        """Of the sampled units that have one."""
        control = self.sample["control_value"]
        return (self.sample["raw_estimate"] / control.where(control > 0)).dropna()


class Content(NamedTuple):
    """`settings` holds JSON texts. `notes` holds the first of the `n_notes` diagnostics that have a message."""

    run_id: str
    by: list[str]
    unit: list[str]
    settings: dict[str, str]
    release: str | None
    criteria: Criteria
    answers: list[Answer]  # of every task, the largest first
    notes: pd.DataFrame
    n_notes: int
    sections: list[Section]

    @property
    def unit_slots(self) -> list[str]:
        return unit_slots(self.unit)


def _rows_of(table: pd.DataFrame, scope: Scope) -> pd.DataFrame:
    own = [table[name].isna() if value is None else table[name] == value for name, value in scope.items()]
    return table[np.logical_and.reduce(own)]


def _segments(findings: pd.DataFrame, names: list[str]) -> dict[str, list[Answer]]:
    """The user's own columns come before the fifths."""
    found: dict[str, list[Answer]] = {}
    for one in answer.answers_by(findings, names):
        found.setdefault(one.scope[names[0]], []).append(one)
    return dict(sorted(found.items(), key=lambda column: column[0] == schema.BY_SIZE))


def gather(run: Run, highlights: Callable[[Request], Highlights]) -> Content:
    """Returns the content. Of many tasks, those whose effect is changing get a section first, and then the largest."""
    diagnostics, names = run.diagnostics, answer.segment_columns(run.by)
    answers = answer.headlines(diagnostics, run.by)
    shown = sorted(answers, key=lambda one: not one.changing)[:MAX_SECTIONS]

    def section(headline: Answer) -> Section:
        scope, called = headline.scope, MAX_CALLED // (2 * len(shown)) if headline.has_verdicts else None
        rows = _rows_of(diagnostics, scope)
        findings, by_segment = rows[rows[names[0]].isna()], rows[rows[names[0]].notna()]
        sample, listed = (
            schema.from_arrow(one, FIGURES) for one in highlights(Request(scope, headline.n_units, called))
        )
        (whole,) = answer.answers_by(findings, list(scope))
        segments = _segments(by_segment, names)
        # A segment has units, and a day has none.
        curves = {name: segments.pop(name) for name, parts in [*segments.items()] if not parts[0].n_units}
        return Section(whole, segments, curves, sample, listed, _rows_of(run.models, scope), findings)

    notes = diagnostics[diagnostics["message"].notna()].sort_values("warning", ascending=False, kind="stable")
    return Content(
        run_id=run.run_id,
        by=list(run.by),
        unit=list(run.unit),
        settings=answer.setting_texts(run.models),
        release=provenance.of(run.models).get(provenance.RELEASE_TERM),
        criteria=Criteria.of(run.models),
        answers=answers,
        notes=notes.head(MAX_NOTES),
        n_notes=len(notes),
        sections=[*map(section, shown)],
    )
