"""The page's plain HTML: its heading, the words around the cards and the scorecard, the glossary and the settings."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

from aurora_spark.decision.rule import DECISIONS, LAUNCH
from aurora_spark.report import glossary, scorecard
from aurora_spark.report.content import Content, Message
from aurora_spark.report.details import MAX_MESSAGES
from aurora_spark.report.elements import table, tag
from aurora_spark.report.notebook import plain_decisions, plain_scorecard
from aurora_spark.text import sentences, worth
from aurora_spark.text.answer import LAUNCH_VALUE, Answer
from aurora_spark.text.lead import lead
from aurora_spark.text.names import first_few, names, title

# The warnings after these are folded away, so that they do not bury the scorecard.
OPEN_WARNINGS = 5
# Among this many experiments that do nothing, one may well be launched by chance.
MANY_EXPERIMENTS = 10
SOME_LUCK = "Each experiment is judged alone, so among this many, a launch with a small gain may be luck."
NO_GOALS = (
    "There is no decision, since the run has no goals. To get one, run it with `--goal METRIC=up` or `=down`, or with "
    "`goals=` in Python."
)
HOW_TO_READ_CARDS = (
    "Each dot is a lift and each bar its interval, against a solid line at zero. A dashed line is a guardrail's limit, "
    "and the shade beyond it a breach. The scale is under each card. A metric's name leads to its details."
)
HOW_TO_ADD_GROUPS = "`aurora-spark report --group VALUE`, or `groups=` in Python, makes a page for the groups you name."
HOW_TO_ADD_UNITS = (
    "`aurora-spark report --unit-key KEY`, or `unit_keys=` in Python, brings in any other, and `--group VALUE` leaves "
    "more room for one group."
)


def page_title(content: Content) -> str:
    """Returns the page's title."""
    return f"Effects for run {content.run.run_id}"


def header(content: Content) -> Element:
    """Returns the heading with the lookup, which every view has. The script reveals the lookup, since it needs it."""
    prompt = f"Look up {content.criteria.noun.many}: a key, a name, or a pasted list"
    box = tag("textarea", rows="1", placeholder="Key, name or list", id="query", autocomplete="off", spellcheck="false")
    largest = tag("a", f"The ten largest {content.criteria.noun.many}", href="#largest")
    lookup = tag("form", tag("label", prompt, for_="query"), box, largest, role="search", hidden="")
    return tag("header", tag("h1", tag("a", page_title(content), href="#")), lookup)


def _messages(messages: Sequence[Message], style: str) -> list[Element]:
    items = [tag("p", one.placed, class_=style) for one in messages[:MAX_MESSAGES]]
    if (more := len(messages) - MAX_MESSAGES) > 0:
        items.append(tag("p", f"{more:,} more are in the comparisons' details, and in the diagnostics table."))
    return items


def _warnings(content: Content) -> Iterator[Element]:
    if warnings := [one for one in content.messages if one.is_warning]:
        items = _messages(warnings, "warning")
        yield tag("h2", "Warnings")
        yield tag("p", "A warning means that an assumption looks broken. Settle it before acting.", class_="how")
        yield from items[:OPEN_WARNINGS]
        if len(warnings) > OPEN_WARNINGS:
            yield tag("details", tag("summary", f"{len(warnings) - OPEN_WARNINGS:,} more"), *items[OPEN_WARNINGS:])


def _limits(content: Content, n_shown: int, absent_keys: Sequence[str]) -> Iterator[Element]:
    if (n_groups := len({one.group for one in content.answers})) < content.n_groups:
        yield tag(
            "p", f"This page is limited to {n_groups:,} of the run's {content.n_groups:,} groups.", class_="limit"
        )
    if n_shown < len(content.answers):
        text = (
            f"To stay small, this page holds {n_shown:,} of the {len(content.answers):,} comparisons: those of the "
            f"groups with a launch, a stop or a failed guardrail, and then those that moved furthest. "
            f"{HOW_TO_ADD_GROUPS}"
        )
        yield tag("p", text, class_="limit")
    if absent_keys:
        yield tag("p", f"These keys were asked for, and have no rows: {', '.join(absent_keys)}.", class_="limit")


def _settings(content: Content) -> Element:
    settings = content.settings
    method = f"Method: {settings['method']}. Target: {settings['target']}."
    method *= bool(content.criteria.unit)
    method += f" Fitted by aurora-spark {content.release}." if content.release else ""
    notes = [one for one in content.messages if not one.is_warning and one.key[-1] is None]
    given = ((name, json.dumps(one, ensure_ascii=False)) for name, one in settings.items() if one not in (None, [], {}))
    parts = tag("p", method), *_messages(notes, ""), table(["setting", "value"], given)
    return tag("details", tag("summary", "Notes and settings"), *parts)


def _decisions(content: Content) -> str:
    """Returns the decisions in one line, which names what may launch. A lone decision needs only its card."""
    arms: dict[str, dict[str, None]] = {decision: {} for decision in DECISIONS}
    names_arms = len({one.scope["arm"] for one in content.answers}) > 1
    for one in content.for_review():
        arms[content.row_of(one)["decision"]][title(names(one.scope)[: -1 if names_arms else -2])] = None
    if sum(map(len, arms.values())) == 1:
        return ""
    parts = [f"{decision.capitalize()}: {first_few([*own])}." for decision, own in arms.items() if own]
    is_lucky = bool(arms[LAUNCH]) and len({one.group for one in content.answers}) >= MANY_EXPERIMENTS
    return " ".join([*["Nothing may launch."] * (not arms[LAUNCH]), *parts, *[SOME_LUCK] * is_lucky])


def view(content: Content, shown: Sequence[Answer], absent_keys: Sequence[str]) -> Element:
    """Returns the view that the page opens on. The script fills in the cards and the scorecard of those `shown`."""
    answers, criteria = content.answers, content.criteria
    needs_script = tag("p", "The charts, the details and the lookup need JavaScript.")
    tally = _decisions(content) if criteria.goals else NO_GOALS
    # An arm that may launch has these words on its own card.
    has_worth = any(one.get(LAUNCH_VALUE, "all") and content.row_of(one)["decision"] != LAUNCH for one in shown)
    return tag(
        "main",
        tag("h2", "Decisions" if criteria.goals else "Results"),
        *[tag("p", tally, class_="tally")] * bool(tally),
        *_limits(content, len(shown), absent_keys),
        tag("div", tag("noscript", needs_script, *plain_decisions(content, shown)), id="cards"),
        tag("p", f"{HOW_TO_READ_CARDS} {sentences.looks(criteria)}", class_="how"),
        *[tag("p", worth.assumptions(criteria), class_="how")] * has_worth,
        *_warnings(content),
        tag("h2", "Scorecard"),
        tag("p", scorecard.tally(content)),
        tag("div", tag("noscript", *plain_scorecard(shown, criteria)), id="scorecard"),
        tag("p", scorecard.legend(answers, criteria), class_="how"),
        tag("details", tag("summary", "In words"), *(tag("p", text) for text in lead(answers, criteria))),
        _settings(content),
        id="home",
    )


def footer(content: Content) -> Element:
    """Returns the glossary, which every view has."""
    terms = glossary.terms(content.criteria, any(one.has_verdicts for one in content.answers))
    entries = (part for term, meaning in terms.items() for part in (tag("dt", term), tag("dd", meaning)))
    return tag("footer", tag("details", tag("summary", "What the words mean"), tag("dl", *entries)))
