"""Translates an expression from Spark's SQL to DuckDB's, node by node, from a list of those that mean the same in both.

Anything else raises a NotPortable. Where only some values are read differently, as a zero divisor is, the translation
fails on those. A delimited file's columns are all text, so one that stands for a number or a truth is cast, on Spark
too.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import sqlglot
from sqlglot import exp

from aurora_spark.errors import SettingsError
from aurora_spark.input.sql import values as v
from aurora_spark.input.sql.values import NotPortable, Span, Value
from aurora_spark.wording import first_line, listing

_COMPARISONS = {
    exp.EQ: "=",
    exp.NEQ: "<>",
    exp.LT: "<",
    exp.LTE: "<=",
    exp.GT: ">",
    exp.GTE: ">=",
    exp.NullSafeEQ: "IS NOT DISTINCT FROM",
    exp.NullSafeNEQ: "IS DISTINCT FROM",
}
_ARITHMETIC = {exp.Add: "+", exp.Sub: "-", exp.Mul: "*"}
_CHOICES = {exp.Coalesce: "coalesce", exp.Least: "least", exp.Greatest: "greatest"}
_TEXT_TESTS = {exp.StartsWith: "starts_with", exp.EndsWith: "ends_with", exp.Contains: "contains"}
# Spark counts the days of the week from 1, and DuckDB from 0.
_DATE_PARTS = {
    exp.Year: "year({})",
    exp.Month: "month({})",
    exp.Day: "day({})",
    exp.Hour: "hour({})",
    exp.DayOfWeek: "dayofweek({}) + 1",
}
# The function, and the letters on which it may differ from Java's.
_CASES = {exp.Lower: ("lower", "[İΣ]"), exp.Upper: ("upper", "[^[:ascii:]]")}
_CAST_TYPES = {name: kind for kind, name in v.SQL_TYPES.items()} | {
    "INT": v.INT,
    "TEXT": v.STRING,
    "TIMESTAMPNTZ": v.CLOCK,
}
_COLUMN_TYPES = {"tinyint": v.INT, "smallint": v.INT, "float": v.DOUBLE} | {kind: kind for kind in v.SQL_TYPES}
# Spark has its own escapes, and replaces ${name} with a setting.
_SPARKS_OWN = r"\\(?!')|\$\{|\x00"


class Translation(NamedTuple):
    """An expression for each engine. DuckDB's calls the `columns` that it reads c0, c1 and so on."""

    duckdb: str
    spark: str
    columns: list[str]


class _Translator:
    """Holds the columns that were met, and the casts that Spark must make too."""

    def __init__(self, names: Sequence[str], type_of: Callable[[str], str], is_delimited: bool) -> None:
        self.names, self.type_of, self.is_delimited = names, type_of, is_delimited
        self.columns: list[str] = []
        self.casts: dict[Span, str] = {}

    def as_type(self, value: Value, kind: str) -> Value:
        """Returns the value where the SQL expects this type, and has no cast."""
        if value.span is not None and kind in (v.DOUBLE, v.BOOLEAN):
            self.casts[value.span] = kind
        elif v.common_type([value, Value("", kind)]) != kind or (
            value.kind != kind == v.STRING and value.kind != v.NULL
        ):
            raise NotPortable(f"it has the type {value.kind} in place of {kind}")
        return v.cast(value, kind)

    def alike(self, nodes: Sequence[Any], *also: Value) -> tuple[list[str], str]:
        """Returns the nodes' SQL in their common type, and that type."""
        values = [*map(self.value, nodes)]
        kind = v.common_type([*values, *also])
        return [value.sql if kind == v.NULL else self.as_type(value, kind).sql for value in values], kind

    def numbers(self, *nodes: Any) -> tuple[list[str], str]:
        """Returns `alike` for the operands of arithmetic."""
        return self.alike(nodes, Value("", v.INT))

    def typed(self, node: Any, kind: str) -> str:
        """Returns the SQL of a node that must have this type."""
        return self.as_type(self.value(node), kind).sql

    def _column(self, node: exp.Column) -> Value:
        wanted = ".".join(part.name for part in node.parts)
        found = [name for name in self.names if name.lower() == wanted.lower()]
        if not found and len(node.parts) > 1:
            raise NotPortable(f"{wanted!r} is no plain column")
        if len(found) != 1:
            raise SettingsError(
                f"there is {'more than one' if found else 'no'} column {wanted!r} among {listing(self.names)}"
            )
        stored, alias = self.type_of(found[0]), f"c{len(self.columns)}"
        self.columns.append(found[0])
        if stored.startswith(v.DECIMAL):
            return Value(alias, v.DECIMAL)
        if stored not in _COLUMN_TYPES:
            raise NotPortable(f"the column {found[0]!r} has the type {stored}")
        kind, span = _COLUMN_TYPES[stored], Span(node.parts[0].meta["start"], node.parts[-1].meta["end"] + 1)
        return Value(
            f"CAST({alias} AS {v.SQL_TYPES[kind]})", kind, span=span if self.is_delimited and kind == v.STRING else None
        )

    def _literal(self, node: exp.Literal) -> Value:
        text = node.this
        if node.is_string:
            return Value(v.quoted(text), v.STRING, text)
        if not re.fullmatch(r"\d+\.?\d*([eE][+-]?\d+)?", text) or len(text) > len(str(2**63)):
            raise NotPortable(f"it has the number {text}")
        if text.isdigit() and int(text) < 2**63:
            kind = v.INT if int(text) < 2**31 else v.BIGINT
            return Value(f"CAST({text} AS {v.SQL_TYPES[kind]})", kind, text)
        return Value(text, v.DOUBLE if "e" in text.lower() else v.DECIMAL, text)

    def _cast(self, node: exp.Cast) -> Value:
        value, kind = self.value(node.this), _CAST_TYPES.get(node.to.this.name)
        if kind is None or node.to.expressions:
            raise NotPortable(f"it casts to {node.to.sql('spark')}")
        # A constant with no zone is on the session's clocks, and so is whatever it may be compared with.
        if kind == v.INSTANT and re.fullmatch(v.TEXT_FORMS[v.CLOCK], value.literal or ""):
            kind = v.CLOCK
        return v.cast(value, kind)

    def _quotient(self, node: Any) -> Value:
        (top, bottom), kind = self.numbers(node.this, node.expression)
        # Spark rounds a quotient of decimals, which is exact only for a power of ten.
        if kind == v.DECIMAL and not (isinstance(node, exp.Div) and re.fullmatch(r"10*\.0*", bottom)):
            raise NotPortable("Spark rounds a quotient of decimals. Cast one side to DOUBLE")
        if isinstance(node, exp.Mod):
            return Value(v.unless(f"{bottom} = 0", "it divides by zero", f"({top} % {bottom})"), kind)
        sql = f"(CAST({top} AS DOUBLE) / nullif({bottom}, 0))"
        if isinstance(node, exp.Div):
            sql = v.unless(f"{bottom} = 0", "it divides by zero, which try_divide allows", sql)
        return Value(sql, v.DOUBLE)

    def _connective(self, node: exp.And | exp.Or) -> Value:
        left, right = (self.as_type(self.value(side), v.BOOLEAN) for side in (node.this, node.expression))
        word, settled = ("AND", "FALSE") if isinstance(node, exp.And) else ("OR", "TRUE")
        if not v.may_fail(right):
            return Value(f"({left.sql} {word} {right.sql})", v.BOOLEAN)
        # As on Spark, the right side is evaluated only where the left leaves the answer open.
        guarded = f"CASE WHEN {left.sql} IS {settled} THEN {settled} ELSE {right.sql} END"
        return Value(f"({left.sql} {word} {guarded})", v.BOOLEAN)

    def _case(self, subject: Any, branches: Sequence[Any], otherwise: Any) -> Value:
        (*results, last), kind = self.alike([*(one.args["true"] for one in branches), otherwise or exp.Null()])
        tests = [
            self.typed(one.this, v.BOOLEAN) if subject is None else " = ".join(self.alike([subject, one.this])[0])
            for one in branches
        ]
        whens = " ".join(f"WHEN {test} THEN {result}" for test, result in zip(tests, results, strict=True))
        return Value(f"CASE {whens} ELSE {last} END", kind)

    def _predicate(self, node: Any) -> str | None:
        """Returns the SQL of a test, or None for any other node."""
        if isinstance(node, exp.Predicate) and any(isinstance(one, exp.Predicate) for one in node.iter_expressions()):
            raise NotPortable("it chains comparisons with no brackets")
        if type(node) in _COMPARISONS:
            return f" {_COMPARISONS[type(node)]} ".join(self.alike([node.this, node.expression])[0])
        if type(node) in _TEXT_TESTS:
            return (
                f"{_TEXT_TESTS[type(node)]}({self.typed(node.this, v.STRING)}, {self.typed(node.expression, v.STRING)})"
            )
        match node:
            case exp.Not():
                return f"NOT {self.typed(node.this, v.BOOLEAN)}"
            case exp.Is(expression=exp.Null()):
                return f"{self.value(node.this).sql} IS NULL"
            case exp.Is(expression=exp.Boolean()):
                return f"{self.typed(node.this, v.BOOLEAN)} IS {self.value(node.expression).sql}"
            case exp.In(expressions=[_, *_]):
                (subject, *options), _ = self.alike([node.this, *node.expressions])
                return f"{subject} IN ({', '.join(options)})"
            case exp.Between() if not node.args.get("symmetric"):
                return "{} BETWEEN {} AND {}".format(*self.alike([node.this, node.args["low"], node.args["high"]])[0])
            case exp.Like(expression=exp.Literal(is_string=True)):
                return f"{self.typed(node.this, v.STRING)} LIKE {self.value(node.expression).sql}"
            case exp.ILike(expression=exp.Literal(is_string=True)):
                return " LIKE ".join(
                    self.value(exp.Lower(this=side.copy())).sql for side in (node.this, node.expression)
                )
            case exp.IsNan():
                return f"coalesce(isnan({self.typed(node.this, v.DOUBLE)}), FALSE)"
        return None

    def _function(self, node: Any) -> Value | None:
        """Returns the value of an operator or a function in one of the tables above, or None."""
        kind = type(node)
        if kind in _ARITHMETIC:
            sides, result = self.numbers(node.this, node.expression)
            return Value(f"({f' {_ARITHMETIC[kind]} '.join(sides)})", result)
        if kind in _CHOICES:
            options, result = self.alike([node.this, *node.expressions])
            return Value(f"{_CHOICES[kind]}({', '.join(options)})", result)
        if kind in _DATE_PARTS:
            return Value(f"CAST({_DATE_PARTS[kind].format(self.typed(node.this, v.CLOCK))} AS INTEGER)", v.INT)
        if kind in _CASES:
            (name, odd), text = _CASES[kind], self.typed(node.this, v.STRING)
            differs = f"regexp_matches({text}, {v.quoted(odd)})"
            return Value(
                v.unless(differs, f"{name} treats some of these letters otherwise", f"{name}({text})"), v.STRING
            )
        return None

    def value(self, node: Any) -> Value:
        """Returns the translation of a node."""
        if (test := self._predicate(node)) is not None:
            return Value(f"(NOT ({test}))" if node.args.get("negate") else f"({test})", v.BOOLEAN)
        if (found := self._function(node)) is not None:
            return found
        match node:
            case exp.Paren():
                return self.value(node.this)
            case exp.Column(this=exp.Identifier()):
                return self._column(node)
            case exp.Literal():
                return self._literal(node)
            case exp.Null():
                return Value("NULL", v.NULL)
            case exp.Boolean():
                return Value("TRUE" if node.this else "FALSE", v.BOOLEAN)
            case exp.And() | exp.Or():
                return self._connective(node)
            case exp.Div() | exp.SafeDivide() | exp.Mod():
                return self._quotient(node)
            case exp.Neg() | exp.Abs():
                (number,), kind = self.numbers(node.this)
                literal = node.this.name if node.this.is_number else None
                return Value(f"(- {number})" if isinstance(node, exp.Neg) else f"abs({number})", kind, literal)
            case exp.Nullif():
                sides, kind = self.alike([node.this, node.expression])
                return Value(f"nullif({', '.join(sides)})", kind)
            case exp.Case():
                return self._case(node.this, node.args["ifs"], node.args.get("default"))
            case exp.If():
                return self._case(None, [node], node.args.get("false"))
            case exp.Cast() if not node.args.get("format"):
                return self._cast(node)
            case exp.TsOrDsToDate() if not node.args.get("format"):
                return v.cast(self.value(node.this), v.DATE)
            case exp.Length() | exp.Trim() if len([*node.iter_expressions()]) == 1 and not node.args.get("position"):
                text = self.typed(node.this, v.STRING)
                is_trim = isinstance(node, exp.Trim)
                return (
                    Value(f"trim({text}, ' ')", v.STRING)
                    if is_trim
                    else Value(f"CAST(length({text}) AS INTEGER)", v.INT)
                )
        raise NotPortable(f"it has {node.sql('spark')!r}, which only Spark is known to read as meant")


def _with_casts(sql: str, casts: Mapping[Span, str]) -> str:
    for (start, end), kind in sorted(casts.items(), reverse=True):
        sql = f"{sql[:start]}CAST({sql[start:end]} AS {v.SQL_TYPES[kind]}){sql[end:]}"
    return sql


def translate(
    sql: str, names: Sequence[str], type_of: Callable[[str], str], is_delimited: bool, is_condition: bool
) -> Translation:
    """Returns an expression over columns with these `names`, whose types in Spark SQL `type_of` gives.

    Raises a NotPortable, or a SettingsError with a clause if a column is absent.
    """
    if re.search(_SPARKS_OWN, sql):
        raise NotPortable("it has a backslash or a variable")
    translator = _Translator(names, type_of, is_delimited)
    try:
        nodes = sqlglot.parse(sql, read="spark")
        if len(nodes) != 1 or nodes[0] is None:
            raise NotPortable("it is not one expression")
        value = translator.value(nodes[0])
    except (sqlglot.errors.SqlglotError, RecursionError) as error:
        raise NotPortable(f"it could not be parsed ({first_line(error)})") from None
    value = translator.as_type(value, v.BOOLEAN) if is_condition else value
    return Translation(value.sql, _with_casts(sql, translator.casts), translator.columns)
