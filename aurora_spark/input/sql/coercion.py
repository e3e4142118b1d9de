"""Spark's rules for the type in which values meet, and the conversions between types on which DuckDB agrees with it.

Types have their names in Spark SQL, such as `bigint` and `decimal(9,2)`.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from aurora_spark.input.types import MAX_DIGITS

NULL, BOOLEAN, INT, BIGINT, DOUBLE = "null", "boolean", "int", "bigint", "double"
STRING, DATE, CLOCK, INSTANT = "string", "date", "timestamp_ntz", "timestamp"
TIMES = (DATE, CLOCK, INSTANT)
PLAIN_TYPES = (BOOLEAN, INT, BIGINT, DOUBLE, STRING, *TIMES)
_IN_DUCKDB = {CLOCK: "timestamp", INSTANT: "timestamptz"}
# Beside a decimal, Spark takes a whole number for one of so many digits.
_DIGITS = {NULL: 1, INT: 10, BIGINT: 20}
# Spark keeps this many decimals of a result that has too many digits, and of any quotient.
FEWEST_DECIMALS = 6
# A double holds every number of so many digits. DuckDB may round a longer decimal twice on the way, unless it is text.
_EXACT_DIGITS = 15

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
# The text that Spark prints for a value of each type.
PRINTED_FORMS = dict.fromkeys((INT, BIGINT), r"0|-?[1-9]\d*") | {DATE: _DAY}
ZONED = (
    "Spark reads a time with a zone in its session's zone. Compare it with a time that has one too, such as "
    "'2026-06-08T00:00:00Z'"
)


class NotPortable(Exception):
    """The engines could read an expression differently. The message is a clause that says why."""


class Value(NamedTuple):
    """An expression in DuckDB's SQL, with its type. `literal` is a constant's text."""

    sql: str
    kind: str
    literal: str | None = None


class Digits(NamedTuple):
    """The digits of a decimal type, before its point and after it."""

    whole: int
    scale: int

    @classmethod
    def of(cls, value: Value, is_operand: bool = False) -> Digits:
        """Returns the digits of an exact number. As an operator's operand, a whole constant has only its own."""
        if not is_decimal(value.kind):
            return cls(
                len(value.literal.lstrip("-0") or "0") if value.literal and is_operand else _DIGITS[value.kind], 0
            )
        precision, scale = map(int, re.findall(r"\d+", value.kind))
        return cls(precision - scale, scale)

    @property
    def kind(self) -> str:
        """The name of the decimal type."""
        return f"decimal({self.whole + self.scale},{self.scale})"

    def bounded(self) -> Digits:
        """Returns the digits to which Spark rounds a result of arithmetic."""
        if self.whole + self.scale <= MAX_DIGITS:
            return self
        scale = max(MAX_DIGITS - self.whole, min(self.scale, FEWEST_DECIMALS))
        return Digits(MAX_DIGITS - scale, scale)


def is_decimal(kind: str) -> bool:
    """Says whether a type is one of decimals."""
    return kind.startswith("decimal")


def is_number(kind: str) -> bool:
    """Says whether a type is one of numbers."""
    return kind in (INT, BIGINT, DOUBLE) or is_decimal(kind)


def quoted(text: str) -> str:
    """Returns the text as a constant in DuckDB's SQL."""
    return "'" + text.replace("'", "''") + "'"


def as_type(sql: str, kind: str) -> Value:
    """Returns DuckDB's own cast of some SQL."""
    return Value(f"CAST({sql} AS {_IN_DUCKDB.get(kind, kind)})", kind)


def unless(condition: str, fault: str, sql: str) -> str:
    """Returns SQL that fails in the rows where the condition holds, on which the engines may differ."""
    return f"CASE WHEN {condition} THEN error({quoted(fault)}) ELSE {sql} END"


def cast(value: Value, kind: str) -> Value:
    """Returns a value as Spark casts it to another type. Raises a NotPortable where DuckDB cannot do the same."""
    given, sql = value.kind, value.sql
    if given == kind:
        return value
    if given == STRING and kind in TEXT_FORMS:
        if value.literal is None:
            differs = f"NOT regexp_full_match({sql}, {quoted(TEXT_FORMS[kind])})"
            return as_type(unless(differs, f"some text is not plainly of the type {kind}", sql), kind)
        if re.fullmatch(TEXT_FORMS[kind], value.literal, re.ASCII):
            return as_type(sql, kind)
    if is_decimal(given) and kind == DOUBLE and sum(Digits.of(value)) > _EXACT_DIGITS:
        return as_type(as_type(sql, STRING).sql, kind)
    if (given == DOUBLE or is_decimal(given)) and kind in (INT, BIGINT):
        return as_type(f"trunc({sql})", kind)
    is_numeric = (is_number(given) or given == BOOLEAN) and (is_number(kind) or kind == BOOLEAN)
    prints = kind == STRING and given in (BOOLEAN, INT, BIGINT, DATE)
    if given == NULL or is_numeric or prints or {given, kind} == {DATE, CLOCK}:
        return as_type(sql, kind)
    if INSTANT in (given, kind):
        raise NotPortable(ZONED)
    raise NotPortable(f"the engines turn {value.literal or given!r} into the type {kind} in different ways")


def common_type(values: Sequence[Value], are_operands: bool = False) -> str:
    """Returns the type in which values meet, whatever Spark's ANSI mode. Raises a NotPortable if there is none."""
    kinds = {value.kind for value in values} - {NULL}
    if len(kinds) < 2:
        return next(iter(kinds), NULL)
    if kinds == {DATE, CLOCK}:
        return CLOCK
    if not all(map(is_number, kinds)):
        raise NotPortable(ZONED if INSTANT in kinds else f"it mixes the types {' and '.join(sorted(kinds))}")
    if DOUBLE in kinds or not any(map(is_decimal, kinds)):
        return DOUBLE if DOUBLE in kinds else BIGINT
    widest = Digits(*map(max, zip(*(Digits.of(value, are_operands) for value in values), strict=True)))
    if sum(widest) > MAX_DIGITS:
        raise NotPortable(f"its decimals need over {MAX_DIGITS} digits, which Spark rounds. Cast one to DOUBLE")
    return widest.kind
