"""A comparison's tables of segments. The columns and the values that differ most come first."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from aurora_spark.report import blocks
from aurora_spark.report.blocks import Block, column, estimates, panel, paragraph, table
from aurora_spark.report.content import Comparison
from aurora_spark.tables import schema
from aurora_spark.text.answer import SIDES, Answer, Criteria
from aurora_spark.text.number_text import as_amount, as_setting

FIFTHS = {"1": "smallest", "2": "second", "3": "middle", "4": "fourth", "5": "largest"}
TYPICAL = "lift_quantile", "0.5"


def _distance(segment: Answer, whole: Answer) -> float:
    """Returns how far a segment's typical lift lies from that of all units.

    With no model there is only its overall lift, of which just the part beyond its noise counts.
    """
    if (typical := whole.get(*TYPICAL)) is not None:
        return 0.0 if (own := segment.get(*TYPICAL)) is None else abs(own.value - typical.value)
    own, overall = segment.get("overall_lift"), whole.get("overall_lift")
    if own is None or overall is None or not own.has_interval:
        return 0.0
    return max(own.lower - overall.value, overall.value - own.upper, 0.0)


def _spread(segments: Sequence[Answer], whole: Answer) -> float:
    """Returns the mean square of a column's distances, over its units."""
    return float(
        np.average([_distance(one, whole) ** 2 for one in segments], weights=[one.n_units for one in segments])
    )


def _fifth(segment: Answer) -> str:
    limit = segment.get("segment_size", "limit")
    return FIFTHS[str(segment.last_value)] + ("" if limit is None else f", up to {as_amount(limit.value).lstrip('+')}")


def _figures(segments: Sequence[Answer], criteria: Criteria) -> list[Block]:
    figure, threshold = blocks.figure(segments), as_setting(criteria.threshold)
    found = estimates(f"Typical {criteria.noun.one}", "lift", "typical_lift", figure(*TYPICAL))
    found += estimates("Overall lift", "lift", "overall_lift", figure("overall_lift"))
    for side in SIDES:
        found += estimates(f"Share over {threshold} {side}", "share", f"share_{side}", figure("share_of_units", side))
    n_units = column(criteria.noun.many.capitalize(), "count", {"units": [one.n_units for one in segments]})
    return [*found, *blocks.call_counts(segments), n_units]


def _how(whole: Answer, criteria: Criteria) -> str:
    one, many = criteria.noun
    overall = f"The overall lift adds up a segment's {many}, so one large {one} can set it."
    if not whole.get(*TYPICAL):
        return f"The segments that differ most surely come first. {overall}"
    return (
        f"The segments that differ most come first. The typical {one} is the middle one: half are estimated to have a "
        f"higher lift, and half a lower. {overall} A share counts all the {many} that are estimated to have moved, "
        "whether or not the data can single them out."
    )


def panels(comparison: Comparison, criteria: Criteria, most_rows: int) -> Iterator[Block]:
    """Yields a panel for each column of segments. They share `most_rows` rows."""
    whole = comparison.answer
    by_column = {
        name: sorted(own, key=lambda one: one.last_value or "")
        for name, own in sorted(comparison.parts.items())
        if own[0].n_units
    }
    how = _how(whole, criteria)
    for name, segments in sorted(by_column.items(), key=lambda pair: -_spread(pair[1], whole)):
        if name == schema.BY_SIZE:
            shown, title = segments, "By size"
            first = column("Fifth", "ordered", {"fifth": map(_fifth, shown)})
            how += f" Size is {comparison.metric.size}, summed over both arms."
        else:
            shown = sorted(segments, key=lambda one: -_distance(one, whole))[
                : max(most_rows // len(by_column), len(FIFTHS))
            ]
            title, first = (
                f"By {name}",
                column(name, "text", {name: (one.last_value for one in shown)}, missing="(no value)"),
            )
        if len(shown) < len(segments):
            how += (
                f" These are the {len(shown):,} of {len(segments):,} that differ most. The diagnostics table has all."
            )
        yield panel(title, *paragraph(how.strip(), "how"), table(title.lower(), [first, *_figures(shown, criteria)]))
        how = ""
