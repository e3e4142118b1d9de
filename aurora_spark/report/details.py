"""One comparison's details: its answer, why it moved, its units and segments, and how it was fitted."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aurora_spark.report import (
    dimension_tables,
    launch,
    method_charts,
    over_time,
    result_charts,
    segment_tables,
    unit_tables,
)
from aurora_spark.report.blocks import Block, column, estimates, panel, paragraph, side_by_side, table
from aurora_spark.report.candidates import PlottedUnits
from aurora_spark.report.chart import Chart
from aurora_spark.report.content import Comparison
from aurora_spark.text import method_notes, sentences
from aurora_spark.text.answer import SIDES, Criteria
from aurora_spark.text.number_text import as_points, as_setting, as_share, as_size, points_interval, with_interval

PERCENTILES = (10, 25, 50, 75, 90)
# Chances of differing, between which the data leave the question open.
UNSETTLED = (0.25, 0.95)
# A page's comparisons share these dots and rows of segments. Each gets no more than the second number.
DOTS, SEGMENT_ROWS = (60_000, 1500), (30_000, 1000)
# A comparison shows this many warnings, and as many notes.
MAX_MESSAGES = 50
# The notes with these diagnostics say what a lift means, so they stand beside it, and not with the method.
READING_NOTES = ("cap", "window", "converters", "heavy_user")
NO_TREND = "This metric has no curve over time, so the run cannot tell whether its change fades."


@dataclass(frozen=True)
class Details:
    """A comparison with its units' `sample`, on a page that has `n_comparisons`."""

    comparison: Comparison
    sample: PlottedUnits
    criteria: Criteria
    n_comparisons: int = 1

    def _share_of(self, room: tuple[int, int]) -> int:
        return min(room[0] // self.n_comparisons, room[1])

    def _method_charts(self) -> list[Chart]:
        if not self.criteria.unit:
            return []
        charts = (
            method_charts.raw_against_denoised(self.sample, self._share_of(DOTS), self.criteria.noun),
            method_charts.shrinkage_by_size(self.sample),
            method_charts.held_out_errors(self.comparison.answer),
            method_charts.blend_weights(self.comparison),
            method_charts.order_weights(self.comparison),
        )
        return [*filter(None, charts)]

    def charts(self) -> list[Chart]:
        """Returns all of its charts, in the page's order."""
        answer = self.comparison.answer
        spread = result_charts.spread_of_lifts(answer, self.sample, self.criteria)
        first = launch.worth_by_share(answer, self.criteria), result_charts.rate_and_mix(answer, self.criteria)
        curves = over_time.charts(self.comparison, self.criteria)
        return [*filter(None, (*first, *curves, spread, *self._method_charts()))]

    def _rate_and_mix(self) -> Iterator[Block]:
        answer, many = self.comparison.answer, self.criteria.noun.many
        meanings = {
            "lift_from_rate": ("Rate", f"This is the change within {many}, had each kept its share of the volume."),
            "lift_from_mix": ("Mix", f"This comes of volume moving to {many} whose level is higher, or lower."),
        }
        for diagnostic, (name, meaning) in meanings.items():
            if part := answer.get(diagnostic):
                yield from paragraph(f"{name}: {as_points(part.value)}{points_interval(part)}. {meaning}")
        yield from paragraph(f"The two add up to the overall lift. Volume is {self.comparison.metric.size}.", "how")

    def _why(self) -> Iterator[Block]:
        if not self.comparison.answer.get("overall_lift"):
            return
        chart = result_charts.rate_and_mix(self.comparison.answer, self.criteria)
        parts = [side_by_side(panel("", *self._rate_and_mix()), chart.as_block())] if chart else []
        yield panel("What makes up the overall lift", *parts, unit_tables.contributors(self.comparison, self.criteria))

    def _differences(self) -> Iterator[Block]:
        answer, many = self.comparison.answer, self.criteria.noun.many
        chance, sd = answer.get("prob_effects_differ"), answer.get("lift_sd")
        if chance and sd and chance.value >= UNSETTLED[1]:
            yield from paragraph(
                f"Lifts differ between {many}, with a standard deviation of about {with_interval(sd, as_size)}."
            )
        elif chance:
            opening = "There is no sign that" if chance.value <= UNSETTLED[0] else "The data do not settle whether"
            yield from paragraph(
                f"{opening} lifts differ between {many}: the chance that they do is {chance.value:.0%}."
            )
        up, down = (answer.get("share_of_volume", side) for side in SIDES)
        if up and down and sentences.shows_moved_units(answer):
            threshold = as_setting(self.criteria.threshold)
            yield from paragraph(
                f"{many.capitalize()} that are over {threshold} higher have about {with_interval(up, as_share)} of the "
                f"volume, and those over {threshold} lower {with_interval(down, as_share)}."
            )

    def _percentiles(self) -> Block:
        estimated = [self.comparison.answer.get("lift_quantile", f"{one / 100:g}") for one in PERCENTILES]
        columns = [column("Percentile", "ordered", {"percentile": (f"{one}th" for one in PERCENTILES)})]
        columns += estimates("Estimated", "lift", "lift_quantile", estimated)
        columns.append(
            column("Own lifts", "lift", {"raw_lift": np.percentile(self.sample.own_lifts, PERCENTILES).tolist()})
        )
        return table("percentiles", columns)

    def _spread(self) -> Iterator[Block]:
        answer, noun = self.comparison.answer, self.criteria.noun
        if (chart := result_charts.spread_of_lifts(answer, self.sample, self.criteria)) is None:
            return
        how = f"Noise scatters the own lifts. The estimated spread is the model's view of the {noun.many} without it."
        if (n_sampled := len(self.sample.estimate)) < answer.n_units:
            how += f" The own lifts and their percentiles are those of a random sample of {noun.counted(n_sampled)}."
        beside = panel("", *self._differences(), self._percentiles())
        yield panel(
            f"How lifts vary between {noun.many}", *paragraph(how, "how"), side_by_side(chart.as_block(), beside)
        )

    def _method(self) -> Block:
        answer = self.comparison.answer
        statuses = {str(key[1]): one.value for key, one in answer.figures.items() if key[0] == "status_count"}
        text = f"{self.criteria.noun.many.capitalize()}: {method_notes.statuses(statuses)}."
        for gain in (one for key, one in answer.figures.items() if key[0] == "gain_over_aggregate"):
            text += f" {method_notes.gain(gain.value)}"
        notes = [
            one.text for one in self.comparison.messages if not (one.is_warning or one.diagnostic in READING_NOTES)
        ]
        formula = self.comparison.metric.formula and f"The metric's formula is {self.comparison.metric.formula}."
        texts = formula, *notes[:MAX_MESSAGES], text * bool(self.criteria.unit)
        words = (block for one in texts for block in paragraph(one))
        return panel(
            "Notes and method", *words, side_by_side(*(one.as_block() for one in self._method_charts())), folded=True
        )

    def _opening(self) -> Iterator[Block]:
        """Yields the first sentences, with the rest folded behind them, and then any warnings and the decision."""
        comparison, criteria = self.comparison, self.criteria
        answer, metric = comparison.answer, comparison.metric
        yield from paragraph(sentences.first_sentences(answer, criteria), "answer")
        later = paragraph(sentences.later_sentences(answer, criteria))
        yield panel(f"More on the {criteria.noun.many}", *later, folded=True)
        yield from (block for one in comparison.warnings[:MAX_MESSAGES] for block in paragraph(one.text, "warning"))
        if decision := comparison.scorecard.get("decision"):
            yield from paragraph(f"The decision on this arm is {decision}. {comparison.scorecard['reason']}")
        how = metric.meaning and f"{answer.scope['metric']} is {metric.meaning}{metric.rules}. "
        how += f"Brackets hold {as_setting(criteria.level)} intervals. {sentences.looks(criteria)}"
        yield from paragraph(how + f" {NO_TREND}" * bool(answer.clear_sign and not sentences.fading(answer)), "how")
        reading = [one.text for one in comparison.messages if one.diagnostic in READING_NOTES and not one.is_warning]
        yield from paragraph(" ".join(reading), "how")

    def blocks(self) -> list[Block]:
        """Returns all that the page shows of the comparison."""
        comparison, criteria = self.comparison, self.criteria
        has_units, n_rows = bool(criteria.unit), self._share_of(SEGMENT_ROWS)
        return [
            *self._opening(),
            *launch.panels(comparison, criteria),
            *(self._why() if has_units else ()),
            *over_time.panels(comparison, criteria),
            *dimension_tables.panels(comparison, criteria, n_rows),
            *(self._of_units(n_rows) if has_units else ()),
            self._method(),
        ]

    def _of_units(self, n_rows: int) -> Iterator[Block]:
        yield from segment_tables.panels(self.comparison, self.criteria, n_rows)
        yield from unit_tables.panels(self.comparison, self.criteria)
        yield from self._spread()
