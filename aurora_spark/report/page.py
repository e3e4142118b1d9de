"""One self-contained HTML page: the answer first, then each comparison, and the method last."""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Iterator
from importlib import resources
from xml.etree.ElementTree import Element

from aurora_spark.report import charts, section
from aurora_spark.report.content import Content, Section
from aurora_spark.report.elements import as_html, panel, picture, scrolling, table, tag
from aurora_spark.report.overview import overview
from aurora_spark.tables import sentences, summary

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
# The page may load nothing, and run no script but its own, which the hash names.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{}'"


def _packaged(name: str, file: str) -> Element:
    """A style sheet or a script of our own, whole."""
    element = tag(name)
    element.text = resources.files("aurora_spark.report").joinpath(file).read_text(encoding="utf-8")
    return element


def _messages(content: Content, warnings: bool) -> list[Element]:
    """The warnings, or else the notes. Warnings come first among those that are kept."""
    rows = content.notes[content.notes["warning"] == warnings]
    items = [tag("li", text, class_="warning" * warnings) for text in summary.messages(rows, content.by)]
    if (more := content.n_notes - len(content.notes)) and content.notes["warning"].iloc[-1] == warnings:
        items.append(tag("li", f"{more:,} more messages are in the diagnostics table."))
    return items


def _opening(content: Content) -> Iterator[Element]:
    yield from (tag("p", text, class_="answer") for text in sentences.lead(content.answers, content.criteria))
    if warnings := _messages(content, warnings=True):
        how = "A warning means that an assumption looks broken. Settle it before acting."
        yield panel("Warnings", how, tag("ul", *warnings, class_="warnings"))
    yield tag("p", sentences.looks(content.criteria), class_="looks")
    if sentences.are_many(content.answers):
        yield overview(content.answers, content.criteria)
    if len(content.answers) > len(content.sections):
        text = f"The largest {len(content.sections)} comparisons follow in full."
        if any(one.changing for one in content.answers):
            text = (
                f"{len(content.sections)} comparisons follow in full: those whose effect is changing, then the largest."
            )
        yield tag("p", text)


def _how_it_was_fitted(one: Section, content: Content) -> Iterator[Element]:
    counts = one.found("status_count").query("value > 0")
    text = "Units by status: " + ", ".join(f"{row.value:,.0f} {row.subject}" for row in counts.itertuples()) + "."
    for row in one.found("gain_over_aggregate").itertuples():
        text += f" The held-out error is {row.value:.0%} ± {row.std_error:.1%} less than that of the raw effects."
    drawn = ((draw(one), title, how) for draw, title, how in CHARTS)
    panels = (panel(title, how, picture(figure, title)) for figure, title, how in drawn if figure is not None)
    yield from (tag("h2", summary.scope(one.answer.scope, content.by)), tag("p", text))
    yield tag("div", *panels, class_="grid")


def _details(content: Content) -> Element:
    settings = {name: json.loads(text) for name, text in content.settings.items()}
    method = (
        f"Method: {settings['method']}. Target: {settings['target']}. An effect is treated minus control, in the "
        "metric's units, and a lift is that over the control level. A unit's interval holds on average over similar "
        "units, not for each one alone."
    )
    if content.release:
        method += f" Fitted by aurora-spark {content.release}."
    notes = _messages(content, warnings=False)
    if not content.notes["warning"].any():
        notes.insert(0, tag("li", "No check raised a warning."))
    given = [(name, text) for name, text in content.settings.items() if settings[name] not in (None, [], {})]
    rows = ([tag("td", name), tag("td", text)] for name, text in given)
    return tag(
        "details",
        tag("summary", "Method details"),
        tag("p", method),
        tag("ul", *notes),
        *(part for one in content.sections for part in _how_it_was_fitted(one, content)),
        tag("h2", "Settings"),
        scrolling(table([tag("th", "setting"), tag("th", "value")], rows)),
    )


def render(content: Content) -> str:
    """The page's markup."""
    title, script = f"Effects for run {content.run_id}", _packaged("script", "table.js")
    digest = base64.b64encode(hashlib.sha256((script.text or "").encode()).digest()).decode()
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=POLICY.format(digest)),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        _packaged("style", "page.css"),
    )
    sections = (section.render(one, content) for one in content.sections)
    body = tag("body", tag("h1", title), *_opening(content), *sections, _details(content), script)
    return "<!DOCTYPE html>\n" + as_html(tag("html", head, body, lang="en"))
