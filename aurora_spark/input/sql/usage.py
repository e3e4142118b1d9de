"""Tells how an expression uses each column, since digits in a text file may be a quantity, a truth or a code."""

from __future__ import annotations

import re
from typing import Any

import sqlglot
from sqlglot import exp

from aurora_spark.input.sql.coercion import DATE, DOUBLE, TEXT_FORMS
from aurora_spark.input.sql.records import Use

# The functions that read their arguments letter by letter, by sqlglot's names for them.
_OF_TEXT = """
like ilike regexplike regexpextract regexpreplace regexpsplit startswith endswith contains strposition lower upper
initcap trim length substring substringindex left right split splitpart replace translate pad reverse concat concatws
dpipe md5 sha sha2 crc32 hash xxhash64 try_to_timestamp try_to_number to_number tonumber
""".split()  # noqa: SIM905
_EQUALITIES = (exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.NullSafeNEQ, exp.In, exp.Is, exp.Nullif, exp.Case)
_ALIKE = (exp.Predicate, exp.Nullif, exp.Least, exp.Greatest)
_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.SafeDivide, exp.Mod, exp.Neg, exp.Abs)


def _reads_text(function: Any) -> bool:
    if isinstance(function, exp.Cast):
        return function.to.is_type(*exp.DataType.TEXT_TYPES)
    name = function.name.lower() if isinstance(function, exp.Anonymous) else function.key
    parses_a_time = bool(function.args.get("format")) and not isinstance(function, exp.TimeToStr)
    return name in _OF_TEXT or parses_a_time


def _is_tested(node: Any) -> bool:
    """Says whether a node stands where SQL needs a condition. A WHEN of a CASE that has a subject holds a value."""
    is_when = node.arg_key == "this" and node.parent.key == "if"
    has_subject = node.parent.arg_key == "ifs" and node.parent.parent.this is not None
    return (is_when and not has_subject) or isinstance(node.parent, exp.Connector | exp.Not)


def _choice_of(node: Any) -> Any:
    """Returns the CASE, `if` or `coalesce` whose result a node may be, or None."""
    parent = node.parent
    if isinstance(parent, exp.If) and node.arg_key != "this":
        return parent.parent if parent.arg_key == "ifs" else parent
    return parent if isinstance(parent, exp.Coalesce) or node.arg_key == "default" else None


def _beside(node: Any) -> list[Any]:
    """Returns the operands that must have the same type as a node."""
    parent = node.parent
    if (choice := _choice_of(node)) is not None:
        found = [one for one in choice.walk() if one is not choice and _choice_of(one) is choice]
    elif isinstance(parent, exp.Case):
        found = [branch.this for branch in parent.args["ifs"]]
    else:
        found = [*parent.iter_expressions()] if isinstance(parent, _ALIKE) else []
    return [one.unnest() for one in found if one is not node]


def _use(node: Any, is_condition: bool) -> Use:
    while isinstance(node.parent, exp.Paren):
        node = node.parent
    if (parent := node.parent) is None:
        return Use.TRUTH if is_condition else Use.NUMBER
    if _reads_text(parent):
        return Use.TEXT
    others, is_equality = _beside(node), isinstance(parent, _EQUALITIES) and node.arg_key != "default"
    if _is_tested(node) or any(isinstance(one, exp.Boolean) for one in others):
        return Use.TRUTH
    if isinstance(parent, _ARITHMETIC) or any(other.is_number for other in others):
        return Use.NUMBER
    # Quotes mark a code, as in version = '1.10', unless they hold a date, or a number that is a bound.
    typed = TEXT_FORMS[DATE] + ".*" + ("" if is_equality else f"|{TEXT_FORMS[DOUBLE]}")
    if any(other.is_string and not re.fullmatch(typed, other.this) for other in others):
        return Use.TEXT
    if (choice := _choice_of(node)) is not None:
        return _use(choice, is_condition)
    is_identity = is_equality and others and all(isinstance(other, exp.Column | exp.Null) for other in others)
    return Use.IDENTITY if is_identity else Use.VALUE


def uses(sql: str, is_condition: bool) -> dict[str, Use]:
    """Returns the most that an expression asks of each column, by its name in lower case."""
    try:
        tree = sqlglot.parse_one(sql, read="spark")
    except (sqlglot.errors.SqlglotError, RecursionError):
        # Spark may still know the expression, so any word in it may be a column.
        return dict.fromkeys((name.strip("`") for name in re.findall(r"`[^`]+`|\w+", sql.lower())), Use.VALUE)
    found: dict[str, Use] = {}
    for column in tree.find_all(exp.Column):
        name = ".".join(part.name for part in column.parts).lower()
        found[name] = max(found.get(name, Use.TEXT), _use(column, is_condition))
    return found
