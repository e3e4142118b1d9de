"""A row for each comparison, or for each segment of one."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from xml.etree.ElementTree import Element

from aurora_spark.report.data_table import Cell, Number, data_table
from aurora_spark.report.elements import panel
from aurora_spark.tables.answer import SIDES, Answer, Criteria
from aurora_spark.tables.sentences import as_amount, as_lift, as_setting, as_share

# About 2 MB of page.
MAX_COMPARISONS = 5000

Columns = list[tuple[str, list[Cell]]]


def figure_columns(answers: Sequence[Answer]) -> Columns:
    """By heading. Those that no answer has are left out."""

    def estimated(heading: str, diagnostic: str, subject: str | None, form: Callable[[float], str]) -> Columns:
        found = [one.get(diagnostic, subject) for one in answers]
        return [(heading, [Number.estimated(one, form) for one in found])] if any(found) else []

    columns = estimated("overall lift", "overall_lift", None, as_lift)
    if any(one.get("overall_effect") and not one.get("overall_lift") for one in answers):
        columns += estimated("overall effect", "overall_effect", None, as_amount)
    columns += estimated("trend", "trend", None, as_lift)
    for side in SIDES:
        columns += estimated(f"share {side}", "share_of_units", side, as_share)
    for index, side in enumerate(SIDES if any(one.has_verdicts for one in answers) else ()):
        columns.append((f"called {side}", [Number.of(a.calls[index] if a.has_verdicts else math.nan) for a in answers]))
    return [*columns, ("units", [Number.of(one.n_units) for one in answers])]


def comparison_columns(answers: Sequence[Answer]) -> Columns:
    """The scope of each, and then its figures."""
    scopes: Columns = [
        (name, ["" if one.scope[name] is None else str(one.scope[name]) for one in answers])
        for name in answers[0].scope
    ]
    return scopes + figure_columns(answers)


def table_of(columns: Columns, name: str) -> Element:
    """A `data_table`."""
    return data_table([heading for heading, _ in columns], zip(*(cells for _, cells in columns), strict=True), name)


def legend(answers: Sequence[Answer], criteria: Criteria) -> str:
    """How to read the `figure_columns`."""
    text = f"Under each figure is its {as_setting(criteria.level)} interval."
    if any(one.get("trend") for one in answers):
        text += " The trend is the late lift less the early one."
    if any(one.has_verdicts for one in answers):
        text += (
            f" A share is of the units whose true lift is past {as_setting(criteria.threshold)} that way, "
            "whether or not they can be called."
        )
    return text


def overview(answers: Sequence[Answer], criteria: Criteria) -> Element:
    """`answers` has the largest first."""
    shown = answers[:MAX_COMPARISONS]
    how = f"{legend(shown, criteria)} Among many comparisons, a few intervals exclude zero by chance."
    if len(shown) < len(answers):
        how += f" These are the largest {len(shown):,} of {len(answers):,}. The diagnostics table has them all."
    return panel("All comparisons", how, table_of(comparison_columns(shown), "overview"))
