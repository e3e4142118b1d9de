"""Pieces of HTML. They are built as a tree of elements, so users' text can only ever be text."""

from __future__ import annotations

from collections.abc import Iterable
from xml.etree.ElementTree import Element, tostring

# Longer text is cut, so that no key or message can make a page of any size.
LONGEST_TEXT = 2000


def clipped(text: str) -> str:
    """Returns the text, with an ellipsis for what is cut."""
    return text if len(text) <= LONGEST_TEXT else text[: LONGEST_TEXT - 1] + "…"


def tag(name: str, /, *children: Element | str, **attributes: str) -> Element:
    """Returns an element. An attribute's underscores become dashes, and a last one is dropped, as in `class_`."""
    element = Element(name, {key.strip("_").replace("_", "-"): value for key, value in attributes.items()})
    for child in children:
        if not isinstance(child, str):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + clipped(child)
        else:
            element.text = (element.text or "") + clipped(child)
    return element


def verbatim(name: str, text: str, **attributes: str) -> Element:
    """Returns a script or a style sheet, whose text is neither cut nor escaped."""
    element = tag(name, **attributes)
    element.text = text
    return element


def table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> Element:
    """Returns a plain table of text."""
    body = tag("tbody", *(tag("tr", *(tag("td", text) for text in row)) for row in rows))
    return tag("table", tag("thead", tag("tr", *(tag("th", text) for text in headings))), body)


def as_html(element: Element) -> str:
    """Returns an element's markup."""
    return tostring(element, encoding="unicode", method="html")
