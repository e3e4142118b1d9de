"""Finds the rows that a user's SQL would pass over in silence: other spellings of its text, and nulls in its sums."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

import sqlglot
from sqlglot import exp

from aurora_spark.input.sql.records import Suspect
from aurora_spark.wording import listing

# Only such constants are respelt, since they need no escapes.
_WORD = r"[^\W\d_][\w .:/-]*"


def _parsed(texts: Collection[str]) -> Iterator[tuple[str, Any]]:
    """Yields the expressions that can be parsed. The engine has the last word on the others."""
    for text in texts:
        try:
            yield text, sqlglot.parse_one(text, read="spark")
        except (sqlglot.errors.SqlglotError, RecursionError):
            continue


def _compared(tree: Any) -> Iterator[tuple[Any, list[Any]]]:
    """Yields each expression that is tested for equality, with what it is compared to."""
    for node in tree.walk():
        if isinstance(node, exp.EQ | exp.NEQ | exp.NullSafeEQ):
            yield from ((node.this, [node.expression]), (node.expression, [node.this]))
        elif isinstance(node, exp.In):
            yield node.this, node.expressions
        elif isinstance(node, exp.Case) and node.this is not None:
            yield node.this, [branch.this for branch in node.args["ifs"]]


def _spellings(word: str) -> set[str]:
    """Returns the usual other ways to write a word. A list of them is quicker to test than a row's lower case."""
    cases = {word.lower(), word.upper(), word.title(), word.capitalize(), word[0].swapcase() + word[1:]}
    return cases | {f" {word}", f"{word} ", f" {word} "}


def _listed(words: Collection[str]) -> str:
    return ", ".join(f"'{word}'" for word in sorted(words))


def other_spellings(texts: Collection[str], holds_text: Callable[[str], bool]) -> Iterator[Suspect]:
    """Yields a suspect for each column of text that these expressions compare with words."""
    found: dict[str, tuple[str, set[str], set[str]]] = {}
    for text, tree in _parsed(texts):
        for column, values in _compared(tree):
            words = {one.this for one in values if one.is_string and re.fullmatch(_WORD, one.this)}
            if words and isinstance(column, exp.Column) and holds_text(name := ".".join(p.name for p in column.parts)):
                _, named, users = found.setdefault(name.lower(), (column.sql("spark"), set(), set()))
                named |= words
                users.add(text)
    for column, named, users in found.values():
        others = {spelling for word in named for spelling in _spellings(word)} - named
        message = (
            f"In ROWS, {column} differs only in letter case or spaces from one of {listing(sorted(named), 5)}, and SQL "
            f"takes it for another value. Compare lower(trim({column})) with words in lower case, or correct the rows."
        )
        condition = f"{column} NOT IN ({_listed(named)}) AND {column} IN ({_listed(others)})"
        yield Suspect("other_spelling", condition, message, frozenset(users))


def _terms(node: Any) -> list[Any]:
    """Returns what an expression adds and subtracts, whatever constant it then scales them by."""
    node = node.unnest()
    if isinstance(node, exp.Add | exp.Sub):
        return _terms(node.this) + _terms(node.expression)
    if isinstance(node, exp.Mul | exp.Div) and (node.this.is_number or node.expression.is_number):
        return _terms(node.expression if node.this.is_number else node.this)
    return [node] if node.find(exp.Column) else []


def null_terms(texts: Collection[str]) -> Iterator[Suspect]:
    """Yields a suspect for each of these summed expressions in which one null term would hide the others."""
    for text, tree in _parsed(texts):
        if len(terms := [term.sql("spark") for term in _terms(tree)]) > 1:
            message = (
                f"In ROWS, one term of sum({text}) is null and another is not, so SQL leaves the whole row out of the "
                f"sum. If a null means zero, write each term as in coalesce({terms[-1]}, 0)."
            )
            is_null, has_value = (
                " OR ".join(f"({one}) {test}" for one in terms) for test in ("IS NULL", "IS NOT NULL")
            )
            yield Suspect("null_term", f"({is_null}) AND ({has_value})", message, frozenset([text]))
