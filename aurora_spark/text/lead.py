"""The sentences that a run leads with, in the terminal, the report and a notebook."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from aurora_spark.text.answer import Answer, Criteria
from aurora_spark.text.number_text import as_amount, as_lift, as_limit
from aurora_spark.text.sentences import CHANGES, NOT_A_COVARIATE, one_finding, sentence
from aurora_spark.wording import counted

# Up to this many comparisons of one experiment each get a sentence in the lead. More are summed up by metric.
FEW = 6
# A sentence about many comparisons names this many of each kind, and this many of the segments that differ.
NAMED = 3


def are_many(answers: Sequence[Answer]) -> bool:
    """Says whether the lead sums up by metric: the run has several experiments, or more than a FEW comparisons."""
    return len(answers) > FEW or len({one.group for one in answers}) > 1


def _named(texts: Sequence[str]) -> str:
    """Returns the first few as a list in words, and a count of the rest."""
    *others, last = [*texts[:NAMED], *[f"{len(texts) - NAMED:,} more"] * (len(texts) > NAMED)]
    return f"{', '.join(others)} and {last}" if others else last


class _Metric:
    """One metric's comparisons, and the sentences that sum them up."""

    def __init__(self, answers: Sequence[Answer], criteria: Criteria) -> None:
        self.answers, self.criteria, self.name = answers, criteria, answers[0].scope["metric"]
        self._names_arms = len({one.scope["arm"] for one in answers}) > 1

    def _name(self, answer: Answer) -> str:
        arm = [answer.scope["arm"]] * self._names_arms
        return " / ".join(str(value) for value in (*answer.group, *arm) if value is not None)

    def _moved(self, sign: int) -> list[str]:
        """Returns the comparisons that clearly moved this way, each with its figure, the furthest first."""
        moved = [(one.overall.value, one) for one in self.answers if one.overall and one.clear_sign == sign]
        return [
            f"{self._name(one)} ({(as_lift if one.get('overall_lift') else as_amount)(value)})"
            for value, one in sorted(moved, key=lambda pair: -abs(pair[0]))
        ]

    def overall(self) -> str:
        """Returns where the metric clearly rose and fell."""
        moved = {verb: names for verb, sign in (("rose", 1), ("fell", -1)) if (names := self._moved(sign))}
        comparisons = counted(len(self.answers), "comparison")
        if not moved:
            return f"Of {comparisons}, none shows a clear change in {self.name}."
        changes = ", and ".join(f"{verb} in {_named(names)}" for verb, names in moved.items())
        by_chance = sum((1 - self.criteria.level) / one.n_comparisons for one in self.answers)
        return (
            f"Of {comparisons}, {self.name} clearly {changes}. "
            f"Chance alone would give about {by_chance:,.{0 if by_chance >= 1 else 2}f} of those."
        )

    def guardrail(self) -> str:
        """Returns where the metric's guardrail failed, and how often it passed or is unclear."""
        if not (counts := Counter(one.guardrail for one in self.answers if one.guardrail)):
            return ""
        failed = [self._name(one) for one in self.answers if one.guardrail == "failed"]
        parts = [f"failed in {_named(failed)}"] if failed else []
        for outcome, verb in (("unclear", "is unclear"), ("passed", "passed")):
            if n := counts[outcome]:
                parts.append(f"{verb} in {'all' if n == len(self.answers) else f'{n:,}'}")
        doubted = [self._name(one) for one in self.answers if one.doubts]
        why = f" A warning about the data keeps it from passing in {_named(doubted)}." if doubted else ""
        return f"Its guardrail of {as_limit(self.criteria.guardrails[self.name])} {'; it '.join(parts)}.{why}"

    def details(self) -> Iterator[str]:
        """Yields where units are called, where the effect is changing, and which segments differ."""
        if waiting := [self._name(one) for one in self.answers if one.awaits_windows]:
            yield f"There are no figures yet in {_named(waiting)}, since the users' windows are still open."
        if called := [self._name(one) for one in self.answers if any(one.calls)]:
            yield f"Some {self.criteria.noun.many} can be singled out as up or down in {_named(called)}."
        if shared := sum(one.shared_calls for one in self.answers):
            yield one_finding(sum(sum(one.calls) for one in self.answers), shared, self.criteria.noun, len(called))
        for (side, direction), words in CHANGES.items():
            if names := [
                self._name(one) for one in self.answers if one.clear_side == side and direction in one.changing
            ]:
                yield f"{words} in {_named(names)}."
        if values := [f"{name} in {self._name(one)}" for one in self.answers for name in sorted(one.differing_values)]:
            yield f"The lift stands apart for {_named(values)}."
        segments = [f"{name} in {self._name(one)}" for one in self.answers for name in sorted(one.differing)]
        if segments:
            yield f"Segments that moved apart from the rest: {_named(segments)}."
        if any(NOT_A_COVARIATE in message for one in self.answers for message in one.differing.values()):
            yield NOT_A_COVARIATE


def lead(answers: Sequence[Answer], criteria: Criteria) -> list[str]:
    """A sentence for each comparison or, if they `are_many`, for each metric."""
    if not are_many(answers):
        return [sentence(one, criteria) for one in answers]
    names = dict.fromkeys(one.scope["metric"] for one in answers)
    metrics = (_Metric([one for one in answers if one.scope["metric"] == name], criteria) for name in names)
    return [" ".join(filter(None, (one.overall(), one.guardrail(), *one.details()))) for one in metrics]
