"""Reads a metric's formula: one column or aggregate, over at most one other, times constant factors.

A column's name may itself hold a slash, a star or brackets, so a formula can have several readings. The input's
columns settle which is meant, and so do backticks.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import cache
from itertools import accumulate
from math import inf, prod
from typing import NamedTuple

# A part of a formula, and whether it multiplies (1) or divides (-1).
Part = tuple[str, int]

FORMS = (
    "COLUMN or COLUMN/COLUMN, with positive factors as in 1000*cost/views. count(*), count_if(SQL), "
    "count_users_if(SQL) or sum(SQL) may stand for a column, and count(users) for the second"
)
COUNT_IF, COUNT_USERS = "count_if", "count(users)"
_NUMBER = r"(\d+(_\d+)*\.?\d*|\.\d+)([eE][+-]?\d+)?"
_QUOTED = r"`(?:[^`]|``)+`"
# The name of one of several tables of events.
TABLE_NAME = r"[^\W\d]\w*"
_ROWS = rf"count\s*\(\s*(?:1|(?:{TABLE_NAME}\.)?\*)\s*\)"
_PERCENTILE = r"\b(\w*(percentile|quantile|median)\w*|p\d+(\.\d+)?)\s*\("
# Brackets within these are text.
_STRING_OR_NAME = rf"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|{_QUOTED}"""


class SqlAggregate(NamedTuple):
    """`count_if` or `sum` of an expression in Spark SQL, which an engine evaluates for each row."""

    function: str
    sql: str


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
    """Says whether the name is `count(*)`, or `count(NAME.*)`."""
    return re.fullmatch(_ROWS, name, re.IGNORECASE) is not None


def counted_table(name: str) -> str:
    """Returns the NAME in `count(NAME.*)`, or "" for any other count of rows."""
    return found[1] if (found := re.search(rf"({TABLE_NAME})\.", name)) else ""


def counts_users(name: str) -> bool:
    """Says whether the name is `count(users)`."""
    return re.fullmatch(r"count\s*\(\s*users\s*\)", name, re.IGNORECASE) is not None


def counts_users_if(name: str) -> bool:
    """Says whether the name is a call of `count_users_if`."""
    return name.lower().startswith("count_users_if") and aggregate(name) is not None


def asks_for_percentile(text: str) -> bool:
    """Says whether a formula calls a function such as `median` or `percentile_approx`."""
    return re.search(_PERCENTILE, re.sub(_STRING_OR_NAME, "", text), re.IGNORECASE) is not None


def _or_quoted(pattern: str) -> re.Pattern[str]:
    return re.compile(f"(?:{pattern})|(?P<quoted>{_STRING_OR_NAME})", re.IGNORECASE)


def outside_quotes(pattern: str, sql: str) -> list[re.Match[str]]:
    """Returns the matches of a pattern that start outside the quotes in SQL, whatever their case."""
    return [found for found in _or_quoted(pattern).finditer(sql) if not found["quoted"]]


def substituted(pattern: str, replacement: Callable[[re.Match[str]], str], sql: str) -> str:
    """Returns SQL with a replacement for each match of a pattern `outside_quotes`."""
    return _or_quoted(pattern).sub(lambda found: found["quoted"] or replacement(found), sql)


def aggregate(name: str) -> SqlAggregate | None:
    """Returns the aggregate that is the whole of the name, or None. The sum of a bare column is none.

    A row adds as much to `count_users_if` as to `count_if`, until the stage meets its user's other rows.
    """
    if not (call := re.fullmatch(r"(count_if|count_users_if|sum)\s*\((.*\S.*)\)", name, re.IGNORECASE | re.DOTALL)):
        return None
    function, sql = "sum" if call[1].lower() == "sum" else COUNT_IF, call[2].strip()
    depths = [0, *accumulate({"(": 1, ")": -1}.get(mark, 0) for mark in re.sub(_STRING_OR_NAME, "", sql))]
    is_bare = function != COUNT_IF and re.fullmatch(rf"[^\W\d][\w.]*|{_QUOTED}", sql)
    return SqlAggregate(function, sql) if min(depths) == depths[-1] == 0 and not is_bare else None


def is_function(name: str) -> bool:
    """Says whether the name is one of the functions that may stand for a column."""
    return counts_rows(name) or counts_users(name) or aggregate(name) is not None


def _unquote(text: str) -> str:
    return text[1:-1].replace("``", "`") if re.fullmatch(_QUOTED, text) else text


def _operators(text: str) -> list[int]:
    """The positions of the stars and slashes outside backticks and `count(*)`."""
    tokens = re.finditer(rf"{_QUOTED}|{_ROWS}|[*/]", text, re.IGNORECASE)
    return [token.start() for token in tokens if token[0] in ("*", "/")]


def _names(parts: tuple[Part, ...]) -> list[Part]:
    return [(text, power) for text, power in parts if not re.fullmatch(_NUMBER, text)]


def _products(formula: str, is_name: Callable[[str], bool]) -> frozenset[tuple[Part, ...]]:
    """Each way to read the formula as a product of numbers and at most two names."""

    def single(text: str) -> Iterator[tuple[Part, ...]]:
        bracketed = re.fullmatch(r"(sum\s*)?\((.+)\)", text, re.IGNORECASE | re.DOTALL)
        inside = product(bracketed[2].strip()) if bracketed else frozenset()
        if bracketed and bracketed[1]:
            # The sum of a multiple of one column is that multiple of its sum, and needs no SQL.
            inside = frozenset(parts for parts in inside if [power for _, power in _names(parts)] == [1])
        if re.fullmatch(_NUMBER, text) or (is_name(_unquote(text)) and not (inside and aggregate(text))):
            yield ((text, 1),)
        yield from inside

    @cache
    def product(text: str) -> frozenset[tuple[Part, ...]]:
        found = set(single(text))
        for at in _operators(text):
            sign = 1 if text[at] == "*" else -1
            for last in single(text[at + 1 :].strip()):
                signed = tuple((part, sign * power) for part, power in last)
                found |= {first + signed for first in product(text[:at].strip())}
        return frozenset(parts for parts in found if len(_names(parts)) <= 2)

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
        return is_word or name in quoted or is_function(name)

    return next(iter(readings(text, is_name)), None)


def possible_names(text: str) -> set[str]:
    """Every stretch of the text that some reading could take for a column."""
    names: set[str] = set()

    def note(name: str) -> bool:
        names.add(name)
        return True

    _products(text, note)
    return names - {""}
