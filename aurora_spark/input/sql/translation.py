"""Translates an expression from Spark's SQL to DuckDB's, if it has only forms that mean the same in both.

sqlglot parses the expression and writes each form. Here its operands get the types that Spark would give them. Where
only some values are read differently, as a zero divisor is, the translation fails on those.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import sqlglot
from sqlglot import exp

from aurora_spark.errors import SettingsError
from aurora_spark.input.sql import coercion
from aurora_spark.input.sql.coercion import (
    BIGINT,
    BOOLEAN,
    CLOCK,
    DATE,
    DOUBLE,
    INSTANT,
    INT,
    NULL,
    STRING,
    Digits,
    NotPortable,
    Value,
    as_type,
    cast,
    common_type,
    is_decimal,
    unless,
)
from aurora_spark.input.types import MAX_DIGITS
from aurora_spark.wording import first_line, listing


class Signature(NamedTuple):
    """The type of a function's arguments, and that of its result."""

    takes: str
    gives: str


_COMPARISONS = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.NullSafeEQ, exp.NullSafeNEQ)
_FUNCTIONS: dict[type, Signature] = {
    exp.Not: Signature(BOOLEAN, BOOLEAN),
    exp.Length: Signature(STRING, INT),
    **dict.fromkeys([exp.Like, exp.StartsWith, exp.EndsWith, exp.Contains], Signature(STRING, BOOLEAN)),
    **dict.fromkeys([exp.Year, exp.Month, exp.Day, exp.DayOfWeek], Signature(DATE, INT)),
    exp.Hour: Signature(CLOCK, INT),
}
# The letters whose case DuckDB may change otherwise than Java does.
_ODD_LETTERS = {exp.Lower: "[İΣ]", exp.Upper: "[^[:ascii:]]"}
_CAST_TYPES = {kind.upper(): kind for kind in (BOOLEAN, INT, BIGINT, DOUBLE, DATE)}
_CAST_TYPES |= {"TEXT": STRING, "VARCHAR": STRING, "TIMESTAMPNTZ": CLOCK, "TIMESTAMPTZ": INSTANT}
# Spark has its own escapes, and replaces ${name} with a setting.
_SPARKS_OWN = r"\\(?!')|\$\{|\x00"


class Translation(NamedTuple):
    """An expression in DuckDB's SQL, which calls the `columns` that it reads c0, c1 and so on."""

    sql: str
    columns: list[str]


def _written(node: Any, operands: Sequence[Value]) -> str:
    """Returns a node as sqlglot writes it for DuckDB, with these values in place of its operands."""
    node = node.copy()
    for old, new in zip([*node.iter_expressions()], operands, strict=True):
        old.replace(exp.Var(this=new.sql))
    return f"({node.sql('duckdb', comments=False, unsupported_level=sqlglot.ErrorLevel.RAISE)})"


def _required(value: Value, kind: str) -> Value:
    """Returns a value where the SQL expects this type, and has no cast."""
    if value.kind not in (NULL, kind) and not (kind == CLOCK and value.kind in (STRING, DATE)):
        raise NotPortable(
            coercion.ZONED if value.kind == INSTANT else f"it has the type {value.kind} in place of {kind}"
        )
    return cast(value, kind)


def _alike(values: Sequence[Value], are_operands: bool = False) -> list[Value]:
    kind = common_type(values, are_operands)
    return [cast(value, kind) for value in values]


def _compared(values: Sequence[Value]) -> list[Value]:
    """Returns the sides of a comparison. Text takes the other side's type, if it is a constant or that is a time."""
    kind = next((value.kind for value in values if value.kind not in (STRING, NULL)), STRING)
    takes_type = [value.kind == STRING and (value.literal is not None or kind in coercion.TIMES) for value in values]
    return _alike([cast(one, kind) if takes else one for one, takes in zip(values, takes_type, strict=True)], True)


def _listed(subject: Value, options: Sequence[Value]) -> list[Value]:
    """Returns the operands of IN. With ANSI off, Spark compares all as text if any is, which must not matter."""
    printed = coercion.PRINTED_FORMS.get(subject.kind)
    if printed and all(one.kind == STRING and re.fullmatch(printed, one.literal or "", re.ASCII) for one in options):
        options = [cast(option, subject.kind) for option in options]
    return _alike([subject, *options])


def _number(text: str) -> Value:
    if not re.fullmatch(r"\d+\.?\d*([eE][+-]?\d{1,3})?", text) or len(text) > MAX_DIGITS:
        raise NotPortable(f"it has the number {text}")
    _, digits, exponent = Decimal(text).as_tuple()
    kind = DOUBLE if "e" in text.lower() else Digits(max(len(digits) + int(exponent), 0), -int(exponent)).kind
    if text.isdigit() and int(text) < 2**63:
        kind = INT if int(text) < 2**31 else BIGINT
    return as_type(coercion.quoted(text), kind)._replace(literal=text)


def _of_decimals(node: Any, left: Value, right: Value) -> Value:
    """Returns a sum, a product or a quotient of exact numbers, rounded to the digits that Spark gives it."""
    a, b = Digits.of(left, True), Digits.of(right, True)
    operands = [
        as_type(one.sql, Digits(MAX_DIGITS - own.scale, own.scale).kind) for one, own in ((left, a), (right, b))
    ]
    if isinstance(node, exp.Add | exp.Sub):
        digits = Digits(max(a.whole, b.whole) + 1, max(a.scale, b.scale))
    elif isinstance(node, exp.Mul):
        digits = Digits(a.whole + b.whole + 1, a.scale + b.scale)
    elif not isinstance(node, exp.Mod) and re.fullmatch(r"10*(\.0*)?", right.literal or ""):
        # DuckDB divides decimals as doubles, so only a divisor with an exact inverse will do.
        digits = Digits(a.whole + b.scale, max(coercion.FEWEST_DECIMALS, a.scale + sum(b) + 1))
        node, operands[1] = (
            exp.Mul(this=exp.Null(), expression=exp.Null()),
            _number(f"{1 / Decimal(right.literal or 1):f}"),
        )
    else:
        raise NotPortable("Spark rounds a quotient of decimals. Cast one side to DOUBLE")
    return as_type(_written(node, operands), digits.bounded().kind)


def _arithmetic(node: Any, operands: Sequence[Value]) -> Value:
    kinds = {operand.kind for operand in operands} - {NULL}
    if not kinds or not all(map(coercion.is_number, kinds)):
        raise NotPortable(f"it calculates with the type {' and '.join(sorted(kinds)) or NULL}")
    if len(operands) == 1:
        literal = operands[0].literal if isinstance(node, exp.Neg) else None
        return Value(_written(node, operands), operands[0].kind, literal and f"-{literal}")
    if any(map(is_decimal, kinds)) and DOUBLE not in kinds:
        return _of_decimals(node, *operands)
    is_quotient = isinstance(node, exp.Div | exp.SafeDivide)
    left, right = [cast(one, DOUBLE) for one in operands] if is_quotient else _alike(operands)
    if isinstance(node, exp.Div | exp.Mod):
        right = right._replace(sql=unless(f"{right.sql} = 0", "it divides by zero, which try_divide allows", right.sql))
    return Value(_written(node, [left, right]), left.kind)


def _connective(node: Any, operands: Sequence[Value]) -> Value:
    """Returns AND or OR. As on Spark, the right side is evaluated only where the left leaves the answer open."""
    left, right = (_required(operand, BOOLEAN) for operand in operands)
    if " THEN error(" in right.sql:
        settled = "FALSE" if isinstance(node, exp.And) else "TRUE"
        right = right._replace(sql=f"CASE WHEN {left.sql} IS {settled} THEN {settled} ELSE {right.sql} END")
    return Value(_written(node, [left, right]), BOOLEAN)


def _in_simpler_forms(node: Any) -> Any:
    """Returns a form that Spark defines by others as those others, and any other form as it is."""
    match node:
        case exp.Between() if not node.args.get("symmetric"):
            return (node.this >= node.args["low"]) & (node.this <= node.args["high"])
        case exp.Nullif():
            return exp.case().when(node.this.eq(node.expression), exp.Null()).else_(node.this)
        case exp.If():
            return exp.case().when(node.this, node.args["true"]).else_(node.args.get("false") or exp.Null())
        case exp.ILike():
            lowered = {key: exp.Lower(this=node.args[key]) for key in ("this", "expression")}
            return exp.Like(**node.args | lowered)
    return node


class _Translator:
    """Translates the nodes of one expression, and holds the `columns` that they read."""

    def __init__(self, names: Sequence[str], type_of: Callable[[str], str]) -> None:
        self._names, self._type_of = names, type_of
        self.columns: list[str] = []

    def _column(self, node: exp.Column) -> Value:
        wanted = ".".join(part.name for part in node.parts)
        found = [name for name in self._names if name.lower() == wanted.lower()]
        if not found and len(node.parts) > 1:
            raise NotPortable(f"{wanted!r} is no plain column")
        if len(found) != 1:
            how_many = "more than one" if found else "no"
            raise SettingsError(f"there is {how_many} column {wanted!r} among {listing(self._names)}")
        if (kind := self._type_of(found[0])) not in coercion.PLAIN_TYPES and not is_decimal(kind):
            raise NotPortable(f"the column {found[0]!r} has the type {kind}")
        self.columns.append(found[0])
        return Value(f"c{len(self.columns) - 1}", kind)

    def _cast(self, node: exp.Cast) -> Value:
        value, kind = self.value(node.this), _CAST_TYPES.get(node.to.this.name)
        if kind is None or node.to.expressions:
            raise NotPortable(f"it casts to {node.to.sql('spark')}")
        # A constant with no zone is on the session's clocks, and so is whatever it may be compared with.
        if kind == INSTANT and re.fullmatch(coercion.TEXT_FORMS[CLOCK], value.literal or ""):
            kind = CLOCK
        return cast(value, kind)._replace(literal=None)

    def _case(self, node: exp.Case) -> Value:
        branches, otherwise = node.args["ifs"], node.args.get("default") or exp.Null()
        tests = [self.value(one.this if node.this is None else node.this.eq(one.this)) for one in branches]
        *results, last = _alike([*(self.value(one.args["true"]) for one in branches), self.value(otherwise)])
        pairs = zip(tests, results, strict=True)
        whens = " ".join(f"WHEN {_required(test, BOOLEAN).sql} THEN {result.sql}" for test, result in pairs)
        return Value(f"CASE {whens} ELSE {last.sql} END", last.kind)

    def _operation(self, node: Any) -> Value | None:
        """Returns the value of an operator or a function, or None if it is not among the allowed forms."""
        if isinstance(node, exp.Predicate) and any(isinstance(one, exp.Predicate) for one in node.iter_expressions()):
            raise NotPortable("it chains comparisons with no brackets")
        operands = map(self.value, [*node.iter_expressions()])
        if signature := _FUNCTIONS.get(type(node)):
            return as_type(_written(node, [_required(one, signature.takes) for one in operands]), signature.gives)
        match node:
            case _ if isinstance(node, _COMPARISONS):
                return Value(_written(node, _compared([*operands])), BOOLEAN)
            case exp.In(expressions=[_, *_]):
                return Value(_written(node, _listed(next(operands), [*operands])), BOOLEAN)
            case exp.Is(expression=exp.Null() | exp.Boolean()):
                subject, constant = operands
                subject = subject if constant.kind == NULL else _required(subject, BOOLEAN)
                return Value(_written(node, [subject, constant]), BOOLEAN)
            case exp.And() | exp.Or():
                return _connective(node, [*operands])
            case exp.Add() | exp.Sub() | exp.Mul() | exp.Div() | exp.SafeDivide() | exp.Mod() | exp.Neg() | exp.Abs():
                return _arithmetic(node, [*operands])
            case exp.Coalesce() | exp.Least() | exp.Greatest():
                return Value(_written(node, options := _alike([*operands])), options[0].kind)
            case exp.IsNan():
                number, _ = _alike([next(operands), Value("NULL", DOUBLE)])
                return Value(f"coalesce(isnan({number.sql}), FALSE)", BOOLEAN)
            case exp.Lower() | exp.Upper():
                text = _required(next(operands), STRING)
                is_odd = f"regexp_matches({text.sql}, '{_ODD_LETTERS[type(node)]}')"
                return Value(
                    unless(is_odd, "the engines change some letter's case differently", _written(node, [text])), STRING
                )
            case exp.Trim() if node.expression is None and not node.args.get("position"):
                # DuckDB would also trim the other kinds of space.
                return Value(f"trim({_required(next(operands), STRING).sql}, ' ')", STRING)
        return None

    def value(self, node: Any) -> Value:
        """Returns a node's translation. Raises a NotPortable if it is not among the allowed forms."""
        match node := _in_simpler_forms(node):
            case exp.Paren():
                return self.value(node.this)
            case exp.Column(this=exp.Identifier()):
                return self._column(node)
            case exp.Literal():
                return Value(coercion.quoted(node.this), STRING, node.this) if node.is_string else _number(node.this)
            case exp.Null() | exp.Boolean():
                return Value(node.sql(comments=False), NULL if isinstance(node, exp.Null) else BOOLEAN)
            case exp.Case():
                return self._case(node)
            case exp.Cast() if not node.args.get("format"):
                return self._cast(node)
            case exp.TsOrDsToDate() if not node.args.get("format"):
                return cast(self.value(node.this), DATE)
        if (found := self._operation(node)) is None:
            raise NotPortable(f"it has {node.sql('spark')!r}, which only Spark is known to read as meant")
        return found


def translate(sql: str, names: Sequence[str], type_of: Callable[[str], str], is_condition: bool) -> Translation:
    """Returns an expression over columns with these `names`, whose types in Spark SQL `type_of` gives.

    Raises a NotPortable, or a SettingsError with a clause if a column is absent.
    """
    if re.search(_SPARKS_OWN, sql):
        raise NotPortable("it has a backslash or a variable")
    translator = _Translator(names, type_of)
    try:
        nodes = sqlglot.parse(sql, read="spark")
        if len(nodes) != 1 or nodes[0] is None:
            raise NotPortable("it is not one expression")
        value = translator.value(nodes[0])
    except (sqlglot.errors.SqlglotError, RecursionError) as error:
        raise NotPortable(f"it could not be parsed ({first_line(error)})") from None
    if is_condition:
        return Translation(_required(value, BOOLEAN).sql, translator.columns)
    return Translation((cast(value, DOUBLE) if is_decimal(value.kind) else value).sql, translator.columns)
