"""The rule that decides whether a treated arm may launch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from aurora_spark.lifts.guardrails import FAILED, PASSED
from aurora_spark.lifts.waits import DAYS_NEEDED
from aurora_spark.text.answer import Answer, Criteria

DECISIONS = LAUNCH, STOP, UNDECIDED = "launch", "stop", "undecided"


class Evidence(NamedTuple):
    """One treated arm's goals and guardrails, by outcome. A metric may be both.

    Attributes:
        improved, worsened: The goals that clearly moved in their good direction, and in the other.
        open_goals: The goals that show no clear change.
        passed, failed, open_guardrails: The metrics with a guardrail.
        doubts: The subjects of the warnings that could bias any of their lifts.
    """

    improved: list[Answer]
    worsened: list[Answer]
    open_goals: list[Answer]
    passed: list[Answer]
    failed: list[Answer]
    open_guardrails: list[Answer]
    doubts: Sequence[str]

    @classmethod
    def of(cls, answers: Sequence[Answer], criteria: Criteria, doubts: Sequence[str]) -> Evidence:
        """Returns the evidence in the comparisons of one group and treated arm."""
        found = cls([], [], [], [], [], [], doubts)
        for one in answers:
            if side := criteria.goals.get(one.scope["metric"]):
                {side: found.improved, None: found.open_goals}.get(one.clear_side, found.worsened).append(one)
            if one.scope["metric"] in criteria.guardrails:
                {PASSED: found.passed, FAILED: found.failed}.get(str(one.guardrail), found.open_guardrails).append(one)
        return found

    @property
    def decision(self) -> str:
        """The one of the DECISIONS that the evidence supports."""
        if self.failed or self.worsened:
            return STOP
        return LAUNCH if self.improved and not (self.open_guardrails or self.doubts) else UNDECIDED

    @property
    def awaits_only_guardrails(self) -> bool:
        """Whether the arm would launch if its open guardrails passed."""
        return self.decision == UNDECIDED and bool(self.improved) and not self.doubts

    @property
    def days_needed(self) -> float | None:
        """The longest wait of the open guardrails, if nothing else is open and each has a trusted forecast.

        An open goal gives none, since it may have no effect to find. The wait is infinite beyond a year.
        """
        waits = [
            wait.value if (wait := one.get(DAYS_NEEDED, "guardrail")) else math.nan for one in self.open_guardrails
        ]
        return max(waits) if self.awaits_only_guardrails and not any(map(math.isnan, waits)) else None
