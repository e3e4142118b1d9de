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
_ALIKE = (exp.Predicate, exp.Coalesce, exp.Nullif, exp.Least, exp.Greatest, exp.Case)


def _reads_text(function: Any) -> bool:
    if isinstance(function, exp.Cast):
        return function.to.is_type(*exp.DataType.TEXT_TYPES)
    name = function.name.lower() if isinstance(function, exp.Anonymous) else function.key
    parses_a_time = bool(function.args.get("format")) and not isinstance(function, exp.TimeToStr)
    return name in _OF_TEXT or parses_a_time


def _beside(node: Any) -> list[Any]:
    """Returns the operands that must have the same type as a node."""
    parent = node.parent
    if isinstance(parent, exp.Case):
        return [branch.this for branch in parent.args["ifs"]] if node is parent.this else []
    return [one.unnest() for one in parent.iter_expressions() if one is not node] if isinstance(parent, _ALIKE) else []


def _use(node: Any, is_condition: bool) -> Use:
    while isinstance(node.parent, exp.Paren):
        node = node.parent
    if (parent := node.parent) is None:
        return Use.TRUTH if is_condition else Use.VALUE
    if _reads_text(parent):
        return Use.TEXT
    others, is_equality = _beside(node), isinstance(parent, _EQUALITIES)
    is_test = isinstance(parent, exp.Connector | exp.Not) or (isinstance(parent, exp.If) and node is parent.this)
    if is_test or any(isinstance(other, exp.Boolean) for other in others):
        return Use.TRUTH
    # Quotes mark a code, as in version = '1.10', unless they hold a date, or a number that is a bound.
    typed = TEXT_FORMS[DATE] + ".*" + ("" if is_equality else f"|{TEXT_FORMS[DOUBLE]}")
    if any(other.is_string and not re.fullmatch(typed, other.this) for other in others):
        return Use.TEXT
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
