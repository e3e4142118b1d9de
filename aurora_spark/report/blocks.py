"""The parts of a page as plain data, which `scripts/views.js` turns into elements. Users' text stays a string."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

from aurora_spark.report.elements import clipped
from aurora_spark.report.encoding import DIGITS
from aurora_spark.text.answer import SIDES, Answer, Estimate

Block = dict[str, Any]
# How a column's cells are shown. `scripts/cells.js` has a function for each.
Form = Literal[
    "text",
    "ordered",
    "comparison",
    "unit",
    "verdict",
    "quote",
    "outcome",
    "decision",
    "warning",
    "lift",
    "amount",
    "share",
    "points",
    "level",
    "count",
]
NO_ESTIMATE = Estimate(math.nan, math.nan, math.nan)


def _value(value: Any) -> Any:
    """Returns a cell as JSON can hold it."""
    if isinstance(value, str):
        return clipped(value)
    if not isinstance(value, float):
        return value
    return (
        None
        if math.isnan(value)
        else f"{value:+}".replace("inf", "Infinity")
        if math.isinf(value)
        else float(f"{value:.{DIGITS[0]}g}")
    )


def paragraph(text: str, style: Literal["", "how", "answer", "warning"] = "") -> list[Block]:
    """Returns a paragraph, unless the text is empty. One in the style "how" says how to read what follows."""
    return [{"text": clipped(text), "style": style}] if text else []


def panel(title: str, *blocks: Block, folded: bool = False) -> Block:
    """Returns blocks under a heading."""
    return {"panel": clipped(title), "blocks": blocks, "folded": folded}


def side_by_side(*blocks: Block) -> Block:
    """Returns blocks that stand beside each other where there is room."""
    return {"row": blocks}


def column(heading: str, form: Form, fields: Mapping[str, Iterable[Any]], **more: Any) -> Block:
    """Returns a table's column. Each of its `fields` is a column of the saved file, and a cell shows them together."""
    listed = [{"name": clipped(name), "values": [*map(_value, values)]} for name, values in fields.items()]
    return {"heading": clipped(heading), "form": form, "fields": listed} | more


def estimates(
    heading: str, form: Form, name: str, found: Sequence[Estimate | None], **more: Iterable[Any]
) -> list[Block]:
    """Returns a column of figures with their intervals and any `more` fields, unless there are no figures."""
    if not any(found):
        return []
    names, values = (name, f"{name}_lower", f"{name}_upper"), zip(*(one or NO_ESTIMATE for one in found), strict=True)
    return [column(heading, form, dict(zip(names, values, strict=True)) | more)]


def figure(answers: Sequence[Answer]) -> Callable[..., list[Estimate | None]]:
    """Returns the function that gives one figure of all these answers, from its diagnostic and subject."""
    return lambda *name: [one.get(*name) for one in answers]


def call_counts(answers: Sequence[Answer]) -> list[Block]:
    """Returns the columns of the units that are called each way, unless there are no verdicts."""
    counts = ([one.calls[place] if one.has_verdicts else None for one in answers] for place in range(len(SIDES)))
    columns = [
        column(f"Called {side}", "count", {f"called_{side}": own}) for side, own in zip(SIDES, counts, strict=True)
    ]
    return columns if any(one.has_verdicts for one in answers) else []


def table(name: str, columns: Sequence[Block]) -> Block:
    """Returns a table that can be sorted, filtered and saved. Its `name` ends that of the saved file."""
    return {"table": {"name": clipped(name), "columns": columns}}
