"""The charts of what a comparison found. Each function gives None where the run has nothing for it."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from aurora_spark.core.block import Array
from aurora_spark.report.candidates import PlottedUnits
from aurora_spark.report.chart import BLUE, GREY, ORANGE, PALE, RED, Axis, Chart, Mark, percent
from aurora_spark.text.answer import Answer, Criteria
from aurora_spark.text.number_text import as_limit, as_setting, as_share

# An odd number, so that lifts of zero lie in the middle of a bin.
LIFT_BINS = 51
# The chart of lifts reaches this many times as far as their estimated spread, and holds at least half of the own lifts.
LIFT_REACH = 2.0
RATE_AND_MIX = {"overall": "overall_lift", "rate": "lift_from_rate", "mix": "lift_from_mix"}


def interval_ends(places: Array, figures: Array) -> tuple[Array, Array]:
    """Returns the ends of the intervals among (N, 3) figures: each one's place twice, and its bounds."""
    known = ~np.isnan(figures[:, 1])
    return np.repeat(places[known], 2), figures[known, 1:].ravel()


def limit_mark(x: ArrayLike, y: ArrayLike, limit: float) -> Mark:
    """Returns the line that marks a guardrail's limit."""
    return Mark("dashed", x, y, RED, name=f"guardrail's limit, {as_limit(limit)}")


def rate_and_mix(answer: Answer, criteria: Criteria) -> Chart | None:
    """Returns the chart of the overall lift and its two parts."""
    if None in (found := [answer.get(name) for name in RATE_AND_MIX.values()]):
        return None
    figures, rows = np.array(found), np.arange(len(found))
    limit = criteria.guardrails.get(answer.scope["metric"], 0.0)
    x, y = Axis.over("lift", np.append(figures, [0, limit]), percent), Axis.of_names([*RATE_AND_MIX])
    marks = [
        Mark("line", [0, 0], [y.low, y.high], GREY, 1),
        # The limit is on the overall lift alone, so its line crosses only the first row.
        *[limit_mark([limit] * 2, [y.high, 0.5], limit)] * bool(limit),
        Mark("segments", *interval_ends(rows, figures)[::-1], PALE, 8),
        Mark("dots", figures[:, 0], rows, BLUE, 8),
    ]
    return Chart("Rate and mix", f"Each bar is a {as_setting(criteria.level)} interval.", x, y, marks)


def _steps(edges: Array, heights: Array) -> tuple[Array, Array]:
    return np.repeat(edges, 2), np.pad(np.repeat(heights, 2), 1)


def spread_of_lifts(answer: Answer, sample: PlottedUnits, criteria: Criteria) -> Chart | None:
    """Returns the histogram of the units' own lifts, over that of the model's quantiles."""
    found = {float(str(key[1])): one.value for key, one in answer.figures.items() if key[0] == "lift_quantile"}
    if not found or not len(own := sample.own_lifts):
        return None
    levels, quantiles, threshold = sorted(found), np.sort([*found.values()]), criteria.threshold
    reach = max(LIFT_REACH * np.abs(quantiles).max(), LIFT_REACH * threshold, np.median(np.abs(own))) or 1.0
    edges = np.linspace(-reach, reach, LIFT_BINS + 1)
    estimated, seen = np.diff(np.interp(edges, quantiles, levels)), np.histogram(own, edges)[0] / len(own)
    x, y = Axis.over("lift", edges, percent), Axis.over("share", [0, *estimated, *seen], percent)
    marks = [
        *(Mark("dashed", [edge] * 2, [y.low, y.high], GREY, 1) for edge in (-threshold, threshold)),
        Mark("area", *_steps(edges, estimated), BLUE, name="estimated, without noise"),
        Mark("line", *_steps(edges, seen), ORANGE, name="own lifts, with noise"),
    ]
    caption = (
        f"The dashed lines are at ±{as_setting(threshold)}. The chart leaves out the {as_share(1 - seen.sum())} of "
        f"the own lifts that lie past its ends, and the furthest {as_setting(levels[0])} each way of the "
        "estimated ones."
    )
    return Chart("The spread of lifts", caption, x, y, marks)
