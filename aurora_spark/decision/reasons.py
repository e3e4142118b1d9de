"""The reason for a treated arm's decision, in one sentence."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from aurora_spark.decision.rule import LAUNCH, STOP, Evidence
from aurora_spark.lifts.guardrails import DOUBTS
from aurora_spark.lifts.waits import EXPECTED_WIDTH, WIDTH_DAYS
from aurora_spark.text.answer import Answer, Criteria
from aurora_spark.text.names import joined
from aurora_spark.text.number_text import as_amount, as_lift, as_limit, as_size, interval
from aurora_spark.wording import counted


def _change(answer: Answer, with_interval: bool = False) -> str:
    """Returns a comparison's lift, or failing that its effect, or why it has neither."""
    if (overall := answer.overall) is None:
        return "its users' windows are still open" if answer.awaits_windows else "an arm has no data"
    if answer.get("overall_lift") is None:
        return f"{as_amount(overall.value)} in its own units, with no lift"
    if not overall.has_interval:
        return f"{as_lift(overall.value)}, with no interval"
    return as_lift(overall.value) + f", between {interval(overall, as_lift).replace(' to ', ' and ')}" * with_interval


def _wait(days: float) -> str:
    return "over a year" if math.isinf(days) else f"about {counted(round(days), 'more day')}"


def _outlook(answer: Answer) -> str:
    """Returns how well more days would measure an open goal, or "" with no trusted forecast. It promises no gain."""
    for day in WIDTH_DAYS:
        if width := answer.get(EXPECTED_WIDTH, str(day)):
            return f"; {counted(day, 'more day')} would measure it to about ±{as_size(width.value / 2)}"
    return ""


def _goals(answers: Sequence[Answer], outcome: str) -> Iterator[str]:
    if answers:
        named = [f"{one.scope['metric']} ({_change(one)})" for one in answers]
        yield f"the goal{'s' * (len(named) > 1)} {joined(named)} clearly {outcome}"


def _guardrails(answers: Sequence[Answer], criteria: Criteria, outcome: str, is_open: bool = False) -> Iterator[str]:
    if answers:
        by_name = {one.scope["metric"]: _change(one, is_open) for one in answers}
        named = [f"{name} ({change}; limit {as_limit(criteria.guardrails[name])})" for name, change in by_name.items()]
        verb = ("are " if len(named) > 1 else "is ") * is_open
        yield f"the guardrail{'s' * (len(named) > 1)} on {joined(named)} {verb}{outcome}"


def _doubts(subjects: Sequence[str]) -> Iterator[str]:
    if subjects:
        causes = [f"{DOUBTS[subject]} (the warning {subject})" for subject in subjects]
        yield f"the lifts may be biased, since {joined(causes)}"


def _what_is_open(evidence: Evidence, criteria: Criteria) -> str:
    # A guardrail that only a doubt keeps from passing needs no more data, and the doubt has a clause of its own.
    held = [one for one in evidence.open_guardrails if one.doubts]
    unclear = [one for one in evidence.open_guardrails if not one.doubts]
    clauses = [*_guardrails(unclear, criteria, "unclear", is_open=True), *_doubts(evidence.doubts)]
    if held:
        clauses[-1] += f", so {next(_guardrails(held, criteria, 'cannot pass'))}"
    if (days := evidence.days_needed) is not None:
        clauses[0] += f", and should take {_wait(days)} to settle"
    if evidence.improved:
        return f"{next(_goals(evidence.improved, 'improved'))}, but {', and '.join(clauses)}"
    named = [f"{one.scope['metric']} ({_change(one)}{_outlook(one)})" for one in evidence.open_goals]
    goals = f"the goal {named[0]} has" if len(named) == 1 else f"the goals {joined(named)} have"
    return ", and ".join([f"{goals} not clearly improved", *clauses])


def reason(evidence: Evidence, criteria: Criteria) -> str:
    """Returns the sentence that gives the grounds of an arm's decision, with the metrics and their lifts."""
    gains = [*_goals(evidence.improved, "improved")]
    if evidence.decision == LAUNCH:
        text = ", and ".join([*gains, *_guardrails(evidence.passed, criteria, "passed")])
    elif evidence.decision == STOP:
        harms = [*_guardrails(evidence.failed, criteria, "failed"), *_goals(evidence.worsened, "worsened")]
        caveats = ", and ".join([*gains, *_doubts(evidence.doubts)])
        text = ", though ".join(filter(None, (", and ".join(harms), caveats)))
    else:
        text = _what_is_open(evidence, criteria)
    return f"{text[0].upper()}{text[1:]}."
