"""A run's summary, from its diagnostics. It is ready for JSON, and `printout.py` lays it out for a terminal."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from aurora_spark.lifts.waits import DAYS_NEEDED, EXPECTED_WIDTH
from aurora_spark.text import answer, sentences, worth
from aurora_spark.text.lead import lead
from aurora_spark.text.names import value_name

# A run may have thousands of groups. The JSON summary and the diagnostics table hold them all.
MAX_LINES = 8


def scope(row: Mapping[str, Any], by: Sequence[str]) -> str:
    """The group, arm and metric that a row is about, or "" for the whole run."""
    parts = [f"{name}={row[name]}" for name in by if not pd.isna(row[name])]
    return ", ".join(parts + [row[name] for name in ("arm", "metric") if not pd.isna(row[name])])


def messages(rows: pd.DataFrame, by: Sequence[str]) -> list[str]:
    """Returns each row's message, after what it is about. An arm that is named by a number reads as "arm 1"."""
    named = rows.assign(arm=[arm if pd.isna(arm) else value_name("arm", arm) for arm in rows["arm"]])
    return [": ".join(filter(None, (scope(row, by), row["message"]))) for row in named.to_dict("records")]


def warnings(diagnostics: pd.DataFrame, by: Sequence[str]) -> list[str]:
    return messages(diagnostics[diagnostics["warning"]], by)


def digest(diagnostics: pd.DataFrame, by: Sequence[str]) -> dict[str, Any]:
    def rows(diagnostic: str) -> pd.DataFrame:
        return diagnostics[diagnostics["diagnostic"] == diagnostic]

    def counts(diagnostic: str) -> dict[str, int]:
        return {name: int(n) for name, n in rows(diagnostic).groupby("subject", sort=False)["value"].sum().items()}

    def figures(diagnostic: str, *names: str) -> list[dict[str, Any]]:
        return [
            {"scope": scope(row, by)} | {name: None if pd.isna(row[name]) else row[name] for name in names}
            for row in rows(diagnostic).to_dict("records")
        ]

    is_statement = (diagnostics["diagnostic"] == "design") & (diagnostics["subject"] == "statement")
    is_note = answer.has_note_or_warning(diagnostics) & ~(is_statement | diagnostics["warning"])
    return {
        "design": next(iter(diagnostics["message"][is_statement]), None),
        "input_rows": counts("input_rows"),
        "statuses": counts("status_count"),
        "overall_effects": figures("overall_effect", "value", "ci_lower", "ci_upper"),
        "gains": figures("gain_over_aggregate", "value", "std_error"),
        "notes": messages(diagnostics[is_note], by),
        "warnings": warnings(diagnostics, by),
    }


def in_words(diagnostics: pd.DataFrame, models: pd.DataFrame, by: Sequence[str]) -> dict[str, Any]:
    """Returns the kind of look, the `lead`, and each comparison's words and figures in `answers`, largest first."""
    answers, criteria = answer.headlines(diagnostics, by), answer.Criteria.of(models)

    def figure(estimate: answer.Estimate | None) -> dict[str, float | None] | None:
        values = (None if pd.isna(value) else value for value in estimate or ())
        return dict(zip(("value", "ci_lower", "ci_upper"), values, strict=False)) or None

    def entry(one: answer.Answer) -> dict[str, Any]:
        found: dict[str, Any] = {"scope": scope(one.scope, by), "sentence": sentences.sentence(one, criteria)}
        found |= {name: figure(one.get(name)) for name in ("overall_lift", "lift_from_rate", "lift_from_mix")}
        found["clear_change"], found["guardrail"] = one.clear_side, one.guardrail
        for side, n_called in zip(answer.SIDES, one.calls, strict=True):
            found[f"share_{side}"] = figure(one.get("share_of_units", side))
            found[f"called_{side}"] = n_called if one.has_verdicts else None
        found[answer.OWN_CALLS] = one.count(answer.OWN_CALLS) if one.get(answer.OWN_CALLS) else None
        found["differing_values"] = sorted(one.differing_values)
        found["trend"], found["direction"] = figure(one.get("trend")), next(iter(one.changing), None)
        waits = {subject: days.value for (name, subject), days in one.figures.items() if name == DAYS_NEEDED}
        found["days_needed"] = {subject: None if math.isinf(days) else round(days) for subject, days in waits.items()}
        found["expected_width"] = {
            key[1]: width.value for key, width in one.figures.items() if key[0] == EXPECTED_WIDTH
        }
        found["wait"] = sentences.waits(one, criteria) or None
        found["largest_units"] = sentences.largest_units(one, criteria) or None
        found["findings"], found["worth"] = sentences.findings(one, criteria), worth.figures(one, criteria) or None
        found["choosing_gains"] = worth.gain_of_choosing(one, criteria) > 0
        return found

    kind = {"sequential": criteria.sequential, "looks": sentences.looks(criteria), "level": criteria.level}
    kind["worth_assumes"] = worth.assumptions(criteria) if criteria.goals else None
    return kind | {"lead": lead(answers, criteria), "answers": [*map(entry, answers)]}


def first_lines(lines: list[str], most: int = MAX_LINES) -> list[str]:
    """Returns the first lines, and one more that counts any others."""
    return lines[:most] + [f"and {len(lines) - most:,} more in the diagnostics table"] * (len(lines) > most)
