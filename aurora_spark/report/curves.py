"""One comparison over time on the page: its two curves, its trend, and the days that it still needs."""

from __future__ import annotations

from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from aurora_spark.report import charts
from aurora_spark.report.content import Section
from aurora_spark.report.elements import panel, picture, tag
from aurora_spark.tables import schema, sentences
from aurora_spark.tables.answer import Answer, Criteria

# Each curve's axis, and the type of its steps.
AXES = {schema.BY_DAY: ("day", "datetime64[D]"), schema.BY_AGE: ("days since exposure", "int64")}


def _curve(column: str, points: list[Answer], overall: float) -> Element:
    label, kind = AXES[column]
    steps = np.array([[*one.scope.values()][1] for one in points]).astype(kind)
    order, lifts = np.argsort(steps), np.array([one.get("overall_lift") for one in points])
    return picture(charts.lift_over_time(steps[order], lifts[order], overall, label), f"Overall lift by {label}")


def panels(section: Section, criteria: Criteria) -> Iterator[Element]:
    """Yields the panel, if the run's rows had times."""
    if not section.curves or (overall := section.answer.get("overall_lift")) is None:
        return
    how = (
        f"Each dot is one day's own lift, with its {sentences.as_setting(criteria.level)} interval. The dashed line is "
        "the lift of all days together."
    )
    if schema.BY_AGE in section.curves:
        how += " Only the users who came first have reached the later days since exposure."
    notes = [sentences.waits(section.answer, criteria)]
    if (trend := section.answer.get("trend")) is not None:
        notes.insert(0, f"The late lift less the early one is {sentences.with_interval(trend, sentences.as_lift)}.")
    drawn = (_curve(column, points, overall.value) for column, points in sorted(section.curves.items()))
    yield panel("Over time", how, tag("div", *drawn, class_="grid"), tag("p", " ".join(notes)))
