"""Lays out text in a terminal's columns. Users' text is escaped first, and a wide character takes two."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Iterator, Sequence
from itertools import zip_longest

from aurora_spark.wording import printable

# Job logs and most terminals show this many columns without wrapping.
WIDTH = 100
GAP = "  "
# A name that is longer than this many lines of its column is cut, so that it cannot bury the figures.
NAME_LINES = 3
# The first column of a table keeps this width, if it needs it, however wide the figures are.
LEAST_NAME_WIDTH = 16


def _character_width(character: str) -> int:
    if unicodedata.category(character) in ("Mn", "Me", "Cf"):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def width_of(text: str) -> int:
    """Returns how many columns a terminal gives the text."""
    return len(text) if text.isascii() else sum(map(_character_width, text))


def _pieces(word: str, width: int) -> Iterator[str]:
    """Yields a word in pieces of at most this width."""
    start, used = 0, 0
    for place, character in enumerate(word):
        if (used := used + _character_width(character)) > width and place > start:
            yield word[start:place]
            start, used = place, _character_width(character)
    yield word[start:]


def wrapped(text: str, width: int = WIDTH, most_lines: int | None = None) -> list[str]:
    """Returns the text as printable lines of at most this width. Dots stand for any lines past `most_lines`."""
    lines: list[str] = []
    for piece in (piece for word in printable(text).split(" ") for piece in _pieces(word, width)):
        if lines and width_of(lines[-1]) + 1 + width_of(piece) <= width:
            lines[-1] += f" {piece}"
        else:
            lines.append(piece)
    if most_lines is None or len(lines) <= most_lines:
        return lines
    return [*lines[: most_lines - 1], next(_pieces(lines[most_lines - 1], width - len("..."))) + "..."]


def hanging(opening: str, text: str, most_lines: int | None = None) -> list[str]:
    """Returns the text `wrapped` beside an opening of our own, with its later lines indented as far."""
    first, *others = wrapped(text, WIDTH - len(opening), most_lines)
    return [opening + first, *(" " * len(opening) + line for line in others)]


def _widths(rows: Sequence[Sequence[str]], room: int) -> list[int]:
    """Returns each column's width. Where they do not fit, the first gives way, and then the widest."""
    widths = [max(width_of(printable(cell)) for cell in column) for column in zip(*rows, strict=True)]
    room -= len(GAP) * (len(widths) - 1)
    widths[0] = min(widths[0], max(room - sum(widths[1:]), LEAST_NAME_WIDTH))
    while sum(widths) > room:
        widths[widths.index(max(widths))] -= 1
    return widths


def table(
    headings: Sequence[str], sections: Sequence[tuple[str, Sequence[Sequence[str]]]], to_right: Collection[str]
) -> list[str]:
    """Returns the lines of a table of at most WIDTH. Each section has a title, above its indented rows.

    The columns whose headings are in `to_right` are aligned to the right.
    """
    widths = _widths([headings, *(row for _, rows in sections for row in rows)], WIDTH - len(GAP))

    def lines_of(row: Sequence[str]) -> Iterator[str]:
        cells = (wrapped(cell, width, NAME_LINES) for cell, width in zip(row, widths, strict=True))
        for parts in zip_longest(*cells, fillvalue=""):
            spaces = (" " * (width - width_of(part)) for part, width in zip(parts, widths, strict=True))
            padded = zip(headings, parts, spaces, strict=True)
            yield "".join(GAP + (pad + part if name in to_right else part + pad) for name, part, pad in padded).rstrip()

    lines = [*lines_of(headings)]
    for title, rows in sections:
        lines += wrapped(title, WIDTH, NAME_LINES) if title else []
        lines += (line for row in rows for line in lines_of(row))
    return lines
