"""A comparison's tables of segments. The columns that explain most, and the values that differ most, come first."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from aurora_spark.report import blocks
from aurora_spark.report.blocks import Block, column, estimates, panel, paragraph, table
from aurora_spark.report.content import Comparison
from aurora_spark.tables import schema
from aurora_spark.text import sentences
from aurora_spark.text.answer import SIDES, Answer, Criteria
from aurora_spark.text.number_text import as_level, as_setting

FIFTHS = {"1": "smallest", "2": "second", "3": "middle", "4": "fourth", "5": "largest"}
TYPICAL, LIMIT = ("lift_quantile", "0.5"), ("segment_size", "limit")
# After this many tables, those of the columns that are not shown to explain anything are folded.
OPEN_TABLES = 4


def _distance(segment: Answer, whole: Answer) -> float:
    """Returns how far a segment's typical lift lies from that of all units.

    Without those there is only its overall lift, of which just the part beyond its noise counts.
    """
    if (typical := whole.get(*TYPICAL)) and (own := segment.get(*TYPICAL)):
        return abs(own.value - typical.value)
    own, overall = segment.get("overall_lift"), whole.get("overall_lift")
    if own is None or overall is None or not own.has_interval:
        return 0.0
    return max(own.lower - overall.value, overall.value - own.upper, 0.0)


def _spread(segments: Sequence[Answer], whole: Answer) -> float:
    """Returns the mean square of a column's distances, over its units."""
    return float(
        np.average([_distance(one, whole) ** 2 for one in segments], weights=[one.n_units for one in segments])
    )


def _fifth(segment: Answer, is_count: bool) -> str:
    name = FIFTHS[str(segment.last_value)]
    if (limit := segment.get(*LIMIT)) is None:
        return name
    return f"{name}, up to {as_level(round(limit.value) if is_count and limit.value >= 0.5 else limit.value)}"


def _place_of_bin(segment: Answer) -> tuple[bool, float]:
    """Returns the key that puts a numeric column's bins in order. The last has no limit, and nulls follow it."""
    limit = segment.get(*LIMIT)
    return segment.last_value is None, limit.value if limit else math.inf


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
    order = "Ranges are in their order, and other segments that differ most come first."
    overall = f"The overall lift adds up a segment's {many}, so one large {one} can set it."
    if not whole.get(*TYPICAL):
        return f"{order} {overall}"
    return (
        f"{order} The typical {one} is the middle one: half are estimated to have a higher lift, and half a lower. "
        f"{overall} A share counts all the {many} that are estimated to have moved, whether or not the data can "
        "single them out."
    )


def _ranking(whole: Answer, criteria: Criteria) -> Iterator[Block]:
    """Yields the panel that ranks the columns of `--explain`, if the run has their shares."""
    if not (shares := sentences.explaining(whole)):
        return
    shown = ["yes" if one.sign > 0 else "no" for one in shares.values()]
    columns = [column("Column", "text", {"column": shares})]
    columns += estimates("Explained share", "share", "explained_share", [*shares.values()])
    columns.append(column("Shown to explain", "text", {"shown_to_explain": shown}))
    how = (
        f"The share is how much of the variation in lifts between {criteria.noun.many} a column explains, on data that "
        "it was not fitted to. Only an interval above zero shows that it explains any. Columns that go together "
        "explain the same variation, so the shares do not add up, and none shows a cause."
    )
    none = paragraph("No column is shown to explain who was hit." * ("yes" not in shown))
    yield panel("What explains who was hit", *none, *paragraph(how, "how"), table("explained share", columns))


def _first_column(name: str, segments: list[Answer], comparison: Comparison, most: int) -> tuple[list[Answer], Block]:
    """Returns the segments that a column's table shows, in order, and the table's first column."""
    if name == schema.BY_SIZE:
        fifths = (_fifth(one, comparison.metric.has_whole_sizes) for one in segments)
        return segments, column("Fifth", "ordered", {"fifth": fifths})
    if is_binned := any(one.get(*LIMIT) for one in segments):
        shown = sorted(segments, key=_place_of_bin)
    else:
        shown = sorted(segments, key=lambda one: -_distance(one, comparison.answer))[:most]
    values = {name: (one.last_value for one in shown)}
    return shown, column(name, "ordered" if is_binned else "text", values, missing="(no value)")


def panels(comparison: Comparison, criteria: Criteria, most_rows: int) -> Iterator[Block]:
    """Yields any ranking of the columns, and then a panel for each column of segments. They share `most_rows` rows."""
    whole = comparison.answer
    by_column = {
        name: sorted(own, key=lambda one: one.last_value or "")
        for name, own in sorted(comparison.parts.items())
        if own[0].n_units
    }
    yield from _ranking(whole, criteria)
    shares, how = sentences.explaining(whole), _how(whole, criteria)
    unranked = sorted(by_column.keys() - shares.keys(), key=lambda name: (-_spread(by_column[name], whole), name))
    for place, name in enumerate([*(name for name in shares if name in by_column), *unranked]):
        segments, title = by_column[name], "By size" if name == schema.BY_SIZE else f"By {name}"
        shown, first = _first_column(name, segments, comparison, max(most_rows // len(by_column), len(FIFTHS)))
        if name == schema.BY_SIZE:
            how += f" Size is {comparison.metric.size}, summed over both arms."
        if len(shown) < len(segments):
            how += (
                f" These are the {len(shown):,} of {len(segments):,} that differ most. The diagnostics table has all."
            )
        is_folded = place >= OPEN_TABLES and name in shares and shares[name].sign <= 0
        listed = table(title.lower(), [first, *_figures(shown, criteria)])
        yield panel(title, *paragraph(how.strip(), "how"), listed, folded=is_folded)
        how = ""
