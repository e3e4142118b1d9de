"""A run's answer in plain words. The terminal, the report and a notebook all lead with these sentences."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from statistics import median

from aurora_spark.tables.answer import SIDES, Answer, Criteria, Estimate
from aurora_spark.wording import counted, listing

# Up to this many comparisons of one experiment each get a sentence in the lead. More are summed up by metric.
FEW = 6
# A sentence about many comparisons names this many of those that change, and of the segments that differ.
NAMED = 3
NOT_A_COVARIATE = "Their estimates and verdicts do not know of this."
# A share of the units whose interval starts below this is not shown to be more than none.
LEAST_SHARE = 0.005
# A smaller lift would read as 0.00%, with a sign that means nothing.
ROUNDS_TO_ZERO = 0.00005


def as_lift(value: float) -> str:
    """Signed, in percent, with the digits that its size calls for."""
    if abs(value) < ROUNDS_TO_ZERO:
        return "0%"
    if math.isinf(value):
        return "no limit"
    digits = 0 if abs(value) >= 0.9995 else 2 if abs(value) < 0.00095 else 1
    return f"{value:+,.{digits}%}"


def as_size(value: float) -> str:
    """As a lift, without the sign."""
    return as_lift(value).lstrip("+-")


def as_share(value: float) -> str:
    """In whole percent, but near the ends, where that would hide the difference from none or all."""
    return f"{value:.{1 if 0.0005 <= min(value, 1 - value) < 0.0095 else 0}%}"


def as_setting(value: float) -> str:
    """In percent, as exactly as it was given."""
    return f"{100 * value:g}%"


def as_amount(value: float) -> str:
    """Signed, in a metric's own units."""
    return f"{value:+,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:+.3g}"


def interval(estimate: Estimate, form: Callable[[float], str]) -> str:
    """As in "2% to 5%", or "" if there is none."""
    return f"{form(estimate.lower)} to {form(estimate.upper)}" if estimate.has_interval else ""


def with_interval(estimate: Estimate, form: Callable[[float], str]) -> str:
    """As in "3% (2% to 5%)"."""
    return form(estimate.value) + (f" ({interval(estimate, form)})" if estimate.has_interval else "")


def _opening(answer: Answer) -> str:
    *group, (_, arm), (_, metric) = answer.scope.items()
    where = ", ".join(f"{name}={value}" for name, value in group)
    if arm is None:
        return f"In {where}, {metric}" if where else str(metric)
    arm = f"arm {arm}" if len(arm) == 1 or arm.isdigit() else arm
    return f"In {where}, with {arm}, {metric}" if where else f"With {arm}, {metric}"


def _name(answer: Answer) -> str:
    """Returns a comparison's group and arm."""
    return ", ".join(str(value) for value in [*answer.scope.values()][:-1] if value is not None)


def _overall(answer: Answer) -> str:
    if (lift := answer.get("overall_lift")) is None:
        if (effect := answer.get("overall_effect")) is None:
            return "has no overall effect, since an arm has no data"
        return f"has an overall effect of {with_interval(effect, as_amount)}, in its own units"
    if not lift.has_interval:
        return f"changed by {as_lift(lift.value)} overall"
    if not lift.clear_sign:
        return f"shows no clear change overall: {with_interval(lift, as_lift)}"
    return f"{'rose' if lift.value > 0 else 'fell'} {as_size(lift.value)} overall ({interval(lift, as_lift)})"


def _shows_moved_units(answer: Answer) -> bool:
    shares = (answer.get("share_of_units", side) for side in SIDES)
    return any(answer.calls) or any(share.lower >= LEAST_SHARE for share in shares if share)


def claims_an_effect(answer: Answer) -> bool:
    """Says whether a comparison's sentences claim any effect: overall, on some units, or in a segment."""
    overall = answer.get("overall_lift") or answer.get("overall_effect")
    return bool(overall and overall.clear_sign) or _shows_moved_units(answer) or bool(answer.differing)


def largest_units(answer: Answer, level: float) -> str:
    """Returns how many of the largest units' own data disagree with their pooled lift, or "" if none was compared."""
    if not (compared := answer.count("largest_units", "compared")):
        return ""
    return (
        f"The own data of {answer.count('largest_units', 'disagreeing'):,} of the {compared:,} largest units "
        f"disagree with their pooled lift, and chance alone gives about {round(compared * (1 - level)):,}."
    )


def _shares(answer: Answer, threshold: str) -> str:
    up, down = (answer.get("share_of_units", side) for side in SIDES)
    if up is None or down is None:
        return ""
    units = counted(answer.count("verdict_count"), "unit")
    if not _shows_moved_units(answer):
        unseen = f"up to {as_share(up.upper)} could be higher, and up to {as_share(down.upper)} lower"
        return f"The data do not show a change of over {threshold} in any of the {units}" + (
            f", though {unseen}." if max(up.upper, down.upper) >= LEAST_SHARE else "."
        )
    return (
        f"Of {units}, about {with_interval(up, as_share)} are over {threshold} higher, "
        f"and {with_interval(down, as_share)} over {threshold} lower."
    )


def _calls(answer: Answer, fdr: str) -> str:
    up, down = answer.calls
    if not up + down:
        return "No single unit can be called up or down."
    return f"{up:,} can be called up and {down:,} down, with up to {fdr} of those calls expected to be wrong."


def sentence(answer: Answer, criteria: Criteria) -> str:
    """One comparison's answer: the overall change, then who is past the threshold and who can be named."""
    parts = [f"{_opening(answer)} {_overall(answer)}.", *answer.changing.values()]
    if answer.has_verdicts:
        parts += [_shares(answer, as_setting(criteria.threshold)), _calls(answer, as_setting(criteria.fdr))]
    return " ".join(filter(None, [*parts, *answer.differing.values()]))


def looks(criteria: Criteria) -> str:
    """Returns which kind of verdicts and overall intervals a run has."""
    if criteria.sequential:
        return "Sequential: the verdicts and overall intervals may be acted on at any look."
    return "Single look: the verdicts and overall intervals hold if you act once, on a day chosen in advance."


def _wait(days: Estimate | None, goal: str) -> str:
    if days is None:
        return ""
    if not days.value:
        return f"Already {goal}."
    wait = "over a year" if math.isinf(days.value) else f"about {counted(round(days.value), 'more day')}"
    return f"It takes {wait} until {goal}."


def waits(answer: Answer, criteria: Criteria) -> str:
    """Returns how long the experiment must go on, or "" if that was not forecast."""
    goals = {
        "overall": f"the overall lift is known to ±{as_setting(criteria.threshold)}",
        "verdicts": "half of the volume has a clear verdict",
    }
    return " ".join(filter(None, (_wait(answer.get("days_needed", name), goal) for name, goal in goals.items())))


def are_many(answers: Sequence[Answer]) -> bool:
    """Whether a run opens on an overview: it has several experiments, or more than a FEW comparisons."""
    return len(answers) > FEW or len({tuple(one.scope.values())[:-2] for one in answers}) > 1


def _across(metric: str, answers: Sequence[Answer], criteria: Criteria) -> str:
    overall = (one.get("overall_lift") or one.get("overall_effect") for one in answers)
    signs = [one.clear_sign for one in overall if one]
    text = (
        f"Across {counted(len(answers), 'comparison')}, {metric} clearly rose in {signs.count(1):,} "
        f"and fell in {signs.count(-1):,}"
    )
    if lifts := [lift.value for one in answers if (lift := one.get("overall_lift"))]:
        text += f", and the median change was {as_lift(median(lifts))}"
    if any(one.has_verdicts for one in answers):
        with_calls = sum(any(one.calls) for one in answers)
        text += f". In {with_calls:,} of them, units can be called as moved by over {as_setting(criteria.threshold)}"
    for direction in sorted({direction for one in answers for direction in one.changing}):
        names = [_name(one) for one in answers if direction in one.changing]
        text += f". The effect is clearly {direction} in {listing(names, NAMED)}"
    if differing := Counter(name for one in answers for name in one.differing):
        named = ", ".join(f"{name} in {n:,}" for name, n in differing.most_common(NAMED))
        text += f". Some segments clearly differ from the rest: {named}" + ", and others" * (len(differing) > NAMED)
        if any(NOT_A_COVARIATE in message for one in answers for message in one.differing.values()):
            return f"{text}. {NOT_A_COVARIATE}"
    return text + "."


def lead(answers: Sequence[Answer], criteria: Criteria) -> list[str]:
    """A sentence for each comparison or, if they `are_many`, for each metric."""
    if not are_many(answers):
        return [sentence(one, criteria) for one in answers]
    metrics = dict.fromkeys(one.scope["metric"] for one in answers)
    return [_across(name, [one for one in answers if one.scope["metric"] == name], criteria) for name in metrics]
