"""What a launch is worth, in words. The figures are the run's own, and no unit's effect is added up here."""

from __future__ import annotations

from aurora_spark.text.answer import CHOSEN_UNITS, LAUNCH_BASE, LAUNCH_VALUE, Answer, Criteria
from aurora_spark.text.metric_words import PER_USER, MetricDescription
from aurora_spark.text.number_text import as_amount, as_lift, with_interval


def gain_of_choosing(answer: Answer, criteria: Criteria) -> int:
    """Returns 1 or -1 if launching to the chosen units is shown to do better or worse than to all, and otherwise 0."""
    difference = answer.get(LAUNCH_VALUE, "chosen_less_all")
    if difference is None:
        return 0
    return difference.sign if criteria.goals[answer.scope["metric"]] == "up" else -difference.sign


def _of_chosen(answer: Answer, criteria: Criteria) -> str:
    chosen, difference = (answer.get(LAUNCH_VALUE, subject) for subject in ("chosen", "chosen_less_all"))
    if chosen is None or difference is None:
        return ""
    if not (n_chosen := answer.count(CHOSEN_UNITS, "units")):
        return f" No {criteria.noun.one} is chosen."
    if n_chosen == answer.n_units:
        return f" Every {criteria.noun.one} is chosen."
    outcome = {1: "is better", 0: "is not shown to be better", -1: "is worse"}[gain_of_choosing(answer, criteria)]
    return (
        f" For the {n_chosen:,} chosen alone it is {with_interval(chosen, as_amount)}, which {outcome}: "
        f"a difference of {with_interval(difference, as_amount)}."
    )


def figures(answer: Answer, criteria: Criteria) -> str:
    """Returns the change that a launch would have made to a goal, or "" if the run gives none."""
    if (to_all := answer.get(LAUNCH_VALUE, "all")) is None:
        return ""
    metric, base = answer.scope["metric"], answer.get(LAUNCH_BASE)
    is_per_user = MetricDescription.of((criteria.metrics or {}).get(metric)).basis == PER_USER
    share = f", or {as_lift(to_all.value / base.value)}" if base and base.value > 0 else ""
    whom = f", for all {criteria.noun.many}" * bool(criteria.unit)
    change = f"{with_interval(to_all, as_amount)} in {metric}{' over all users' * is_per_user}{share}{whom}."
    fades = " The change is fading, so later days may bring less." * ("fading" in answer.changing)
    return change + _of_chosen(answer, criteria) + fades


def introduced(text: str, may_launch: bool) -> str:
    """Returns the `figures` after words that keep them from reading as advice, unless the arm may launch."""
    return f"{'Worth' if may_launch else 'Worth, which is no reason to launch'}: {text}"


def caution_on_chosen(criteria: Criteria) -> str:
    """Returns what a launch to the chosen units alone takes for granted."""
    many = criteria.noun.many
    guardrails = f" Guardrails were checked for all {many} together, and not for the chosen alone."
    return (
        f"Choosing assumes that {many} do not affect each other, which in an auction they can."
        f"{guardrails * bool(criteria.guardrails)}"
    )


def assumptions(criteria: Criteria) -> str:
    """Returns what the worth means, and what it takes for granted."""
    meaning = "Worth is the change over the days so far, had all of the experiment's traffic had the arm."
    return f"{meaning} {caution_on_chosen(criteria)}" if criteria.unit else meaning
