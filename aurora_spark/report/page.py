"""One self-contained HTML page. It is built as a tree of elements, so users' text can only ever be text."""

from __future__ import annotations

import base64
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from importlib import resources
from typing import Any
from xml.etree.ElementTree import Element, tostring

import pandas as pd

from aurora_spark.report import charts
from aurora_spark.report.content import Content, Section
from aurora_spark.tables import summary

CHARTS = (
    (
        charts.raw_against_denoised,
        "Raw against denoised effects",
        "Each dot is a sampled unit. On the dashed line it kept its raw effect; far from it, that was mostly noise.",
    ),
    (
        charts.shrinkage_by_size,
        "Shrinkage by unit size",
        "The gap between the lines is noise that was removed. It should be widest for small units.",
    ),
    (
        charts.held_out_errors,
        "Held-out errors",
        "Shorter is better. Each rule predicts buckets that it was not shown; whiskers are one standard error.",
    ),
    (
        charts.blend_weights,
        "Learnt weights on the rules",
        "Auroral gets weight only where it clearly lowers the held-out error of the size-aware rule.",
    ),
    (
        charts.order_weights,
        "Auroral's weights on the sorted buckets",
        "Flat is a mean, a peak in the middle a median, and high ends a midrange. A sum under one is shrinkage.",
    ),
)
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _tag(name: str, *children: Element | str, **attributes: str) -> Element:
    element = Element(name, {key.strip("_").replace("_", "-"): value for key, value in attributes.items()})
    for child in children:
        if not isinstance(child, str):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + child
        else:
            element.text = (element.text or "") + child
    return element


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> Element:
    body = (_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows)
    return _tag("table", _tag("tr", *(_tag("th", name) for name in header)), *body, class_=kind)


def _panel(title: str, how: str, body: Element) -> Element:
    return _tag("div", _tag("h3", title), _tag("p", how, class_="how"), body)


def _number(value: float) -> str:
    return "–" if pd.isna(value) else f"{value:+.3g}"


def _interval(row: Any) -> str:
    return "–" if pd.isna(row["ci_lower"]) else f"{_number(row['ci_lower'])} to {_number(row['ci_upper'])}"


def _extremes(title: str, rows: pd.DataFrame, unit: list[str], confidence: str) -> Element:
    cells = [
        [
            ", ".join(str(row[name]) for name in unit),
            _number(row["estimate"]),
            _interval(row),
            _number(row["raw_estimate"]),
            f"{row['unit_size']:,.0f}",
        ]
        for row in rows.to_dict("records")
    ]
    table = _table([", ".join(unit), "effect", f"{confidence} interval", "raw", "size"], cells, "effects")
    how = "Ranked by denoised effect. Trust the sign where the interval excludes zero."
    return _panel(title, how, table if cells else _tag("p", "None."))


def _tiles(section: Section, confidence: str) -> Iterator[tuple[str, str]]:
    counts = section.found("status_count").query("value > 0")
    yield f"{section.n_units:,} units", ", ".join(f"{row.value:,.0f} {row.subject}" for row in counts.itertuples())
    for row in section.found("overall_effect").to_dict("records"):
        yield _number(row["value"]), f"effect on all units pooled ({_interval(row)})"
    if section.clear is not None:
        yield "{:,} up, {:,} down".format(*section.clear), f"units whose {confidence} interval excludes zero"
    for row in section.found("gain_over_aggregate").to_dict("records"):
        yield f"{row['value']:.0%} ± {row['std_error']:.1%}", "less held-out error than the raw effects"


def _section(section: Section, content: Content, confidence: str) -> Element:
    panels = []
    for draw, title, how in CHARTS:
        if (figure := draw(section)) is not None:
            figure.savefig(picture := io.BytesIO(), format="png", dpi=130)
            source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
            panels.append(_panel(title, how, _tag("img", src=source, alt=title)))
    tables = (("Largest gains", section.gains), ("Largest losses", section.losses))
    tiles = (_tag("div", _tag("b", figure), text, class_="tile") for figure, text in _tiles(section, confidence))
    return _tag(
        "section",
        _tag("h2", summary.scope(section.scope, content.by)),
        _tag("div", *tiles, class_="tiles"),
        _tag("div", *panels, class_="grid"),
        _tag("div", *(_extremes(title, rows, content.unit, confidence) for title, rows in tables), class_="grid"),
    )


def _warnings(content: Content) -> Element:
    lines = zip(summary.messages(content.notes, content.by), content.notes["warning"], strict=True)
    items = [_tag("li", text, class_="warning" if warning else "note") for text, warning in lines]
    if not content.notes["warning"].any():
        items.insert(0, _tag("li", "No check raised a warning."))
    if more := content.n_notes - len(content.notes):
        items.append(_tag("li", f"{more:,} more are in the diagnostics table."))
    return _panel(
        "Warnings", "A warning means that an assumption looks broken. Settle it before acting.", _tag("ul", *items)
    )


def render(content: Content) -> str:
    settings = {name: json.loads(text) for name, text in content.settings.items()}
    confidence, title = f"{100 * settings['level']:g}%", f"Effects for run {content.run_id}"
    lead = (
        f"Method: {settings['method']}. Target: {settings['target']}. Effects are treated minus control, in each "
        "metric's units. Intervals hold on average over similar units, not for each one alone."
    )
    if content.n_tasks > len(content.sections):
        lead += f" These are the largest {len(content.sections)} of {content.n_tasks:,} comparisons."
    given = [(name, text) for name, text in content.settings.items() if settings[name] not in (None, [], {})]
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _tag("meta", http_equiv="Content-Security-Policy", content=POLICY),
        Element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("title", title),
        _tag("style", resources.files("aurora_spark.report").joinpath("page.css").read_text()),
    )
    body = _tag(
        "body",
        _tag("h1", title),
        _tag("p", lead),
        _warnings(content),
        *(_section(section, content, confidence) for section in content.sections),
        _tag("h2", "Settings"),
        _table(["setting", "value"], given),
    )
    return "<!DOCTYPE html>\n" + tostring(_tag("html", head, body, lang="en"), encoding="unicode", method="html")
