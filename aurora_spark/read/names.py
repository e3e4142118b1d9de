"""Matches the names in the settings to those of an input's columns."""

from __future__ import annotations

import re
from collections.abc import Sequence

from aurora_spark.errors import DataError
from aurora_spark.settings import DEFAULT_METRICS, Settings
from aurora_spark.wording import listing, setting


def simplify(name: str) -> str:
    """The form in which "Advertiser ID " and "advertiser_id" are the same."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", name).casefold()


def matches(name: str, columns: Sequence[str]) -> list[str]:
    """The columns with exactly this name, or else those that simplify to the same."""
    return [c for c in columns if c == name] or [c for c in columns if simplify(c) == simplify(name)]


def find(name: str, columns: Sequence[str], keyword: str) -> str:
    """The one column that the setting `keyword` names. Raises a DataError if there is none, or several."""
    found = matches(name, columns)
    if not found:
        raise DataError(
            f"The input has no column {name!r}. It has {listing(columns)}. Name one with {setting(keyword)}."
        )
    if len(found) > 1:
        raise DataError(f"The column {name!r} could be any of {listing(found)}. Rename all but one.")
    return found[0]


def ratio_readings(text: str) -> list[tuple[str, str]]:
    """Every reading of NUM/DEN, since a column name may hold a slash. Backticks settle it."""

    def unquote(name: str) -> str:
        name = name.strip()
        return name[1:-1].replace("``", "`") if re.fullmatch(r"`([^`]|``)+`", name) else name

    return [(unquote(text[: m.start()]), unquote(text[m.end() :])) for m in re.finditer("/", text)]


def expected_names(settings: Settings) -> set[str]:
    """Simplified names by which a header line is known."""
    ratios = (settings.metrics or DEFAULT_METRICS).values()
    parts = [part for text in ratios for pair in ratio_readings(text) for part in pair]
    names = [*settings.by, *settings.unit, settings.bucket, settings.value or settings.arm, *parts]
    return set(map(simplify, names))
