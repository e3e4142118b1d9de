"""One comparison on the page: how the true lifts are distributed, its segments, and the units that are called."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from aurora_spark.report import charts, curves, overview
from aurora_spark.report.content import Content, Section
from aurora_spark.report.data_table import MISSING, Cell, Number, cell, data_table
from aurora_spark.report.elements import panel, picture, scrolling, table, tag
from aurora_spark.tables import schema, sentences, summary
from aurora_spark.tables.answer import SIDES, Answer, Estimate
from aurora_spark.tables.sentences import as_amount, as_lift, as_setting, as_share, as_size, with_interval

PERCENTILES = (10, 25, 50, 75, 90)
FIFTHS = {"1": "smallest", "2": "second", "3": "middle", "4": "fourth", "5": "largest"}
# Rows of segments in one section, shared between its columns.
MAX_SEGMENTS = 300
# Chances of differing, between which the data leave the question open.
UNSETTLED = (0.25, 0.95)


def _differing(answer: Answer) -> str:
    chance, sd = answer.get("prob_effects_differ"), answer.get("lift_sd")
    if chance is None or sd is None:
        return ""
    if chance.value >= UNSETTLED[1]:
        return f"Effects differ between units. True lifts have a standard deviation of {with_interval(sd, as_size)}."
    opening = "There is no sign that" if chance.value <= UNSETTLED[0] else "It is unclear whether"
    return f"{opening} effects differ between units: the chance that they do is {chance.value:.0%}."


def _percentiles(section: Section) -> Element:
    def row(percentile: int) -> list[Element]:
        true = Number.estimated(section.answer.get("lift_quantile", f"{percentile / 100:g}"), as_lift)
        seen = (lifts.quantile(percentile / 100) for lifts in (section.sample["lift"], section.raw_lifts))
        return [cell(f"{percentile}th"), cell(true), *(cell(Number.of(one, as_lift)) for one in seen)]

    names = (tag("th", name, class_="number") for name in ("true", "estimated", "raw"))
    return scrolling(table([tag("th", "percentile"), *names], map(row, PERCENTILES), class_="percentiles"))


def _distribution(section: Section, content: Content) -> Iterator[Element]:
    if (figure := charts.true_against_raw_lifts(section, content.criteria.threshold)) is None:
        return
    title, threshold = "True lifts against raw ones", as_setting(content.criteria.threshold)
    how = (
        "Raw lifts are scattered by noise. Each unit's estimate is shrunk, so the estimates understate how far the "
        f"true lifts reach. The chart leaves out the furthest 1% of those each way. "
        f"Its dashed lines are at ±{threshold}."
    )
    notes = [tag("p", _differing(section.answer))]
    up, down = (section.answer.get("share_of_volume", side) for side in SIDES)
    if up and down:
        volume = (
            f"Units that are over {threshold} higher have {with_interval(up, as_share)} of the volume, "
            f"and those over {threshold} lower have {with_interval(down, as_share)}."
        )
        notes.append(tag("p", volume))
    yield panel(
        title, how, tag("div", picture(figure, title), tag("div", *notes, _percentiles(section)), class_="grid")
    )


def _segment_name(answer: Answer) -> str:
    column, value = answer.scope.values()
    if column != schema.BY_SIZE:
        return "(no value)" if value is None else str(value)
    limit = answer.get("segment_size", "limit")
    return FIFTHS[value] + ("" if limit is None else f", up to {as_amount(limit.value)[1:]}")


def _segments(section: Section, content: Content) -> Iterator[Element]:
    for column, answers in section.segments.items():
        most = max(MAX_SEGMENTS // len(section.segments), len(FIFTHS))
        largest = sorted(range(len(answers)), key=lambda index: -answers[index].n_units)[:most]
        shown = [answers[index] for index in sorted(largest)]
        how = overview.legend(shown, content.criteria)
        if len(shown) < len(answers):
            how += f" These are the largest {len(shown):,} of {len(answers):,}. The diagnostics table has them all."
        title, heading = ("By size", "fifth") if column == schema.BY_SIZE else (f"By {column}", column)
        names: list[Cell] = [*map(_segment_name, shown)]
        yield panel(title, how, overview.table_of([(heading, names), *overview.figure_columns(shown)], "segments"))


def _keys(row: dict[str, Any], content: Content) -> list[Cell]:
    return [MISSING if row[slot] is None else str(row[slot]) for slot in content.unit_slots]


def _effect(row: dict[str, Any]) -> Number:
    return Number.estimated(Estimate(row["estimate"], row["ci_lower"], row["ci_upper"]), as_amount)


def _called_totals(answer: Answer) -> Iterator[Element]:
    for side, n_called in zip(SIDES, answer.calls, strict=True):
        if (lift := answer.get("called_lift", side)) and (total := answer.get("called_effect", side)):
            yield tag(
                "p",
                tag("b", f"{n_called:,} called {side}"),
                f": together {with_interval(lift, as_lift)}, a total effect of {with_interval(total, as_amount)}.",
            )


def _called(section: Section, content: Content) -> Element:
    answer, criteria = section.answer, content.criteria
    within, unclear = (answer.count("verdict_count", verdict) for verdict in ("within", "unclear"))
    how = (
        f"A call says that the true lift is past {as_setting(criteria.threshold)} that way. Of the other units, "
        f"{within:,} lie within ±{as_setting(criteria.threshold)}, and {unclear:,} are unclear."
    )
    if largest := sentences.largest_units(answer, criteria.level):
        how += f" {largest}"
    if section.listed.empty:
        return panel("Called units", how, tag("p", "None."))
    how += (
        f" Under each lift and effect is its {as_setting(criteria.level)} interval, which may reach short of the "
        "threshold. A total effect is free of the luck that got units called. For a ratio it is the sum of effect × "
        "size, such as the extra cost at the same clicks."
    )
    if len(section.listed) < sum(answer.calls):
        how += (
            f" The table and its CSV hold the surest {len(section.listed):,} of {sum(answer.calls):,}. "
            "The effects table has them all."
        )
    rows = (
        [
            *_keys(row, content),
            row["verdict"],
            Number.estimated(Estimate(row["lift"], row["lift_lower"], row["lift_upper"]), as_lift),
            Number.of(row["prob_beyond"], lambda chance: ">99%" if chance > 0.99 else f"{chance:.0%}"),
            _effect(row),
            Number.of(row["unit_size"]),
        ]
        for row in section.listed.to_dict("records")
    )
    header = [*content.unit, "verdict", "lift", "chance", "effect", "size"]
    return panel("Called units", how, *_called_totals(answer), data_table(header, rows, "called"))


def _extremes(section: Section, content: Content) -> Element:
    """In place of the called units, for a comparison that has no verdicts."""
    how = (
        "This comparison has no lifts or verdicts for its units. Those need intervals, a positive control level and "
        "tables of format version 2 or later. These are the largest estimates each way, in the metric's units."
    )
    rows = [
        [*_keys(row, content), _effect(row), Number.of(row["raw_estimate"], as_amount), Number.of(row["unit_size"])]
        for row in section.listed.to_dict("records")
    ]
    listed = data_table([*content.unit, "effect", "raw", "size"], rows, "effects") if rows else tag("p", "None.")
    return panel("Largest effects", how, listed)


def render(section: Section, content: Content) -> Element:
    """It has its own sentence, unless the page's lead gave that."""
    own = [tag("p", sentences.sentence(section.answer, content.criteria), class_="answer")]
    return tag(
        "section",
        tag("h2", summary.scope(section.answer.scope, content.by)),
        *own * sentences.are_many(content.answers),
        *curves.panels(section, content.criteria),
        *_distribution(section, content),
        *_segments(section, content),
        (_called if section.answer.has_verdicts else _extremes)(section, content),
    )
