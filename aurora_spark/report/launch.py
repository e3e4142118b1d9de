"""What a comparison's details say of a launch: its worth, by the share of units launched to, and the chosen units."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from aurora_spark.report import unit_tables
from aurora_spark.report.blocks import Block, column, estimates, panel, paragraph, side_by_side, table
from aurora_spark.report.chart import BLUE, GREY, ORANGE, PALE, Axis, Chart, Mark, percent
from aurora_spark.report.content import Comparison
from aurora_spark.text import worth
from aurora_spark.text.answer import CHOSEN_UNITS, LAUNCH_CURVE, LAUNCH_VALUE, Answer, Criteria, Estimate
from aurora_spark.text.number_text import as_setting, as_share


def _curve(answer: Answer) -> dict[float, Estimate]:
    """Returns the worth at each share of the units, in order."""
    return dict(sorted((float(str(key[1])), one) for key, one in answer.figures.items() if key[0] == LAUNCH_CURVE))


def worth_by_share(answer: Answer, criteria: Criteria) -> Chart | None:
    """Returns the chart of a launch's worth against the share of units launched to, or None if the run has none."""
    if not (curve := _curve(answer)):
        return None
    shares, figures = np.array([0, *curve]), np.array([(0, 0, 0), *curve.values()])
    bounds = np.where(np.isfinite(figures[:, 1:]), figures[:, 1:], figures[:, :1])
    chosen = answer.get(LAUNCH_VALUE, "chosen")
    x = Axis.over("share launched to, best first", shares, percent)
    y = Axis.over("worth", [*figures.ravel(), chosen.value if chosen else 0])
    band = np.r_[shares, shares[::-1]], np.r_[bounds[:, 0], bounds[::-1, 1]]
    marks = [
        Mark("area", *band, PALE, name=f"{as_setting(criteria.level)} interval"),
        Mark("line", [x.low, x.high], [0, 0], GREY, 1),
        Mark("line", shares, figures[:, 0], BLUE, name="worth"),
    ]
    if chosen:
        share = answer.count(CHOSEN_UNITS, "units") / answer.n_units
        marks.append(Mark("dots", [share], [chosen.value], ORANGE, 8, "the chosen"))
    metric = answer.scope["metric"]
    caption = (
        f"The change in {metric}, had only that share of the {criteria.noun.many} had the arm. "
        f"{'Higher' if criteria.goals[metric] == 'up' else 'Lower'} is better. The best point of the line is partly "
        "luck, so quote the figure for the chosen."
    )
    return Chart("Worth by share launched to", caption, x, y, marks)


def _worth(comparison: Comparison, criteria: Criteria) -> Iterator[Block]:
    answer = comparison.answer
    if not (text := worth.figures(answer, criteria)):
        return
    parts = [*paragraph(worth.introduced(text, comparison.may_launch)), *paragraph(worth.assumptions(criteria), "how")]
    if chart := worth_by_share(answer, criteria):
        curve = _curve(answer)
        columns = [column("Share", "share", {"share_launched_to": curve})]
        columns += estimates("Worth", "amount", "worth", [*curve.values()])
        figures = panel("The chart's figures", table("worth", columns), folded=True)
        parts = [side_by_side(panel("", *parts), chart.as_block()), figures]
    yield panel("What a launch is worth", *parts)


def _chosen(comparison: Comparison, criteria: Criteria) -> Iterator[Block]:
    answer, noun = comparison.answer, criteria.noun
    if not (n_chosen := answer.count(CHOSEN_UNITS, "units")):
        return
    volume = answer.get(CHOSEN_UNITS, "volume")
    text = (
        f"The estimated effect is on the goal's good side for {n_chosen:,} of the {noun.counted(answer.n_units)}"
        f"{f', which have {as_share(volume.value)} of the volume' if volume else ''}. That is no evidence for any one "
        "of them: with no effect at all, many would still be chosen."
    )
    if worth.gain_of_choosing(answer, criteria) <= 0:
        text += " Launching to these alone is not shown to be better than launching to all."
    if not comparison.may_launch:
        text += f" This list is no reason to launch to them: the decision is {comparison.scorecard['decision']}."
    words = *paragraph(text), *paragraph(worth.caution_on_chosen(criteria), "how")
    yield panel(f"The chosen {noun.many}", *words, unit_tables.chosen(answer, n_chosen))


def panels(comparison: Comparison, criteria: Criteria) -> list[Block]:
    """Returns the panels of a goal's worth and of its chosen units, where the run has them."""
    return [*_worth(comparison, criteria), *_chosen(comparison, criteria)]
