"""Translated expressions with their types, and the conversions between types on which both engines agree."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

NULL, BOOLEAN, INT, BIGINT, DECIMAL, DOUBLE = "null", "boolean", "int", "bigint", "decimal", "double"
STRING, DATE, CLOCK, INSTANT = "string", "date", "timestamp_ntz", "timestamp"
# Numbers of several types meet in the last of them.
NUMBERS = (INT, BIGINT, DECIMAL, DOUBLE)
TIMES = (DATE, CLOCK, INSTANT)
# Each type's name in DuckDB.
SQL_TYPES = {
    BOOLEAN: "BOOLEAN",
    INT: "INTEGER",
    BIGINT: "BIGINT",
    DOUBLE: "DOUBLE",
    STRING: "VARCHAR",
    DATE: "DATE",
    CLOCK: "TIMESTAMP",
    INSTANT: "TIMESTAMPTZ",
}
# A double holds every whole number up to this one.
LARGEST_EXACT = 2**53

_DAY = r"\d{4}-\d\d-\d\d"
_CLOCK = r"[T ]([01]\d|2[0-3]):\d\d:[0-5]\d(\.\d{1,6})?"
# The text that both engines convert to each type alike. Each takes other forms too, and not the same ones.
TEXT_FORMS = {
    BOOLEAN: "(?i)true|false|t|f|yes|no|1|0",
    INT: r"-?\d+",
    BIGINT: r"-?\d+",
    DOUBLE: r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?",
    DATE: f"{_DAY}({_CLOCK})?",
    CLOCK: f"{_DAY}({_CLOCK})?",
    INSTANT: rf"{_DAY}{_CLOCK}(Z|[+-]\d\d:\d\d)",
}
ZONED = (
    "Spark reads a time with a zone in its session's zone. Compare it with a time that has one too, such as "
    "'2026-06-08T00:00:00Z'"
)


class NotPortable(Exception):
    """The engines could read an expression differently. The message is a clause that says why."""


class Suspect(NamedTuple):
    """A kind of row that some SQL passes over, though its writer can hardly have meant that.

    Such rows meet the `condition`. In the `message`, ROWS stands for their count.
    """

    subject: str
    condition: str
    message: str
    texts: frozenset[str]  # the SQL that passes over them


class Span(NamedTuple):
    """Where a column's name stands in the user's text."""

    start: int
    end: int


class Value(NamedTuple):
    """An expression in DuckDB's SQL. `literal` is a constant's text, and `span` marks a column of a delimited file."""

    sql: str
    kind: str
    literal: str | None = None
    span: Span | None = None


def quoted(text: str) -> str:
    """Returns the text as a constant in DuckDB's SQL."""
    return "'" + text.replace("'", "''") + "'"


def unless(condition: str, fault: str, sql: str) -> str:
    """Returns SQL that fails in the rows where the condition holds, on which the engines may differ."""
    return f"CASE WHEN {condition} THEN error({quoted(fault)}) ELSE {sql} END"


def may_fail(value: Value) -> bool:
    """Says whether the value has a part that `unless` made."""
    return " THEN error(" in value.sql


def cast(value: Value, kind: str) -> Value:
    """Returns the value in another type. Raises a NotPortable where the engines convert differently."""
    sql = f"CAST({value.sql} AS {SQL_TYPES.get(kind)})"
    if value.kind == kind or (kind == DECIMAL and value.kind in (NULL, INT, BIGINT)):
        return value._replace(kind=kind)
    if value.kind == STRING and kind in TEXT_FORMS:
        if value.literal is None:
            differs = f"NOT regexp_full_match({value.sql}, {quoted(TEXT_FORMS[kind])})"
            return Value(unless(differs, f"some text is not plainly of the type {kind}", sql), kind)
        if re.fullmatch(TEXT_FORMS[kind], value.literal, re.ASCII):
            return Value(sql, kind)
    widens = (value.kind in (*NUMBERS, BOOLEAN) and kind == DOUBLE) or {value.kind, kind} <= {BOOLEAN, INT, BIGINT}
    prints = kind == STRING and value.kind in (BOOLEAN, INT, BIGINT, DATE)
    if value.kind == NULL or widens or prints or {value.kind, kind} == {DATE, CLOCK}:
        return Value(sql, kind)
    if INSTANT in (value.kind, kind):
        raise NotPortable(ZONED)
    raise NotPortable(f"the engines turn {value.literal or value.kind!r} into the type {kind} in different ways")


def common_type(values: Sequence[Value]) -> str:
    """Returns the type in which the values meet. Text takes the others' type only if it is a constant or delimited."""
    kinds = {value.kind for value in values} - {NULL}
    others, texts = kinds - {STRING}, [value for value in values if value.kind == STRING]
    if not others:
        return STRING if kinds else NULL
    if others <= set(NUMBERS):
        kind = max(others, key=NUMBERS.index)
    elif len(others) == 1 or others == {DATE, CLOCK}:
        kind = CLOCK if CLOCK in others else others.pop()
    else:
        raise NotPortable(ZONED if INSTANT in others else f"it mixes the types {' and '.join(sorted(others))}")
    if kind not in TIMES and any(text.span is None and text.literal is None for text in texts):
        raise NotPortable(f"it mixes text and the type {kind}")
    if kind in NUMBERS and any(text.span for text in texts):
        if any(
            value.kind != DOUBLE and abs(float(value.literal or 0)) >= LARGEST_EXACT
            for value in values
            if value.kind in NUMBERS
        ):
            raise NotPortable("it compares text with a very large number, which is exact only in quotes")
        return DOUBLE
    return kind
