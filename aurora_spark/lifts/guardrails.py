"""Judges a comparison's overall lift against the limit that a guardrail sets."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from aurora_spark.core.records import Finding
from aurora_spark.wording import setting

PASSED, FAILED, UNCLEAR = "passed", "failed", "unclear"
# The subjects of the warnings whose cause could bias a lift, each with that cause as a clause.
DOUBTS = {
    "stopped": "the experiment or an arm may have ended",
    "no_exposure_time": "events from before exposure may count",
    "uneven_before_exposure": "the arms lose different events before exposure",
    "pile_up": "the times of exposure may be off",
    "daily_rows": "the days of the events are not known",
    "untimed_events": "many events have no time",
    "late_table": "a table of events may be late",
    "no_events": "an arm has no events",
    "users_with_events": "the tables match poorly",
    "stray_ids": "some events may be of assigned users under other ids",
    "users_in_several_arms": "many users are in several arms",
    "arms_go_together": "its arms go together with another experiment's",
    "treated_share": "the split of users is not as planned",
    "changing_split": "the split changed",
    "other_spelling": "SQL misses rows that are spelt otherwise",
    "null_term": "a sum leaves out rows with a null",
    "events_gone": "the events of some days are gone",
    "outdated_days": "stored days cannot be summed again",
}


def is_doubt(finding: Finding) -> bool:
    """Says whether a finding about the input or the design keeps guardrails from passing."""
    return finding.warning and finding.subject in DOUBTS


def unless_accepted(finding: Finding, accepted: Collection[str]) -> Finding:
    """Returns a finding about the input or the design, as a note if it is a doubt that the user has accepted."""
    if not (is_doubt(finding) and finding.subject in accepted):
        return finding
    return finding._replace(warning=False, message=f"Accepted with {setting('accept')}: {finding.message}")


def needs_data(guardrail: Finding) -> bool:
    """Says whether a guardrail is unclear for lack of data, and not because of a doubt."""
    return guardrail.subject == UNCLEAR and guardrail.message is None


def judge(findings: Sequence[Finding], limit: float, doubts: Collection[str] = ()) -> Finding:
    """Returns the `guardrail` of a task with these findings. The sign of the limit gives the bad direction.

    It passes or fails only if the whole interval lies on one side of the limit, so with no interval it is unclear.
    With any of the DOUBTS it never passes, and its message then says why.
    """
    lift = next((one for one in findings if one.diagnostic == "overall_lift"), Finding("overall_lift"))
    outcome, message = UNCLEAR, None
    if lift.ci_lower is not None and lift.ci_upper is not None:
        best, worst = sorted(bound / limit for bound in (lift.ci_lower, lift.ci_upper))
        outcome = PASSED if worst < 1 else FAILED if best > 1 else UNCLEAR
    if outcome == PASSED and (own := [subject for subject in DOUBTS if subject in doubts]):
        causes = ", and ".join(f"{DOUBTS[subject]} (the warning {subject})" for subject in own)
        outcome = UNCLEAR
        message = f"The interval is within the guardrail's limit, but the lift may be biased, since {causes}."
    return lift._replace(diagnostic="guardrail", subject=outcome, message=message)
