"""The sentences that a run leads with, in the terminal, the report and a notebook."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from aurora_spark.lifts.guardrails import FAILED, PASSED, UNCLEAR
from aurora_spark.text.answer import Answer, Criteria
from aurora_spark.text.names import first_few, names, title
from aurora_spark.text.number_text import as_amount, as_lift, as_limit
from aurora_spark.text.sentences import CHANGES, NOT_A_COVARIATE, one_finding, sentence
from aurora_spark.wording import counted

# Up to this many comparisons of one experiment each get a sentence in the lead. More are summed up by metric.
FEW = 6


def are_many(answers: Sequence[Answer]) -> bool:
    """Says whether the lead sums up by metric: the run has several experiments, or more than a FEW comparisons."""
    return len(answers) > FEW or len({one.group for one in answers}) > 1


def _arm_of(answer: Answer) -> tuple[Any, ...]:
    return *answer.group, answer.scope["arm"]


def _cautions(answers: Sequence[Answer]) -> dict[tuple[Any, ...], str]:
    """Returns, for each arm with a guardrail that did not pass, the words that must go with any of its changes."""
    return {
        _arm_of(one): f", but its guardrail on {one.scope['metric']} {words}"
        for outcome, words in ((UNCLEAR, "is unclear"), (FAILED, "failed"))
        for one in answers
        if one.guardrail == outcome
    }


class _Metric:
    """One metric's comparisons, and the sentences that sum them up. `cautions` is as `_cautions` gives it."""

    def __init__(self, answers: Sequence[Answer], criteria: Criteria, cautions: Mapping[Any, str]) -> None:
        self._cautions = cautions
        self.answers, self.criteria, self.name = answers, criteria, answers[0].scope["metric"]
        self._names_arms = len({one.scope["arm"] for one in answers}) > 1

    def _name(self, answer: Answer) -> str:
        return title(names(answer.scope)[: -1 if self._names_arms else -2])

    def _with_figure(self, answer: Answer, value: float) -> str:
        figure = (as_lift if answer.get("overall_lift") else as_amount)(value)
        # The next sentence tells of this metric's own guardrail.
        caution = "" if answer.guardrail in (FAILED, UNCLEAR) else self._cautions.get(_arm_of(answer), "")
        return f"{self._name(answer)} ({figure}{caution})"

    def _moved(self, sign: int) -> list[str]:
        """Returns the comparisons that clearly moved this way, each with its figure, the furthest first."""
        moved = [(one.overall.value, one) for one in self.answers if one.overall and one.clear_sign == sign]
        return [self._with_figure(one, value) for value, one in sorted(moved, key=lambda pair: -abs(pair[0]))]

    def overall(self) -> str:
        """Returns where the metric clearly rose and fell."""
        moved = {verb: own for verb, sign in (("rose", 1), ("fell", -1)) if (own := self._moved(sign))}
        comparisons = counted(len(self.answers), "comparison")
        if not moved:
            return f"Of {comparisons}, none shows a clear change in {self.name}."
        changes = ", and ".join(f"{verb} in {first_few(own)}" for verb, own in moved.items())
        by_chance = sum((1 - self.criteria.level) / one.n_comparisons for one in self.answers)
        return (
            f"Of {comparisons}, {self.name} clearly {changes}. "
            f"Chance alone would give about {by_chance:,.{0 if by_chance >= 1 else 2}f} of those."
        )

    def guardrail(self) -> str:
        """Returns where the metric's guardrail failed, is unclear and passed."""
        parts = []
        for outcome, verb in ((FAILED, "failed"), (UNCLEAR, "is unclear"), (PASSED, "passed")):
            if own := [self._name(one) for one in self.answers if one.guardrail == outcome]:
                parts.append(f"{verb} in {'all of them' if len(own) == len(self.answers) > 1 else first_few(own)}")
        if not parts:
            return ""
        doubted = [self._name(one) for one in self.answers if one.doubts]
        why = f" A warning about the data keeps it from passing in {first_few(doubted)}." if doubted else ""
        return f"Its guardrail of {as_limit(self.criteria.guardrails[self.name])} {'; it '.join(parts)}.{why}"

    def details(self) -> Iterator[str]:
        """Yields where units are called, where the effect is changing, and which segments differ."""
        if waiting := [self._name(one) for one in self.answers if one.awaits_windows]:
            yield f"There are no figures yet in {first_few(waiting)}, since the users' windows are still open."
        if called := [self._name(one) for one in self.answers if any(one.calls)]:
            yield f"Some {self.criteria.noun.many} can be singled out as up or down in {first_few(called)}."
        if shared := sum(one.shared_calls for one in self.answers):
            yield one_finding(sum(sum(one.calls) for one in self.answers), shared, self.criteria.noun, len(called))
        for (side, direction), words in CHANGES.items():
            if own := [self._name(one) for one in self.answers if one.clear_side == side and direction in one.changing]:
                yield f"{words} in {first_few(own)}."
        if values := [f"{name} in {self._name(one)}" for one in self.answers for name in sorted(one.differing_values)]:
            yield f"The lift stands apart for {first_few(values)}."
        segments = [f"{name} in {self._name(one)}" for one in self.answers for name in sorted(one.differing)]
        if segments:
            yield f"Segments that moved apart from the rest: {first_few(segments)}."
        if any(NOT_A_COVARIATE in message for one in self.answers for message in one.differing.values()):
            yield NOT_A_COVARIATE


def lead(answers: Sequence[Answer], criteria: Criteria) -> list[str]:
    """A sentence for each comparison or, if they `are_many`, for each metric."""
    if not are_many(answers):
        return [sentence(one, criteria) for one in answers]
    present, cautions = dict.fromkeys(one.scope["metric"] for one in answers), _cautions(answers)
    metrics = (_Metric([one for one in answers if one.scope["metric"] == name], criteria, cautions) for name in present)
    return [" ".join(filter(None, (one.overall(), one.guardrail(), *one.details()))) for one in metrics]
