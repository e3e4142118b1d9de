"""What to call experiments, arms and comparisons, so that none reads as a count."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from aurora_spark.text.nouns import Noun

# A sentence names this many things of one kind, and counts the rest.
NAMED = 3


def value_name(column: str, value: object) -> str:
    """Returns the name of a group's value or an arm. A number or a lone letter follows its kind: "experiment 9"."""
    text = str(value)
    if len(text) > 1 and any(character.isalpha() for character in text):
        return text
    noun = Noun.of([column])
    return f"{column if noun == Noun() else noun.one} {text}"


def names(scope: Mapping[str, Any]) -> list[str | None]:
    """Returns the name of each value of a group, an arm or a comparison, and None for each that is null."""
    return [
        None if value is None else str(value) if column == "metric" else value_name(column, value)
        for column, value in scope.items()
    ]


def title(parts: Iterable[str | None]) -> str:
    """Returns the whole name of a group, an arm or a comparison, from some of its `names`."""
    return " / ".join(part for part in parts if part is not None)


def joined(texts: Sequence[str], conjunction: str = "and") -> str:
    """Returns the texts as a list in words."""
    *others, last = texts
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def first_few(texts: Sequence[str], most: int = NAMED, conjunction: str = "and") -> str:
    """Returns the first texts as a list in words, and a count of the rest."""
    return joined([*texts[:most], *[f"{len(texts) - most:,} more"] * (len(texts) > most)], conjunction)
