"""One comparison's answer in plain words."""

from __future__ import annotations

import math

from aurora_spark.lifts.guardrails import FAILED, UNCLEAR
from aurora_spark.lifts.waits import DAYS_NEEDED, EXPECTED_WIDTH, WIDTH_DAYS
from aurora_spark.text.answer import EXPLAINED_SHARE, OWN_CALLS, SIDES, Answer, Criteria, Estimate
from aurora_spark.text.names import value_name
from aurora_spark.text.nouns import Noun
from aurora_spark.text.number_text import (
    as_amount,
    as_lift,
    as_limit,
    as_points,
    as_setting,
    as_share,
    as_size,
    interval,
    with_interval,
)
from aurora_spark.wording import counted

NOT_A_COVARIATE = "Their estimates and verdicts do not know of this."
# A share of the units whose interval starts below this is not shown to be more than none.
LEAST_SHARE = 0.005
# A share that may be larger than this, and may be none, tells a reader nothing.
WIDEST_SHARE = 0.25
# A change is called all rate unless its mix is clear, and at least this part of the overall lift. It is called neither
# if the mix may be over the second part.
LEAST_MIX, WIDEST_MIX = 0.1, 0.5
# The words for a clear change that is fading or growing, by its side. A run stored before release 0.8 may have a trend
# with no clear change, and so with no side.
CHANGES: dict[tuple[str | None, str], str] = {
    ("up", "fading"): "The rise is fading",
    ("up", "growing"): "The rise is growing",
    ("down", "fading"): "The fall is fading",
    ("down", "growing"): "The fall is deepening",
    (None, "fading"): "The effect is fading",
    (None, "growing"): "The effect is growing",
}


def _opening(answer: Answer) -> str:
    *group, (_, arm), (_, metric) = answer.scope.items()
    where = ", ".join(f"{name}={value}" for name, value in group)
    if arm is None:
        return f"In {where}, {metric}" if where else str(metric)
    arm = value_name("arm", arm)
    return f"In {where}, with {arm}, {metric}" if where else f"With {arm}, {metric}"


def _overall(answer: Answer) -> str:
    if answer.awaits_windows:
        return "has no figures yet, since its users' windows are still open"
    if (lift := answer.get("overall_lift")) is None:
        if (effect := answer.get("overall_effect")) is None:
            return "has no overall effect, since an arm has no data"
        return f"has an overall effect of {with_interval(effect, as_amount)}, in its own units"
    if not lift.has_interval:
        return f"changed by {as_lift(lift.value)} overall"
    if not answer.clear_sign:
        among = f", which chance could give among the experiment's {answer.n_comparisons:,} comparisons"
        return f"shows no clear change overall: {with_interval(lift, as_lift)}{among if lift.sign else ''}"
    return f"{'rose' if lift.value > 0 else 'fell'} {as_size(lift.value)} overall ({interval(lift, as_lift)})"


def _rate_or_mix(answer: Answer, criteria: Criteria) -> str:
    lift, rate, mix = (answer.get(name) for name in ("overall_lift", "lift_from_rate", "lift_from_mix"))
    if not (lift and rate and mix and answer.clear_sign):
        return ""
    change, many = "rise" if answer.clear_sign > 0 else "fall", criteria.noun.many
    if mix.sign and abs(mix.value) >= LEAST_MIX * abs(lift.value):
        within = f"The other {as_points(rate.value)} are rate" if rate.sign else "The data do not show any rate"
        return (
            f"Volume moving between {many} accounts for {as_points(mix.value)} of the {change}, which is mix. "
            f"{within}, which is change within {many}."
        )
    if rate.sign and max(answer.clear_sign * bound for bound in mix[1:]) <= WIDEST_MIX * abs(lift.value):
        if mix.sign:
            return f"The {change} is nearly all rate, which is change within {many}."
        return f"The {change} is rate, which is change within {many}: none is shown to be volume moving between them."
    return f"The data cannot tell whether the {change} is rate (change within {many}) or mix (volume moving)."


def fading(answer: Answer) -> str:
    """Returns whether a clear change is fading or growing, or "" if there is none or the run has no times."""
    if answer.changing:
        return " ".join(answer.changing.values())
    if not answer.clear_sign or (trend := answer.get("trend")) is None or not trend.has_interval:
        return ""
    if trend.sign == -answer.clear_sign:
        return "It may be fading, though chance could give that among the experiment's comparisons."
    return "No fading is shown."


def explaining(answer: Answer) -> dict[str, Estimate]:
    """Returns each column's `explained_share`. Those shown to explain anything come first, and then the largest."""
    shares = [(str(key[1]), one) for key, one in answer.figures.items() if key[0] == EXPLAINED_SHARE]
    # Engines differ in the last digits, which must not decide the order.
    return dict(sorted(shares, key=lambda pair: (pair[1].sign <= 0, -round(pair[1].value, 6), pair[0])))


def _kinds_hit(answer: Answer, criteria: Criteria) -> list[str]:
    """Returns the sentences that name a kind of unit, user or event that was hit, or else the column that tells."""
    named = sorted(answer.differing.values())
    if not named and (columns := [pair for pair in explaining(answer).items() if pair[1].sign > 0]):
        name, share = columns[0]
        named = [f"{name} explains {with_interval(share, as_share)} of how lifts vary between {criteria.noun.many}."]
    return [*named, *sorted(answer.differing_values.values())]


def findings(answer: Answer, criteria: Criteria) -> list[str]:
    """Returns what an overview says beside a lift: whom it hit and any fading. A decision's reason has the wait."""
    wait = "" if criteria.goals or answer.get(DAYS_NEEDED, "guardrail") is None else _guardrail_wait(answer)
    return [*filter(None, (*_kinds_hit(answer, criteria), *answer.changing.values(), wait))]


def guardrail(answer: Answer, criteria: Criteria) -> str:
    """Returns what became of a comparison's guardrail, or "" if it has none."""
    if answer.guardrail is None:
        return ""
    opening = f"Its guardrail of {as_limit(criteria.guardrails[answer.scope['metric']])}"
    if answer.doubts:
        return " ".join([f"{opening} is unclear.", *answer.doubts])
    is_open = answer.guardrail == UNCLEAR
    return f"{opening} {'is unclear: a breach is neither shown nor ruled out' if is_open else answer.guardrail}."


def shows_moved_units(answer: Answer) -> bool:
    """Says whether any units are called, or some share of them is shown to have moved."""
    shares = (answer.get("share_of_units", side) for side in SIDES)
    return any(answer.calls) or any(share.lower >= LEAST_SHARE for share in shares if share)


def claims_an_effect(answer: Answer) -> bool:
    """Says whether a comparison's sentences claim any effect: overall, on some units, or in a segment."""
    return bool(answer.clear_sign) or shows_moved_units(answer) or bool(answer.differing)


def largest_units(answer: Answer, criteria: Criteria) -> str:
    """Returns how many of the largest units' own data disagree with their pooled lift, or "" if none was compared."""
    if not (compared := answer.count("largest_units", "compared")):
        return ""
    return (
        f"The own data of {answer.count('largest_units', 'disagreeing'):,} of the {compared:,} largest "
        f"{criteria.noun.many} disagree with their pooled lift, and chance alone gives "
        f"about {round(compared * (1 - criteria.level)):,}."
    )


def _shares(answer: Answer, criteria: Criteria) -> str:
    up, down = (answer.get("share_of_units", side) for side in SIDES)
    if up is None or down is None:
        return ""
    units, threshold = criteria.noun.counted(answer.count("verdict_count")), as_setting(criteria.threshold)
    if not shows_moved_units(answer):
        if (most := max(up.upper, down.upper)) > WIDEST_SHARE:
            if_any = "" if answer.clear_sign else ", if any did"
            return f"The data are too thin to say how many of the {units} changed by over {threshold}{if_any}."
        return f"The data do not show a change of over {threshold} in any of the {units}" + (
            f", though up to {as_share(most)} of them may have one each way." if most >= LEAST_SHARE else "."
        )
    return (
        f"Of {units}, about {with_interval(up, as_share)} are over {threshold} higher, "
        f"and {with_interval(down, as_share)} over {threshold} lower."
    )


def _calls(answer: Answer, criteria: Criteria) -> str:
    up, down = answer.calls
    if not up + down:
        return f"No {criteria.noun.one} can be singled out as up or down."
    wrong = f"up to {as_setting(criteria.fdr)} of those calls expected to be wrong"
    calls = f"{up:,} can be singled out as up and {down:,} as down, with {wrong}."
    return " ".join(filter(None, (calls, basis_of_calls(answer, criteria))))


def one_finding(n_calls: int, n_shared: int, noun: Noun, n_comparisons: int = 1) -> str:
    """Returns how many calls rest on their own evidence, where the others follow a lift that units share."""
    own, rest = (f"{n_calls - n_shared:,}", "The rest") if n_shared < n_calls else ("none", "All")
    return (
        f"Own evidence sets {own} of the {n_calls:,} apart from similar {noun.many}. {rest} follow a lift that they "
        f"share, so they are one finding{' in each comparison' * (n_comparisons > 1)}."
    )


def basis_of_calls(answer: Answer, criteria: Criteria) -> str:
    """Returns what a comparison's calls rest on, or "" if there are none or the run does not say."""
    if answer.get(OWN_CALLS) is None or not (n_calls := sum(answer.calls)):
        return ""
    if not answer.shared_calls:
        return "Each rests on its own evidence."
    return one_finding(n_calls, answer.shared_calls, criteria.noun)


def first_sentences(answer: Answer, criteria: Criteria) -> str:
    """Returns how much a metric moved, whom that hit, whether it is rate or mix, and whether it fades."""
    whom = _kinds_hit(answer, criteria) + [_shares(answer, criteria)] * (not answer.differing)
    parts = f"{_opening(answer)} {_overall(answer)}.", guardrail(answer, criteria), *whom
    return " ".join(filter(None, (*parts, _rate_or_mix(answer, criteria), fading(answer))))


def later_sentences(answer: Answer, criteria: Criteria) -> str:
    """Returns what follows the `first_sentences`: how many units moved, and how many can be singled out."""
    if not answer.has_verdicts:
        return ""
    return " ".join(filter(None, (_shares(answer, criteria) * bool(answer.differing), _calls(answer, criteria))))


def sentence(answer: Answer, criteria: Criteria) -> str:
    """Returns one comparison's whole answer."""
    return f"{first_sentences(answer, criteria)} {later_sentences(answer, criteria)}".strip()


def looks(criteria: Criteria) -> str:
    """Returns which kind of verdicts and overall intervals a run has."""
    if criteria.sequential:
        return "Sequential: the verdicts and overall intervals may be acted on at any look."
    return "Single look: the verdicts and overall intervals hold if you act once, on a day chosen in advance."


def _wait(answer: Answer, subject: str, goal: str) -> str:
    if reason := answer.withheld.get((DAYS_NEEDED, subject)):
        return f"There is no telling how long it takes until {goal}: {reason}."
    if (days := answer.get(DAYS_NEEDED, subject)) is None or not days.value:
        return ""
    wait = "over a year" if math.isinf(days.value) else f"about {counted(round(days.value), 'more day')}"
    return f"It takes {wait} until {goal}."


def _expected_widths(answer: Answer) -> str:
    widths = {day: width.value for day in WIDTH_DAYS if (width := answer.get(EXPECTED_WIDTH, str(day)))}
    if not widths or (lift := answer.get("overall_lift")) is None:
        return ""
    expected = (f"±{as_size(width / 2)} after {counted(day // 7, 'more week')}" for day, width in widths.items())
    now = (lift.upper - lift.lower) / 2
    luck = ", which is narrow by chance" if 2 * now < max(widths.values()) else ""
    return f"The interval is ±{as_size(now)} now{luck}. Expect about {', and '.join(expected)}."


def _guardrail_wait(answer: Answer) -> str:
    return _wait(answer, "guardrail", "the guardrail is more likely than not to be settled")


def waits(answer: Answer, criteria: Criteria) -> str:
    """Returns the wait for whatever is still open, and how the interval will narrow, or "" if that was not forecast.

    An unclear guardrail comes before all else. A clear change or a failed guardrail leaves nothing to wait for.
    """
    if answer.guardrail == UNCLEAR:
        wait = "More days will not settle the guardrail while the warning stands." * bool(answer.doubts)
        wait = wait or _guardrail_wait(answer)
    elif answer.clear_sign or answer.guardrail == FAILED:
        wait = ""
    else:
        wait = _wait(answer, "overall", f"the overall lift is known to ±{as_setting(criteria.threshold)}")
    return " ".join(filter(None, (wait, _expected_widths(answer))))
