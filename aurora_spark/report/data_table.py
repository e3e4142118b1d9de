"""Tables that `table.js` sorts, filters and saves. The rows are in the page itself, so the script holds no data."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from aurora_spark.report.elements import clipped, scrolling, table, tag
from aurora_spark.tables import sentences
from aurora_spark.tables.answer import Estimate

# A table has thousands of cells, so each gets less room than a message.
LONGEST_CELL = 200
MISSING = "–"


class Number(NamedTuple):
    """A cell that is shown as `text`, and sorted and saved as `value`. Any interval is shown under it."""

    value: float
    text: str
    bounds: Estimate | None = None
    bounds_text: str = ""

    @classmethod
    def of(cls, value: float, form: Callable[[float], str] = "{:,.0f}".format) -> Number:
        return cls(value, MISSING if math.isnan(value) else form(value))

    @classmethod
    def estimated(cls, estimate: Estimate | None, form: Callable[[float], str]) -> Number:
        found = cls.of(math.nan if estimate is None else estimate.value, form)
        if estimate is None or not estimate.has_interval:
            return found
        return found._replace(bounds=estimate, bounds_text=sentences.interval(estimate, form))


Cell = str | Number


def cell(content: Cell) -> Element:
    """A `td`. A number's exact values are in its `data-n`, with spaces between."""
    if isinstance(content, str):
        return tag("td", clipped(content, LONGEST_CELL))
    exact = " ".join(f"{value:.10g}" for value in content.bounds or [content.value] if not math.isnan(value))
    return tag("td", content.text, *([tag("small", content.bounds_text)] if content.bounds else []), data_n=exact)


def data_table(header: Sequence[str], rows: Iterable[Sequence[Cell]], name: str) -> Element:
    """`name` is its class, and names the saved file. The script reveals the controls, since they need it."""
    rows = list(rows)
    numeric = [isinstance(one, Number) for one in rows[0]]
    head = (tag("th", tag("button", text), class_="number" * flag) for text, flag in zip(header, numeric, strict=True))
    controls = tag(
        "div",
        tag("input", type="search", placeholder="Filter", aria_label="Filter the rows"),
        tag("button", "Save as CSV", class_="save"),
        tag("output"),
        class_="controls",
        hidden="",
    )
    shown = scrolling(table(head, (map(cell, row) for row in rows), class_=name))
    return tag("div", controls, shown, class_="data", data_file=f"{name}.csv")
