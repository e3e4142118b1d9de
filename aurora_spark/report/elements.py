"""Pieces of HTML. They are built as a tree of elements, so users' text can only ever be text."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable
from typing import Any
from xml.etree.ElementTree import Element, tostring

# Longer text is cut, so that no key or message can make a page of any size.
LONGEST_TEXT = 2000
# Sharp on a phone, at about 30 kB a chart.
DOTS_PER_INCH = 130


def clipped(text: str, longest: int = LONGEST_TEXT) -> str:
    """With an ellipsis for what is cut."""
    return text if len(text) <= longest else text[: longest - 1] + "…"


def tag(name: str, /, *children: Element | str, **attributes: str) -> Element:
    """An attribute's underscores become dashes, and a last one is dropped, as in `class_`."""
    element = Element(name, {key.strip("_").replace("_", "-"): value for key, value in attributes.items()})
    for child in children:
        if not isinstance(child, str):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + clipped(child)
        else:
            element.text = (element.text or "") + clipped(child)
    return element


def table(headings: Iterable[Element], rows: Iterable[Iterable[Element]], **attributes: str) -> Element:
    """From its `th` elements, and each row's `td` elements."""
    body = tag("tbody", *(tag("tr", *row) for row in rows))
    return tag("table", tag("thead", tag("tr", *headings)), body, **attributes)


def scrolling(wide: Element) -> Element:
    """It scrolls sideways if the screen is too narrow."""
    return tag("div", wide, class_="scroll")


def panel(title: str, how: str, *body: Element) -> Element:
    """`how` says how to read it."""
    return tag("div", tag("h3", title), tag("p", how, class_="how"), *body, class_="panel")


def picture(figure: Any, title: str) -> Element:
    """A Matplotlib figure, held in the page."""
    figure.savefig(saved := io.BytesIO(), format="png", dpi=DOTS_PER_INCH)
    return tag("img", src="data:image/png;base64," + base64.b64encode(saved.getvalue()).decode(), alt=title)


def as_html(element: Element) -> str:
    """Its markup."""
    return tostring(element, encoding="unicode", method="html")
