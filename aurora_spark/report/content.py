"""What a report is about: a run's comparisons, from its small tables, in the order that a review should take them."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from aurora_spark.checks.changing_split import SPLIT_CHANGE
from aurora_spark.decision.rule import LAUNCH, STOP
from aurora_spark.errors import SettingsError
from aurora_spark.packing.labels import label, natural_order
from aurora_spark.report.query import Locator
from aurora_spark.tables import provenance, scorecard
from aurora_spark.tables.run import Run
from aurora_spark.text import answer
from aurora_spark.text.answer import Answer, Criteria
from aurora_spark.text.metric_words import MetricDescription
from aurora_spark.text.names import names, title
from aurora_spark.wording import listing, setting

# The terms of `models` that the page draws.
_DRAWN_TERMS = r"order\[\d+\]"

Key = tuple[Any, ...]


class Message(NamedTuple):
    """A note or a warning. Its `key` is a group, an arm and a metric, with None for each that it is not limited to."""

    key: Key
    title: str  # the name of what it is about, or "" for the whole run
    diagnostic: str
    text: str
    is_warning: bool
    subject: str | None

    @property
    def placed(self) -> str:
        """The text, after what it is about."""
        return ": ".join(filter(None, (self.title, self.text)))


@dataclass
class Comparison:
    """One group, arm and metric, with its rows of `diagnostics` and `models`."""

    answer: Answer
    metric: MetricDescription
    messages: list[Message]  # those about it, about its group or arm, and about the whole run
    scorecard: Mapping[str, Any] = field(default_factory=dict)  # its row of that table
    parts: dict[str, list[Answer]] = field(default_factory=dict)  # of each segment or day, by `segment_column`
    terms: list[tuple[str, str, float]] = field(default_factory=list)  # the component, the term and its value
    ramp_days: Sequence[str] = ()  # those on which its group's split of new users changed, in order

    @property
    def key(self) -> Key:
        """The values of the group columns, the arm and the metric."""
        return tuple(self.answer.scope.values())

    @property
    def may_launch(self) -> bool:
        """Whether the decision on its arm is to launch."""
        return self.scorecard.get("decision") == LAUNCH

    @property
    def warnings(self) -> list[Message]:
        """The messages that are warnings."""
        return [one for one in self.messages if one.is_warning]


def _rows(table: pd.DataFrame, columns: Sequence[str]) -> Iterable[Key]:
    return zip(*(table[name].tolist() for name in columns), strict=True)


def _messages(run: Run) -> list[Message]:
    """Returns a run's messages in an order that does not depend on the rows'. Those about the whole run come first."""
    rows = run.diagnostics[answer.has_note_or_warning(run.diagnostics)]
    columns = [*run.by, "arm", "metric"]
    pairs = zip(_rows(rows, columns), _rows(rows, ["diagnostic", "message", "warning", "subject"]), strict=True)
    found = (Message(key, title(names(dict(zip(columns, key, strict=True)))), *rest) for key, rest in pairs)
    return sorted(found, key=lambda one: one[1:-1])


def in_groups(answers: Sequence[Answer], wanted: Sequence[object]) -> list[Answer]:
    """Returns the comparisons of the wanted groups, or all if none is named.

    A group of several columns is named by all of their values with commas between, or by any one of them.
    """

    def spellings(group: Key) -> set[str]:
        parts = [*map(label, group)]
        return {*parts, ",".join(parts), ", ".join(parts)} if parts else set()

    asked = {", ".join(map(label, one)) if isinstance(one, tuple) else label(one) for one in wanted}
    groups = {group: spellings(group) for group in dict.fromkeys(one.group for one in answers)}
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
        concerned = {key for one in answers for key in scorecard.wider_scopes(tuple(one.scope.values()))}
        messages = [one for one in _messages(run) if not groups or one.key in concerned]
        return cls(run, Criteria.of(run.models), answers, len({one.group for one in every}), messages)

    @property
    def settings(self) -> dict[str, Any]:
        """The run's settings, by name."""
        return {name: json.loads(text) for name, text in sorted(answer.setting_texts(self.run.models).items())}

    @cached_property
    def scorecard(self) -> dict[Key, dict[str, Any]]:
        """Each comparison's row of the `scorecard` table."""
        return scorecard.rows(self.run.scorecard, self.run.by)

    def row_of(self, one: Answer) -> dict[str, Any]:
        """Returns a comparison's row of the `scorecard` table."""
        return self.scorecard[tuple(one.scope.values())]

    @property
    def release(self) -> str | None:
        """The release that fitted the run, if that was recorded."""
        return provenance.of(self.run.models).get(provenance.RELEASE_TERM)

    def locator(self, comparisons: Sequence[Comparison]) -> Locator:
        """Returns what finds these comparisons' rows in `effects`."""
        return Locator(self.run.by, self.run.unit_columns, [one.key for one in comparisons])

    def for_review(self) -> list[Answer]:
        """Returns the comparisons by group: first launches, then stops and failed guardrails, then the furthest moves.

        A group's move is the furthest from zero that any of its overall lifts has been shown to be.
        """
        metrics, by_group = [*(self.settings.get("metrics") or ())], defaultdict(list)
        warned = {one.key[:-2] for one in self.messages if one.is_warning}
        for one in self.answers:
            by_group[one.group].append(one)

        def urgency(own: list[Answer]) -> tuple[bool, bool, float, bool]:
            lifts = (lift for one in own if (lift := one.get("overall_lift")) and one.clear_sign)
            shown = max((min(abs(lift.lower), abs(lift.upper)) for lift in lifts), default=0.0)
            decisions = {self.row_of(one)["decision"] for one in own}
            is_harm = STOP in decisions or any(one.guardrail == "failed" for one in own)
            # Engines differ in the last digits, which must not decide the order.
            return LAUNCH in decisions, is_harm, round(shown, 6), own[0].group in warned

        def place(one: Answer) -> tuple[str, int]:
            return one.scope["arm"] or "", metrics.index(one.scope["metric"]) if metrics else 0

        return [one for own in sorted(by_group.values(), key=urgency, reverse=True) for one in sorted(own, key=place)]

    def comparisons(self, chosen: Sequence[Answer]) -> list[Comparison]:
        """Returns all that the small tables say of these comparisons."""
        run, columns = self.run, [*self.run.by, "arm", "metric"]
        settings, messages = self.settings, defaultdict(list)
        metrics = {name: MetricDescription.named(name, settings) for name in {one.scope["metric"] for one in chosen}}
        for message in self.messages:
            messages[message.key].append(message)
        found, ramp_days = {}, defaultdict(set)
        changes = run.diagnostics[run.diagnostics["diagnostic"] == SPLIT_CHANGE]
        for *group, moment in _rows(changes, [*run.by, "subject"]):
            ramp_days[tuple(group)].add(moment.partition(" ")[0])
        for one in chosen:
            key = tuple(one.scope.values())
            own = [message for wider in scorecard.wider_scopes(key) for message in messages[wider]]
            metric, days = metrics[one.scope["metric"]], sorted(ramp_days[one.group])
            found[key] = Comparison(one, metric, own, self.row_of(one), ramp_days=days)

        rows = run.diagnostics[[key in found for key in _rows(run.diagnostics, columns)]]
        for part in answer.answers_by(rows, [*columns, *answer.segment_columns(run.by)]):
            *values, column, _ = part.scope.values()
            comparison = found[tuple(values)]
            if column is None:
                comparison.answer = replace(part, scope=comparison.answer.scope)
            else:
                comparison.parts.setdefault(column, []).append(part)
        terms = run.models[(run.models["component"] == "blend") | run.models["term"].str.fullmatch(_DRAWN_TERMS)]
        for key, term in zip(_rows(terms, columns), _rows(terms, ["component", "term", "value"]), strict=True):
            if key in found:
                found[key].terms.append(term)
        return [*found.values()]
