"""The scorecard of a run's summary, as a table for the terminal."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from aurora_spark.text import columns
from aurora_spark.text.answer import SIDES
from aurora_spark.text.number_text import as_amount, as_level, as_lift, as_limit, as_setting

# An entry of the summary's `scorecard`, together with the same comparison's entry in `answers`.
Row = Mapping[str, Any]
CLEAR = "*"
_TO_RIGHT = ("Control", "Effect", "Lift ", "Up", "Down")


def _shown(value: Any, form: Callable[[Any], str]) -> str:
    return "" if value is None else form(value)


def _interval(row: Row) -> str:
    """Returns the interval of the lift, or failing that of the effect. The summary has None for an infinite bound."""
    name, form = ("effect", as_amount) if row["lift"] is None else ("lift", as_lift)
    if row[name] is None:
        return "no figures"
    bounds = row[f"{name}_lower"], row[f"{name}_upper"]
    return "" if bounds == (None, None) else " to ".join(_shown(bound, form) or "no limit" for bound in bounds)


def _cells(row: Row, level: float) -> dict[str, str]:
    mark, has_lift = CLEAR * bool(row["clear_change"]), row["lift"] is not None
    cells = {
        "Metric": row["metric"],
        "Control": _shown(row["control_value"], as_level),
        "Effect": _shown(row["effect"], as_amount) + mark * (not has_lift),
        # The space keeps the digits, and the heading, in line with those of a lift that has the mark.
        "Lift ": as_lift(row["lift"]) + (mark or " ") if has_lift else "",
        f"{as_setting(level)} interval": _interval(row),
        "Goal": row["goal"] or "",
        "Guardrail": _shown(row["guardrail"], lambda outcome: f"{as_limit(row['guardrail_limit'])} {outcome}"),
    }
    return cells | {side.capitalize(): _shown(row[f"called_{side}"], "{:,}".format) for side in SIDES}


def lines(arms: Sequence[tuple[str, Sequence[Row]]], level: float) -> list[str]:
    """Returns the table of these treated arms, each with its name and its rows, and a line on how to read it."""
    cells = [(name, [_cells(row, level) for row in rows]) for name, rows in arms]
    every = [row for _, rows in cells for row in rows]
    headings = [heading for heading in every[0] if any(row[heading] for row in every)]
    sections = [(name, [[row[heading] for heading in headings] for row in rows]) for name, rows in cells]
    has_clear = any(row["clear_change"] for _, rows in arms for row in rows)
    legend = f"{CLEAR} marks a clear change." if has_clear else "No overall change is clear."
    legend += " Up and Down count the units that can be singled out." * ("Up" in headings)
    return [*columns.table(headings, sections, _TO_RIGHT), legend]
