"""What a comparison's details show of its lift over time: the curves, their figures, and what more days would bring."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.input.times import day_text
from aurora_spark.report.blocks import Block, column, estimates, panel, paragraph, side_by_side, table
from aurora_spark.report.chart import BLUE, GREY, PALE, PURPLE, Axis, Chart, Mark, percent
from aurora_spark.report.content import Comparison
from aurora_spark.report.result_charts import interval_ends, limit_mark
from aurora_spark.tables import schema
from aurora_spark.text import sentences
from aurora_spark.text.answer import Criteria, Estimate
from aurora_spark.text.number_text import as_limit, as_points, as_setting, points_interval

# Dates are long, so their axis has fewer steps. The width of all of a curve's intervals together, in points.
DATE_STEPS, INTERVALS_WIDTH = 3, 150
# A limit that lies this many times further out than the lifts reach is left off, since it would flatten the curve.
FURTHEST_LIMIT = 4
# A day's figures are kept to this many decimals, which is three more than a lift is shown with.
DECIMALS = 6


class Curve(NamedTuple):
    """The overall lift at each step in time."""

    column: str  # BY_DAY or BY_AGE
    steps: Array  # (T,) days since 1970, or since exposure, in order
    lifts: Array  # (T, 3) each with its bounds

    @property
    def step_name(self) -> str:
        """What the steps count."""
        return self.column.replace("_", " ")

    def figures(self) -> Block:
        """Returns the table from which each step's lift can be read."""
        texts = map(day_text if self.column == schema.BY_DAY else str, self.steps.tolist())
        lifts = [Estimate(*one) for one in self.lifts.round(DECIMALS).tolist()]
        first = column(self.step_name.capitalize(), "ordered", {self.column: texts})
        return table(f"lift by {self.step_name}", [first, *estimates("Overall lift", "lift", "overall_lift", lifts)])


def _curves(comparison: Comparison) -> Iterator[Curve]:
    for name in (schema.BY_DAY, schema.BY_AGE):
        # A segment column may bear either name in a run with no times. A segment has units, and a day has none.
        points = [one for one in comparison.parts.get(name, ()) if not one.n_units]
        if points and comparison.answer.get("overall_lift"):
            texts = np.array([one.last_value for one in points])
            steps = (texts.astype("datetime64[D]") if name == schema.BY_DAY else texts).astype(int)
            yield Curve(name, np.sort(steps), np.array([one.get("overall_lift") for one in points])[np.argsort(steps)])


def _chart(curve: Curve, comparison: Comparison, criteria: Criteria) -> Chart:
    (name, steps, lifts), overall = curve, comparison.answer.figures["overall_lift", None].value
    if name == schema.BY_DAY:
        x = Axis.over(curve.step_name, steps, lambda day: day_text(round(day)), most=DATE_STEPS, least_step=1)
    else:
        x = Axis.over(curve.step_name, steps, least_step=1)
    # The axis reaches past the lifts by at most a typical interval, so that one thin day cannot flatten the curve.
    reach, values = np.median(np.nan_to_num(lifts[:, 2] - lifts[:, 1])), np.append(lifts[:, 0], [0, overall])
    held = np.append(values, lifts.clip(values.min() - reach, values.max() + reach))
    limit = criteria.guardrails.get(comparison.answer.scope["metric"], 0.0)
    is_near = abs(limit) <= FURTHEST_LIMIT * np.nanmax(np.abs(held))
    y = Axis.over("overall lift", np.append(held, limit * is_near), percent)
    marks = [
        Mark("line", [x.low, x.high], [0, 0], GREY, 1),
        Mark("segments", *interval_ends(steps, lifts), PALE, min(4, INTERVALS_WIDTH / len(steps))),
        Mark("dashed", [x.low, x.high], [overall] * 2, BLUE, name="all days together"),
    ]
    caption = f"Each dot is one day's lift, and its bar a {as_setting(criteria.level)} interval."
    if limit and is_near:
        marks.append(limit_mark([x.low, x.high], [limit] * 2, limit))
        caption += " The guardrail is judged on all days together."
    elif limit:
        caption += f" The guardrail's limit of {as_limit(limit)} lies far past the axis."
    if ((lifts < y.low) | (lifts > y.high)).any():
        caption += " Some bars reach past the axis."
    if name == schema.BY_AGE:
        caption += " Only the users who came first have reached the later days."
    elif ramps := comparison.ramp_days:
        days = np.array(ramps, "datetime64[D]").astype(int)
        marks.append(Mark("segments", np.repeat(days, 2), [y.low, y.high] * len(days), PURPLE, 1, "ramp"))
        caption += f" The split of new users changed on {', '.join(ramps)}."
    marks += [Mark("line", steps, lifts[:, 0], BLUE), Mark("dots", steps, lifts[:, 0], BLUE, 4)]
    return Chart(f"Lift by {x.label}", caption, x, y, marks)


def charts(comparison: Comparison, criteria: Criteria) -> list[Chart]:
    """Returns the charts of the overall lift by day and by days since exposure, where the run has them."""
    return [_chart(curve, comparison, criteria) for curve in _curves(comparison)]


def panels(comparison: Comparison, criteria: Criteria) -> Iterator[Block]:
    """Yields the panel of the lift over time, if the run has times."""
    if not (drawn := charts(comparison, criteria)):
        return
    answer, notes = comparison.answer, []
    if (trend := answer.get("trend")) is not None:
        notes.append(sentences.fading(answer) or "With no clear change, there is none to fade or grow.")
        notes.append(f"After its first days, the lift moves by {as_points(trend.value)}{points_interval(trend)}.")
    words = paragraph(" ".join([*notes, sentences.waits(answer, criteria)]).strip())
    figures = panel("Each day's lift", side_by_side(*(one.figures() for one in _curves(comparison))), folded=True)
    yield panel("Over time", *words, side_by_side(*(one.as_block() for one in drawn)), figures)
