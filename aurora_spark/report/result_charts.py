"""The charts of what a comparison found. Each function gives None where the run has nothing for it."""

from __future__ import annotations

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.input.times import day_text
from aurora_spark.report.candidates import PlottedUnits
from aurora_spark.report.chart import BLUE, GREY, ORANGE, PALE, Axis, Chart, Mark, percent
from aurora_spark.report.content import Comparison
from aurora_spark.tables import schema
from aurora_spark.text.answer import Answer, Criteria
from aurora_spark.text.number_text import as_setting, as_share

# An odd number, so that lifts of zero lie in the middle of a bin.
LIFT_BINS = 51
# The chart of lifts reaches this many times as far as their estimated spread, and holds at least half of the own lifts.
LIFT_REACH = 2.0
# Dates are long, so their axis has fewer steps. The width of all of a curve's intervals together, in points.
DATE_STEPS, INTERVALS_WIDTH = 3, 150
RATE_AND_MIX = {"overall": "overall_lift", "rate": "lift_from_rate", "mix": "lift_from_mix"}


def _intervals(places: Array, figures: Array) -> tuple[Array, Array]:
    """Returns the ends of the intervals among (N, 3) figures: each one's place twice, and its bounds."""
    known = ~np.isnan(figures[:, 1])
    return np.repeat(places[known], 2), figures[known, 1:].ravel()


def rate_and_mix(answer: Answer, criteria: Criteria) -> Chart | None:
    """Returns the chart of the overall lift and its two parts."""
    if None in (found := [answer.get(name) for name in RATE_AND_MIX.values()]):
        return None
    figures, rows = np.array(found), np.arange(len(found))
    x, y = Axis.over("lift", np.append(figures, 0), percent), Axis.of_names([*RATE_AND_MIX])
    marks = [
        Mark("line", [0, 0], [y.low, y.high], GREY, 1),
        Mark("segments", *_intervals(rows, figures)[::-1], PALE, 8),
        Mark("dots", figures[:, 0], rows, BLUE, 8),
    ]
    return Chart("Rate and mix", f"Each bar is a {as_setting(criteria.level)} interval.", x, y, marks)


def curve(comparison: Comparison, column: str, criteria: Criteria) -> Chart | None:
    """Returns the chart of the overall lift by day, or by days since exposure."""
    # A segment column may bear either name in a run with no times. A segment has units, and a day has none.
    points = [one for one in comparison.parts.get(column, ()) if not one.n_units]
    if not points or (overall := comparison.answer.get("overall_lift")) is None:
        return None
    texts, by_day = np.array([[*one.scope.values()][-1] for one in points]), column == schema.BY_DAY
    steps = (texts.astype("datetime64[D]") if by_day else texts).astype(int)
    steps, lifts = np.sort(steps), np.array([one.get("overall_lift") for one in points])[np.argsort(steps)]
    if by_day:
        x = Axis.over("day", steps, lambda day: day_text(round(day)), most=DATE_STEPS, least_step=1)
    else:
        x = Axis.over("days since exposure", steps, least_step=1)
    # The axis reaches past the lifts by at most a typical interval, so that one thin day cannot flatten the curve.
    reach, values = np.median(np.nan_to_num(lifts[:, 2] - lifts[:, 1])), np.append(lifts[:, 0], [0, overall.value])
    y = Axis.over("overall lift", np.append(values, lifts.clip(values.min() - reach, values.max() + reach)), percent)
    marks = [
        Mark("line", [x.low, x.high], [0, 0], GREY, 1),
        Mark("segments", *_intervals(steps, lifts), PALE, min(4, INTERVALS_WIDTH / len(steps))),
        Mark("dashed", [x.low, x.high], [overall.value] * 2, ORANGE, name="all days together"),
        Mark("line", steps, lifts[:, 0], BLUE),
        Mark("dots", steps, lifts[:, 0], BLUE, 4),
    ]
    caption = f"Each dot is one day's lift, and its bar a {as_setting(criteria.level)} interval."
    if ((lifts < y.low) | (lifts > y.high)).any():
        caption += " Some bars reach past the axis."
    if not by_day:
        caption += " Only the users who came first have reached the later days."
    return Chart(f"Lift by {x.label}", caption, x, y, marks)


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
