"""The cards that the page opens on: each experiment's decisions, lifts and worth. `scripts/cards.js` draws them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from aurora_spark.lifts.guardrails import FAILED, UNCLEAR
from aurora_spark.report.blocks import Block
from aurora_spark.report.chart import RESOLUTION, Axis, percent
from aurora_spark.report.content import Comparison
from aurora_spark.report.elements import clipped
from aurora_spark.report.scorecard import warning_topics
from aurora_spark.text import sentences, worth
from aurora_spark.text.answer import CHOSEN_UNITS, Answer, Criteria
from aurora_spark.text.names import first_few, names, title
from aurora_spark.text.number_text import as_amount, as_lift, as_limit, as_setting, interval
from aurora_spark.wording import counted

# An axis reaches at most this many times as far as its largest lift, limit or typical bound, so that one wild
# interval cannot flatten the rest. It has this many steps, so that its labels fit a phone.
REACH, STEPS = 3, 4
# Up to this many cards share one axis, so that a small lift looks small. Among more, one large lift would flatten all.
SHARED_AXIS = 5
# A card has the text of this many warnings. The comparisons' details have the others.
MAX_WARNINGS = 5

# A comparison, after its position on the page.
Placed = tuple[int, Comparison]


def _axis(answers: Sequence[Answer], criteria: Criteria) -> Axis:
    """Returns the axis that these lifts share. It holds zero and every limit."""
    lifts = np.array([lift for one in answers if (lift := one.get("overall_lift"))]).reshape(-1, 3)
    points = np.array([0, *lifts[:, 0], *(criteria.guardrails.get(one.scope["metric"], 0) for one in answers)])
    bounds = lifts[:, 1:][np.isfinite(lifts[:, 1:])]
    reach = REACH * max(np.abs(points).max(), np.median(np.abs(bounds)) if len(bounds) else 0)
    return Axis.over("lift", [*points, *bounds.clip(-reach, reach)], percent, most=STEPS)


def _places(axis: Axis, values: Sequence[float]) -> list[int]:
    return np.clip(axis.places([one for one in values if not np.isnan(one)]), 0, RESOLUTION).tolist()


def _row(place: int, answer: Answer, axis: Axis, criteria: Criteria) -> Block:
    """Returns one metric's lift, with the words that stand for its drawing in a screen reader."""
    metric, lift, overall = answer.scope["metric"], answer.get("overall_lift"), answer.overall
    form = as_lift if lift else as_amount
    figure = form(overall.value) + " in its own units" * (not lift) if overall else "no figures"
    bounds = interval(overall, form) if overall else ""
    spoken = [figure, bounds and f"{as_setting(criteria.level)} interval {bounds}"]
    spoken.append("a clear change" if answer.clear_sign else "no clear change")
    row: Block = {"comparison": place, "figure": figure, "interval": bounds and f"({bounds})"}
    row |= {"places": _places(axis, lift or ()), "isClear": bool(answer.clear_sign), "goal": criteria.goals.get(metric)}
    if answer.guardrail:
        limit = criteria.guardrails[metric]
        row["guardrail"] = answer.guardrail
        row["limit"] = {"text": as_limit(limit), "place": _places(axis, [limit])[0], "isUpper": limit > 0}
        spoken.append(f"guardrail {as_limit(limit)} {answer.guardrail}")
    return row | {"spoken": ", ".join(filter(None, spoken))}


def _open_guardrails(answers: Sequence[Answer]) -> str:
    """Returns the words that stand in for a decision where a guardrail did not pass."""
    outcomes = {FAILED: "Guardrail failed", UNCLEAR: "Guardrail unclear, which is no pass"}
    metrics = {outcome: [one.scope["metric"] for one in answers if one.guardrail == outcome] for outcome in outcomes}
    return " ".join(f"{outcomes[outcome]}: {first_few(own)}." for outcome, own in metrics.items() if own)


def _facts(comparisons: Sequence[Comparison]) -> str:
    """Returns an arm's users and days. A metric with a window may have fewer, so these are the most of any."""
    rows = [one.scorecard for one in comparisons]
    users = max((row.get("control_users") or 0) + (row.get("treated_users") or 0) for row in rows)
    counts = {"user": users, "day": max(row.get("days") or 0 for row in rows)}
    return ", ".join(counted(n, noun) for noun, n in counts.items() if n)


def _worths(own: Sequence[Placed], criteria: Criteria) -> Iterator[Block]:
    for place, one in own:
        if text := worth.figures(one.answer, criteria):
            is_listed = one.may_launch and 0 < one.answer.count(CHOSEN_UNITS, "units") < one.answer.n_units
            link = f"List the chosen {criteria.noun.many}" * is_listed
            yield {"text": clipped(worth.introduced(text, one.may_launch)), "comparison": place, "link": link}


def _arm(own: Sequence[Placed], axis: Axis, criteria: Criteria) -> Block:
    comparisons = [one for _, one in own]
    first, answers = comparisons[0], [one.answer for one in comparisons]
    *group, arm, _ = names(first.answer.scope)
    warnings = [*dict.fromkeys(message for one in comparisons for message in one.warnings)]
    found = ((one.scope["metric"], sentences.findings(one, criteria)) for one in answers)
    worths = [*_worths(own, criteria)]
    return {
        "name": clipped(arm or ""),
        "title": clipped(title([*group, arm]) or "All rows"),
        "decision": first.scorecard.get("decision"),
        "reason": clipped(first.scorecard.get("reason") or _open_guardrails(answers)),
        "facts": _facts(comparisons),
        "warned": f"{counted(len(warnings), 'warning')} to settle before acting: {warning_topics(warnings)}",
        "warnings": [clipped(one.text) for one in warnings[:MAX_WARNINGS]],
        "rows": [_row(place, one.answer, axis, criteria) for place, one in own],
        "findings": [clipped(f"{metric}: {' '.join(texts)}") for metric, texts in found if texts],
        "worth": worths,
        "assumptions": worth.assumptions(criteria) * bool(worths and first.may_launch),
    }


def cards(comparisons: Sequence[Comparison], criteria: Criteria) -> list[Block]:
    """Returns a card for each experiment. The comparisons of an experiment, and of an arm, must be neighbours."""
    found, every = [], [one.answer for one in comparisons]
    shared = _axis(every, criteria) if len({one.group for one in every}) <= SHARED_AXIS else None
    for _, of_group in groupby(enumerate(comparisons), lambda placed: placed[1].answer.group):
        own = [*of_group]
        answers = [one.answer for _, one in own]
        axis = shared or _axis(answers, criteria)
        arms = [_arm([*of_arm], axis, criteria) for _, of_arm in groupby(own, lambda placed: placed[1].key[-2])]
        ticks = axis.ticks if any(one.get("overall_lift") for one in answers) else {}
        scale = {"zero": _places(axis, [0])[0], "places": _places(axis, [*ticks]), "ticks": [*ticks.values()]}
        name = title(names(answers[0].scope)[:-2]) or "The experiment"
        found.append({"name": clipped(name), "arms": arms, "axis": scale})
    return found
