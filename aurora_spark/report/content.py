"""What a report is about: a run's comparisons, from its small tables, in the order that a review should take them."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pandas as pd

from aurora_spark.errors import SettingsError
from aurora_spark.input import formulas
from aurora_spark.packing.labels import label, natural_order
from aurora_spark.report.query import Locator
from aurora_spark.tables import provenance
from aurora_spark.tables.run import Run
from aurora_spark.text import answer
from aurora_spark.text.answer import Answer, Criteria
from aurora_spark.text.number_text import as_days
from aurora_spark.wording import listing, setting

# The terms of `models` that the page draws.
_DRAWN_TERMS = r"order\[\d+\]"

Key = tuple[Any, ...]


class Message(NamedTuple):
    """A note or a warning. Its `key` is a group, an arm and a metric, with None for each that it is not limited to."""

    key: Key
    diagnostic: str
    text: str
    is_warning: bool

    @property
    def placed(self) -> str:
        """The text, after what it is about."""
        return ": ".join(filter(None, (title(self.key), self.text)))


def title(key: Key) -> str:
    """Returns the name of a group, an arm or a comparison, from the values that it has."""
    return " / ".join(str(value) for value in key if value is not None)


class MetricDescription(NamedTuple):
    """A metric's formula, what its units' sizes count, and how a total's level is scaled."""

    formula: str = ""
    size: str = "the metric's denominator"
    basis: str = ""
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
            return cls(size="the count of its replicates")
        if (read := formulas.plain_reading(text)) is None:
            return cls(text)
        if read.denominator is None:
            return cls(text, read.numerator, "scaled to all traffic")
        return (
            cls(text, read.numerator, "per user")
            if formulas.counts_users(read.denominator)
            else cls(text, read.denominator)
        )


@dataclass
class Comparison:
    """One group, arm and metric, with its rows of `diagnostics` and `models`."""

    answer: Answer
    metric: MetricDescription
    messages: list[Message]  # those about it, about its group or arm, and about the whole run
    parts: dict[str, list[Answer]] = field(default_factory=dict)  # of each segment or day, by `segment_column`
    terms: list[tuple[str, str, float]] = field(default_factory=list)  # the component, the term and its value

    @property
    def key(self) -> Key:
        """The values of the group columns, the arm and the metric."""
        return tuple(self.answer.scope.values())

    @property
    def warnings(self) -> list[Message]:
        """The messages that are warnings."""
        return [one for one in self.messages if one.is_warning]


def _rows(table: pd.DataFrame, names: Sequence[str]) -> Iterable[Key]:
    return zip(*(table[name].tolist() for name in names), strict=True)


def _messages(run: Run) -> list[Message]:
    """Returns a run's messages in an order that does not depend on the rows'. Those about the whole run come first."""
    rows = run.diagnostics[answer.has_note_or_warning(run.diagnostics)]
    keys, others = _rows(rows, [*run.by, "arm", "metric"]), _rows(rows, ["diagnostic", "message", "warning"])
    found = (Message(key, *rest) for key, rest in zip(keys, others, strict=True))
    return sorted(found, key=lambda one: (title(one.key), one[1:]))


def _wider(key: Key) -> list[Key]:
    """Returns the keys of the messages that concern a comparison, the widest first."""
    *group, arm, metric = key
    groups = ([None] * len(group), group)
    return [
        *dict.fromkeys(
            (*one, *rest) for one in groups for rest in ((None, None), (None, metric), (arm, None), (arm, metric))
        )
    ]


def in_groups(answers: Sequence[Answer], wanted: Sequence[object]) -> list[Answer]:
    """Returns the comparisons of the wanted groups, or all if none is named.

    A group of several columns is named by all of their values with commas between, or by any one of them.
    """

    def names(group: Key) -> set[str]:
        parts = [*map(label, group)]
        return {*parts, ",".join(parts), ", ".join(parts)} if parts else set()

    asked = {", ".join(map(label, one)) if isinstance(one, tuple) else label(one) for one in wanted}
    groups = {group: names(group) for group in dict.fromkeys(one.group for one in answers)}
    if unknown := sorted(asked.difference(*groups.values())):
        present = natural_order(", ".join(map(label, group)) for group in groups if group)
        there = f"Its groups are {listing(present)}." if present else f"It was fitted with no {setting('by')}."
        raise SettingsError(f"The run has no group {listing(unknown)}. {there}")
    return [one for one in answers if not asked or asked & groups[one.group]]


@dataclass(frozen=True)
class Content:
    """A run, or some of its groups.

    Attributes:
        run: The run.
        answers: The headlines of every comparison of those groups, in the lead's order.
        n_groups: How many groups the whole run has.
        messages: The notes and warnings that concern those groups.
    """

    run: Run
    criteria: Criteria
    answers: list[Answer]
    n_groups: int
    messages: list[Message]

    @classmethod
    def of(cls, run: Run, groups: Sequence[object] = ()) -> Content:
        """Returns the content for these groups, or for all. Raises a SettingsError for a group that the run lacks."""
        every = answer.headlines(run.diagnostics, run.by)
        answers = in_groups(every, groups)
        concerned = {key for one in answers for key in _wider(tuple(one.scope.values()))}
        messages = [one for one in _messages(run) if not groups or one.key in concerned]
        return cls(run, Criteria.of(run.models), answers, len({one.group for one in every}), messages)

    @property
    def settings(self) -> dict[str, Any]:
        """The run's settings, by name."""
        return {name: json.loads(text) for name, text in sorted(answer.setting_texts(self.run.models).items())}

    @property
    def release(self) -> str | None:
        """The release that fitted the run, if that was recorded."""
        return provenance.of(self.run.models).get(provenance.RELEASE_TERM)

    def locator(self, comparisons: Sequence[Comparison]) -> Locator:
        """Returns what finds these comparisons' rows in `effects`."""
        return Locator(self.run.by, self.run.unit_columns, [one.key for one in comparisons])

    def for_review(self) -> list[Answer]:
        """Returns the comparisons by group: first those with a failed guardrail, then those that moved furthest.

        A group's move is the furthest from zero that any of its overall lifts has been shown to be.
        """
        metrics, by_group = [*(self.settings.get("metrics") or ())], defaultdict(list)
        warned = {one.key[:-2] for one in self.messages if one.is_warning}
        for one in self.answers:
            by_group[one.group].append(one)

        def urgency(own: list[Answer]) -> tuple[bool, float, bool]:
            lifts = (lift for one in own if (lift := one.get("overall_lift")) and one.clear_sign)
            shown = max((min(abs(lift.lower), abs(lift.upper)) for lift in lifts), default=0.0)
            # Engines differ in the last digits, which must not decide the order.
            return any(one.guardrail == "failed" for one in own), round(shown, 6), own[0].group in warned

        def place(one: Answer) -> tuple[str, int]:
            return one.scope["arm"] or "", metrics.index(one.scope["metric"]) if metrics else 0

        return [one for own in sorted(by_group.values(), key=urgency, reverse=True) for one in sorted(own, key=place)]

    def comparisons(self, chosen: Sequence[Answer]) -> list[Comparison]:
        """Returns all that the small tables say of these comparisons."""
        run, names = self.run, [*self.run.by, "arm", "metric"]
        settings, messages = self.settings, defaultdict(list)
        metrics = {name: MetricDescription.named(name, settings) for name in {one.scope["metric"] for one in chosen}}
        for message in self.messages:
            messages[message.key].append(message)
        found = {}
        for one in chosen:
            key = tuple(one.scope.values())
            own = [message for wider in _wider(key) for message in messages[wider]]
            found[key] = Comparison(one, metrics[one.scope["metric"]], own)

        rows = run.diagnostics[[key in found for key in _rows(run.diagnostics, names)]]
        for part in answer.answers_by(rows, [*names, *answer.segment_columns(run.by)]):
            *values, column, _ = part.scope.values()
            comparison = found[tuple(values)]
            if column is None:
                comparison.answer = replace(part, scope=comparison.answer.scope)
            else:
                comparison.parts.setdefault(column, []).append(part)
        terms = run.models[(run.models["component"] == "blend") | run.models["term"].str.fullmatch(_DRAWN_TERMS)]
        for key, term in zip(_rows(terms, names), _rows(terms, ["component", "term", "value"]), strict=True):
            if key in found:
                found[key].terms.append(term)
        return [*found.values()]
