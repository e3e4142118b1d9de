"""The notes on a run's method, which the terminal shows with `--verbose`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from aurora_spark.text.number_text import as_amount, as_share

# What each status of a row of `effects` means. They follow a count of units.
STATUSES = {
    "ok": "with enough data",
    "sparse": "with data in few buckets",
    "no_data": "with no data in an arm",
    "too_few_units": "too few to learn from, so with raw effects",
    "not_fitted": "not fitted, so with raw effects",
    "unknown_noise": "whose noise is unknown, so with no interval",
}


def engine_line(summary: Mapping[str, Any]) -> str:
    """Returns which engine ran a command, and why."""
    return f"{summary['engine']}, since {summary['engine_reason']}"


def statuses(counts: Mapping[str, float]) -> str:
    """Returns the count of units with each status, in words."""
    return "; ".join(f"{counts[name]:,.0f} {words}" for name, words in STATUSES.items() if counts.get(name))


def gain(value: float) -> str:
    """Returns how a fit's held-out error compares with that of the raw effects. An estimate of it may be under 0."""
    share = "under 1%" if value > 0.99 else f"about {as_share(1 - value)}"
    return (
        f"On data that they were not fitted to, the estimates have {share} of the raw effects' squared error. "
        "That measures the noise removed, and is no sign of an effect."
    )


def _effect(row: Mapping[str, Any]) -> str:
    bounds = "" if row["ci_lower"] is None else f" ({as_amount(row['ci_lower'])} to {as_amount(row['ci_upper'])})"
    return f"{row['scope']}: {as_amount(row['value'])}{bounds}"


def by_kind(summary: Mapping[str, Any]) -> dict[str, list[str]]:
    """Returns all the notes in a run's summary, under the word for their kind."""

    def of_answers(name: str) -> list[str]:
        return [f"{one['scope']}: {one[name]}" for one in summary["answers"] if one[name]]

    found = {
        "in words": summary["lead"],
        "engine": [engine_line(summary)] if "engine" in summary else [],
        "design": [summary["design"]],
        "rows": [", ".join(f"{n:,} {kind.replace('_', ' ')}" for kind, n in summary["input_rows"].items() if n)],
        "units": [statuses(summary["statuses"])] * bool(summary["units"]),
        "overall": [*map(_effect, summary["overall_effects"])],
        "gain": [f"{row['scope']}: {gain(row['value'])}" for row in summary["gains"]],
        "largest": of_answers("largest_units"),
        "wait": of_answers("wait"),
        "note": summary["notes"],
    }
    return {kind: [*filter(None, texts)] for kind, texts in found.items()}
