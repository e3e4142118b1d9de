"""The words of the page, for a reader who is no statistician."""

from __future__ import annotations

from aurora_spark.text.answer import Criteria
from aurora_spark.text.number_text import as_setting


def _of_experiments(criteria: Criteria) -> dict[str, str]:
    return {
        "Arm": "One version in an experiment, given to a random share of users. The control is the one with no change.",
        "Exposure": "The moment at which a user first met the experiment. Only later events count.",
        "Ramp": "A change in the share of new users that each arm gets. The lifts allow for it.",
        "Comparison": "One metric in one treated arm of an experiment, against its control.",
        "Lift": "The change from the control, in percent. A part of a lift is given in points of it.",
        "Interval": f"The {as_setting(criteria.level)} interval, in brackets or as a bar: the values that the data "
        "cannot rule out.",
        "Clear change": "An overall lift that chance would seldom give, even among all of its experiment's arms and "
        "metrics. It is bold.",
        "Fading": "A clear change that is smaller after its first days, as when a novelty wears off.",
        "Look": "One reading of the results so far. A single look holds if you act once, on a day chosen in advance. "
        "Sequential results may be acted on at any look.",
        "Goal": "A metric that the experiment is meant to move, with the good direction.",
        "Guardrail": "A limit on the overall lift. It passed if the whole interval is on the safe side of the limit, "
        "and failed if it is all beyond.",
        "Unclear": "A guardrail that has neither passed nor failed, since the interval holds the limit or a warning "
        "about the data could bias the lift. It is not a pass.",
        "Decision": "What is to become of a treated arm. Launch needs a goal that clearly improved, none that clearly "
        "worsened, and every guardrail passed. Stop is for a failed guardrail or a goal that clearly worsened. "
        "Anything else is undecided.",
        "Worth": "The change in a goal's total over the days so far, had all of the experiment's traffic had the arm.",
    }


def _of_units(criteria: Criteria) -> dict[str, str]:
    one, many = criteria.noun
    return {
        "Overall lift": f"The lift of all {many} added together, which the largest count for most.",
        "Volume": "What a metric is weighted by: a ratio's denominator, such as clicks for the cost per click, or a "
        "total's own sum. Where the split of users changed, it is weighted to allow for that.",
        "Size": f"One {one}'s volume in both arms, which is how much data it has.",
        "Rate and mix": f"The overall lift's two parts: change within {many}, and volume moving between them.",
        "Segment": f"The {many} with one value of a column, or in one range of it.",
        "Own lift": f"The lift in one {one}'s own data, noise included. It is shown only where it is precise.",
        "Effect": "The treated level less the control's, in the metric's own units, with the noise taken out. A raw "
        "effect has the noise left in.",
        "In control": "The metric in the control arm. A total is scaled to all traffic, as if every user had been in "
        "the control, so with an even split it is twice the control arm's own sum.",
        "Bucket": "A random share of an arm's users. The differences between buckets measure the noise.",
        "Chosen": f"The {many} whose estimated effect is on a goal's good side, however slightly. It is no decision.",
    }


def _of_verdicts(criteria: Criteria) -> dict[str, str]:
    (one, many), threshold = criteria.noun, as_setting(criteria.threshold)
    return {
        "Pooled lift": f"The best estimate of one {one}'s lift. It borrows from similar {many} to take out the noise.",
        f"Typical {one}": f"The middle one: half of the {many} are estimated to have a higher lift, and half a lower.",
        "Explained share": f"How much of the variation in lifts between {many} one column accounts for.",
        "Verdict": f"What the data say of one {one}: up, down, within {threshold} either way, or cannot tell. A saved "
        "file has the last as the effects table does.",
        "Called up, called down": f"Singled out as having moved by over {threshold} that way. Up to "
        f"{as_setting(criteria.fdr)} of the calls are expected to be wrong. Each says how sure it is.",
        "One finding": f"Calls that follow a lift which similar {many} share. If that lift is a fluke they are all "
        "wrong together, so their number adds no evidence.",
    }


def terms(criteria: Criteria, has_verdicts: bool) -> dict[str, str]:
    """Returns each term's meaning, in alphabetical order."""
    found = _of_experiments(criteria)
    if criteria.unit:
        found |= _of_units(criteria) | (_of_verdicts(criteria) if has_verdicts else {})
    return dict(sorted(found.items()))
