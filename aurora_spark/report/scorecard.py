"""The scorecard: a row for each comparison, with its overall lift, its guardrail and its warnings."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from aurora_spark.report import blocks
from aurora_spark.report.blocks import Block, column, estimates
from aurora_spark.report.content import Comparison, Content, Message
from aurora_spark.text.answer import Answer, Criteria
from aurora_spark.text.number_text import as_setting
from aurora_spark.text.sentences import CHANGES
from aurora_spark.wording import counted

# What a warning is about, by its diagnostic. Any other is about the input.
TOPICS = {
    "sample_ratio": "traffic split",
    "design": "assignment",
    "exposure": "assignment",
    "cohorts": "ramp",
    "exchangeability": "buckets",
    "buckets": "buckets",
    "copied_buckets": "buckets",
    "no_noise": "too little data",
    "too_few_units": "too little data",
    "not_fitted": "not fitted",
    "cells": "daily sums",
    "before": "earlier period",
}
OUTCOMES = ("failed", "unclear", "passed")


def warning_topics(warnings: Sequence[Message]) -> str | None:
    """Returns what these warnings are about, or None if there are none."""
    return ", ".join(sorted({TOPICS.get(one.diagnostic, "input") for one in warnings})) or None


def _over_time(answer: Answer) -> str | None:
    return next((CHANGES[answer.clear_side, direction].removeprefix("The ") for direction in answer.changing), None)


def columns(comparisons: Sequence[Comparison], criteria: Criteria) -> list[Block]:
    """Returns the columns that follow the comparisons' names. Those that none has a value for are left out."""
    answers = [one.answer for one in comparisons]
    figure, found = blocks.figure(answers), []
    signs = [one.clear_sign for one in answers]
    found += estimates("Overall lift", "lift", "overall_lift", figure("overall_lift"), clear_sign=signs)
    if any(one.overall and not one.get("overall_lift") for one in answers):
        found += estimates("Overall effect", "amount", "overall_effect", figure("overall_effect"))
    if any(outcomes := [one.guardrail for one in answers]):
        limits = [criteria.guardrails.get(one.scope["metric"]) for one in answers]
        found.append(column("Guardrail", "outcome", {"guardrail": outcomes, "guardrail_limit": limits}))
    if criteria.goals:
        decisions = [one.scorecard["decision"] for one in comparisons]
        found.append(column("Its arm's decision", "decision", {"decision": decisions}))
    if any(topics := [warning_topics(one.warnings) for one in comparisons]):
        found.append(column("Warnings", "warning", {"warnings": topics}))
    if any(directions := [*map(_over_time, answers)]):
        found.append(column("Over time", "text", {"direction": directions}))
    n_units = column(criteria.noun.many.capitalize(), "count", {"units": [one.n_units for one in answers]})
    return [*found, *blocks.call_counts(answers), *[n_units] * bool(criteria.unit)]


def legend(answers: Sequence[Answer], criteria: Criteria) -> str:
    """Returns how to read the scorecard."""
    text = (
        f"A lift is the change from the control. The brackets hold its {as_setting(criteria.level)} interval: the "
        "values that the data cannot rule out."
    )
    if any(one.guardrail for one in answers):
        text += " A guardrail passes only if the interval rules out its limit, and no warning casts doubt on it."
    if any(one.has_verdicts for one in answers):
        text += (
            f" {criteria.noun.many.capitalize()} are called up or down if the data single them out as having moved by "
            f"over {as_setting(criteria.threshold)}."
        )
    if len(answers) > 1:
        text += " A change is clear only if chance would seldom give one like it among its experiment's comparisons."
    return text


def tally(content: Content) -> str:
    """Returns the scorecard in one line."""
    answers, n_warnings = content.answers, sum(one.is_warning for one in content.messages)
    outcomes = Counter(one.guardrail for one in answers)
    parts = [
        f"{counted(len(answers), 'comparison')}, {sum(bool(one.clear_sign) for one in answers):,} with a clear change."
    ]
    if guardrails := ", ".join(f"{outcomes[name]:,} {name}" for name in OUTCOMES if outcomes[name]):
        parts.append(f"Guardrails: {guardrails}.")
    return " ".join([*parts, f"{counted(n_warnings, 'warning')}." if n_warnings else "No check raised a warning."])
