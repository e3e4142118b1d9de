"""The words of the page, for a reader who is no statistician."""

from __future__ import annotations

from aurora_spark.text.answer import Criteria
from aurora_spark.text.number_text import as_setting


def terms(criteria: Criteria, has_verdicts: bool) -> dict[str, str]:
    """Returns each term's meaning."""
    (one, many), level = criteria.noun, as_setting(criteria.level)
    common = {
        "Comparison": "One metric in one treated arm of an experiment, against its control.",
        "Lift": "The change from the control, in percent. A part of a lift is given in points of it.",
        "Brackets": f"The {level} interval: the values that the data cannot rule out.",
        "Clear change": "An overall lift that chance would seldom give, even among all of its experiment's arms and "
        "metrics. It is bold in the scorecard.",
        "Guardrail": "A limit on the overall lift. It passed if the whole interval is on the safe side of the limit, "
        "and failed if it is all beyond. Otherwise it is unclear, which is not a pass. It is also unclear while a "
        "warning about the data could bias the lift.",
    }
    if not criteria.unit:
        return common
    common |= {
        "Overall lift": f"The lift of all {many} added together, which the largest count for most.",
        "Rate and mix": f"The overall lift's two parts: change within {many}, and volume moving between them.",
        "Own lift": f"The lift in one {one}'s own data, noise included. It is shown only where it is precise.",
        "Effect": "The treated level less the control's, in the metric's own units, with the noise taken out.",
        "In control": "The metric in the control arm. A total is scaled to all traffic, as if every user had been in "
        "the control, so with an even split it is twice the control arm's own sum.",
        "Size": f"How much data one {one} has in both arms: a ratio's denominator, such as clicks for the cost per "
        "click, or a total's own sum.",
    }
    if not has_verdicts:
        return common
    threshold = as_setting(criteria.threshold)
    return common | {
        "Pooled lift": f"The best estimate of one {one}'s lift. It borrows from similar {many} to take out the noise.",
        f"Typical {one}": f"The middle one: half of the {many} are estimated to have a higher lift, and half a lower.",
        "Called up, called down": f"Singled out as having moved by over {threshold} that way. Up to "
        f"{as_setting(criteria.fdr)} of the calls are expected to be wrong. Each says how sure it is.",
        "One finding": f"Calls that follow a lift which similar {many} share. If that lift is a fluke they are all "
        "wrong together, so their number adds no evidence.",
        "Within, unclear": f"Shown to have moved by less than {threshold}; and too thin to tell.",
    }
