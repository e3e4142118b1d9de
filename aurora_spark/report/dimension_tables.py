"""A comparison's tables of the overall lift by the values of each dimension."""

from __future__ import annotations

from collections.abc import Iterator

from aurora_spark.lifts.dimensions import MOVES_EVENTS, value_name
from aurora_spark.report import blocks
from aurora_spark.report.blocks import Block, column, estimates, panel, paragraph, table
from aurora_spark.report.content import Comparison
from aurora_spark.text.answer import VALUES_COMPARED, Answer, Criteria

SHARE = "segment_size", "share"


def _how(name: str, whole: Answer, criteria: Criteria, any_apart: bool) -> str:
    is_of_events = name in criteria.dimensions_of_events
    text = (
        f"Each event counts under its own value. {MOVES_EVENTS}"
        if is_of_events
        else "Each user counts under the value at first exposure."
    )
    if whole.count(VALUES_COMPARED, name) < 2:
        return f"{text} Too few values have enough events to test whether they differ."
    outcome = "Only the values that stand apart clearly differ" if any_apart else "No value clearly differs"
    return f"{text} {outcome} from the others. Among many intervals, a few miss the overall lift by chance."


def panels(comparison: Comparison, criteria: Criteria, most_rows: int) -> Iterator[Block]:
    """Yields a panel for each dimension: any values that stand apart, then the largest. They share `most_rows`."""
    whole = comparison.answer
    for name in (name for name in criteria.dimensions if name in comparison.parts):

        def is_apart(part: Answer, name: str = name) -> bool:
            return value_name(name, part.last_value) in whole.differing_values

        def order(part: Answer) -> tuple[bool, float, str]:
            # Engines differ in the last digits, which must not decide the order.
            return not is_apart(part), -round(part.figures[SHARE].value, 9), part.last_value or ""

        every = sorted(comparison.parts[name], key=order)
        shown = every[: max(most_rows // len(criteria.dimensions), 2)]
        apart, figure = [*map(is_apart, shown)], blocks.figure(shown)
        columns = [column(name, "text", {name: (one.last_value for one in shown)}, missing="(no value)")]
        columns += estimates("Overall lift", "lift", "overall_lift", figure("overall_lift"))
        if any(apart):
            columns.append(
                column("Against the others", "text", {"differs": ("stands apart" if one else None for one in apart)})
            )
        columns += estimates("Share of volume", "share", "share", figure(*SHARE))
        how = _how(name, whole, criteria, any(apart))
        if len(shown) < len(every):
            how += f" These are {len(shown):,} of the {len(every):,} values. The diagnostics table has all."
        yield panel(f"By {name}", *paragraph(how, "how"), table(f"by {name}", columns))
