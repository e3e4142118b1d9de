"""Judges a comparison's overall lift against the limit that a guardrail sets."""

from __future__ import annotations

from collections.abc import Sequence

from aurora_spark.core.records import Finding

PASSED, FAILED, UNCLEAR = "passed", "failed", "unclear"


def judge(findings: Sequence[Finding], limit: float) -> Finding:
    """Returns the `guardrail` of a task with these findings. The sign of the limit gives the bad direction.

    It passes or fails only if the whole interval lies on one side of the limit, so with no interval it is unclear.
    """
    lift = next((one for one in findings if one.diagnostic == "overall_lift"), Finding("overall_lift"))
    outcome = UNCLEAR
    if lift.ci_lower is not None and lift.ci_upper is not None:
        best, worst = sorted(bound / limit for bound in (lift.ci_lower, lift.ci_upper))
        outcome = PASSED if worst < 1 else FAILED if best > 1 else UNCLEAR
    return lift._replace(diagnostic="guardrail", subject=outcome)
