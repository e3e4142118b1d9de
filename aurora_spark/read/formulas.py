"""Reads a metric's formula: one column or `count(*)`, over at most one other, times constant factors.

A column's name may itself hold a slash, a star or brackets, so a formula can have several readings. The input's
columns settle which is meant, and so do backticks.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import cache
from math import inf, prod
from typing import NamedTuple

# A part of a formula, and whether it multiplies (1) or divides (-1).
Part = tuple[str, int]

FORMS = "COLUMN or COLUMN/COLUMN, where count(*) may stand for a column, with positive factors as in 1000*cost/views"
_NUMBER = r"(\d+(_\d+)*\.?\d*|\.\d+)([eE][+-]?\d+)?"
_QUOTED = r"`(?:[^`]|``)+`"
_ROWS = r"count\s*\(\s*[*1]\s*\)"


class Formula(NamedTuple):
    """`factor` × `numerator` / `denominator`, which are names. A total has no denominator."""

    numerator: str
    denominator: str | None
    factor: float = 1.0

    @property
    def names(self) -> list[str]:
        """The numerator, and the denominator if there is one."""
        return [self.numerator] if self.denominator is None else [self.numerator, self.denominator]


def counts_rows(name: str) -> bool:
    """Whether the name is `count(*)`."""
    return re.fullmatch(_ROWS, name, re.IGNORECASE) is not None


def _unquote(text: str) -> str:
    return text[1:-1].replace("``", "`") if re.fullmatch(_QUOTED, text) else text


def _operators(text: str) -> list[int]:
    """The positions of the stars and slashes outside backticks and `count(*)`."""
    tokens = re.finditer(rf"{_QUOTED}|{_ROWS}|[*/]", text, re.IGNORECASE)
    return [token.start() for token in tokens if token[0] in ("*", "/")]


def _products(formula: str, is_name: Callable[[str], bool]) -> frozenset[tuple[Part, ...]]:
    """Each way to read the formula as a product of numbers and at most two names."""

    def single(text: str) -> Iterator[tuple[Part, ...]]:
        if re.fullmatch(_NUMBER, text) or is_name(_unquote(text)):
            yield ((text, 1),)
        if bracketed := re.fullmatch(r"(?:sum\s*)?\((.+)\)", text, re.IGNORECASE):
            yield from product(bracketed[1].strip())

    @cache
    def product(text: str) -> frozenset[tuple[Part, ...]]:
        found = set(single(text))
        for at in _operators(text):
            sign = 1 if text[at] == "*" else -1
            for last in single(text[at + 1 :].strip()):
                signed = tuple((part, sign * power) for part, power in last)
                found |= {first + signed for first in product(text[:at].strip())}
        return frozenset(parts for parts in found if sum(not re.fullmatch(_NUMBER, part) for part, _ in parts) <= 2)

    return product(formula.strip())


def _formula(parts: tuple[Part, ...], is_name: Callable[[str], bool]) -> Formula | None:
    named = [(_unquote(text), power) for text, power in parts if is_name(_unquote(text))]
    factors = [(float(text), power) for text, power in parts if not is_name(_unquote(text))]
    above, below = ([name for name, power in named if power == side] for side in (1, -1))
    if len(above) != 1 or len(below) > 1 or not all(value > 0 for value, _ in factors):
        return None
    factor = prod((value if power > 0 else 1 / value for value, power in factors), start=1.0)
    return Formula(above[0], below[0] if below else None, factor) if 0 < factor < inf else None


def readings(text: str, is_name: Callable[[str], bool]) -> set[Formula]:
    """The formulas that the text can mean. A plain ratio of two names comes before any other reading."""
    found = {formula for parts in _products(text, is_name) if (formula := _formula(parts, is_name))}
    return {one for one in found if one.denominator is not None and one.factor == 1} or found


def plain_reading(text: str) -> Formula | None:
    """What the text means if no name outside backticks holds an operator or a bracket. None if that is no formula."""
    quoted = {_unquote(name) for name in re.findall(_QUOTED, text)}

    def is_name(name: str) -> bool:
        is_word = bool(re.fullmatch(r"[^*/()]+", name)) and not re.fullmatch(f"-?{_NUMBER}", name)
        return is_word or name in quoted or counts_rows(name)

    return next(iter(readings(text, is_name)), None)


def possible_names(text: str) -> set[str]:
    """Every stretch of the text that some reading could take for a column."""
    names: set[str] = set()

    def note(name: str) -> bool:
        names.add(name)
        return True

    _products(text, note)
    return names - {""}
