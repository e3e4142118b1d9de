"""A metric in words, for a reader who does not know its formula."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from aurora_spark.input import formulas
from aurora_spark.text.number_text import as_days

ALL_TRAFFIC, PER_USER = "scaled to all traffic", "per user"


def _summed(name: str) -> str:
    """Returns what a formula's numerator or denominator adds up, as in "click events"."""
    if formulas.counts_rows(name):
        return formulas.counted_table(name) or "events"
    if (aggregate := formulas.aggregate(name)) is None:
        return name
    if aggregate.function != formulas.COUNT_IF:
        return "values"
    kind = re.fullmatch(r"[\w.]+\s*==?\s*'([^\W\d][\w -]*)'", aggregate.sql)
    events = f"{kind[1] if kind else 'matching'} events"
    return f"users with {events}" if formulas.counts_users_if(name) else events


class MetricDescription(NamedTuple):
    """A metric's formula and its `meaning` in words, what its units' sizes count, and how a total's level is scaled."""

    formula: str = ""
    meaning: str = ""
    size: str = "volume"
    basis: str = ""
    has_whole_sizes: bool = True  # a denominator is taken for a count, and a total only if its formula counts
    rules: str = ""  # any window and cap, as clauses

    @classmethod
    def named(cls, name: str, settings: Mapping[str, Any]) -> MetricDescription:
        """Returns one of the metrics of a run with these settings."""
        formula, cap, days = ((settings.get(keyword) or {}).get(name) for keyword in ("metrics", "caps", "windows"))
        rules = "" if days is None else f", within {as_days(days)} of exposure"
        rules += (
            "" if cap is None else f", with each user's total capped at {cap if isinstance(cap, str) else f'{cap:g}'}"
        )
        return cls.of(formula)._replace(rules=rules)

    @classmethod
    def of(cls, text: str | None) -> MetricDescription:
        """Returns the metric with this formula. Ready-made replicates have none."""
        if text is None:
            return cls(size="replicates")
        if (read := formulas.plain_reading(text)) is None:
            return cls(text, text)
        above, factor = _summed(read.numerator), f", times {read.factor:,.12g}" * (read.factor != 1)
        counts = formulas.is_function(read.numerator) and read.numerator.lower().startswith("count")
        if read.denominator is None:
            return cls(text, f"the total of {above}{factor}", above, ALL_TRAFFIC, counts)
        if formulas.counts_users(read.denominator):
            return cls(text, f"{above} per user{factor}", above, PER_USER, counts)
        below = _summed(read.denominator)
        return cls(text, f"{above} divided by {below}{factor}", below)
