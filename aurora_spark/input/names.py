"""Matches the names in the settings to those of an input's columns."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from aurora_spark.errors import DataError
from aurora_spark.input.formulas import possible_names
from aurora_spark.settings import DEFAULT_METRICS, Settings
from aurora_spark.wording import listing, setting

# The ending of a column that is in millionths.
MICROS = "_micros"
# The counts that the sample-ratio check reads by default, the most wanted first.
EXPOSURES = ("impressions", "users", "visitors", "sessions", "exposures")
# The settings that name columns which describe a unit.
DESCRIBING = ("covariates", "segments", "explain", "label")
_CALLS_SQL = re.compile(r"(count_if|count_users_if|sum)\s*\(", re.IGNORECASE)


def simplify(name: str) -> str:
    """The form in which "Advertiser ID " and "advertiser_id" are the same."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", name).casefold()


def matches(name: str, columns: Sequence[str]) -> list[str]:
    """The columns with exactly this name, or else those that simplify to the same."""
    return [c for c in columns if c == name] or [c for c in columns if simplify(c) == simplify(name)]


def find(name: str, columns: Sequence[str], keyword: str, table: str = "input") -> str:
    """The one column that the setting `keyword` names. Raises a DataError if there is none, or several."""
    found = matches(name, columns)
    if not found:
        other = {
            "bucket": f", or a column of user ids with {setting('user')}",
            "arm": f", or give a table of users' arms with {setting('assignments')}",
            "dimensions": f", or use {setting('segments')} for a column of the table of attributes",
            **dict.fromkeys(DESCRIBING, f", or give a table of units with {setting('attributes')}"),
        }.get(keyword if table == "input" else "", "")
        raise DataError(
            f"The {table} has no column {name!r}. It has {listing(columns)}. Name one with {setting(keyword)}{other}."
        )
    if len(found) > 1:
        raise DataError(f"The column {name!r} could be any of {listing(found)}. Rename all but one.")
    return found[0]


def identifying_names(settings: Settings) -> list[str]:
    """The columns that place a row within its unit: the user or the bucket, and the arm if there is one."""
    return [settings.user or settings.bucket, *([settings.arm] if settings.value is None else [])]


def measure_names(settings: Settings) -> set[str]:
    """Simplified names that the metrics may read."""
    texts = (settings.metrics or DEFAULT_METRICS).values()
    names = [settings.value] if settings.value else [name for text in texts for name in possible_names(text)]
    return {simplify(name + ending) for name in names for ending in ("", MICROS)}


def _with_holders(names: Iterable[str]) -> set[str]:
    """Returns names simplified, and for one such as `properties.page` also the column that may hold that field."""
    return {simplify(".".join(name.split(".")[:n])) for name in names for n in range(1, name.count(".") + 2)}


def expected_names(settings: Settings) -> set[str]:
    """Simplified names by which a header line is known."""
    return _with_holders([*settings.by, *settings.unit, *identifying_names(settings), *measure_names(settings)])


def summed_names(settings: Settings) -> set[str]:
    """Simplified names that the metrics or the sample-ratio check may read."""
    exposures = EXPOSURES if settings.exposure is None else (settings.exposure, settings.exposure + MICROS)
    return measure_names(settings) | set(map(simplify, exposures))


def other_names(settings: Settings) -> list[str]:
    """Returns the columns that the settings name, apart from the keys and what is summed."""
    others = (*settings.covariates, *settings.segments, *settings.dimensions, settings.label, settings.variances)
    return [*filter(None, (*others, settings.time, settings.exposed_at))]


def sql_texts(settings: Settings) -> list[str]:
    """Returns the filter, and the formulas that hold SQL."""
    formulas = [text for text in (*settings.metrics.values(), settings.exposure or "") if _CALLS_SQL.search(text)]
    return [*filter(None, (settings.where, *formulas))]


def is_used(name: str, settings: Settings) -> bool:
    """Whether a run may read the column. SQL is not parsed here, so any name that occurs in it counts."""
    named = expected_names(settings) | _with_holders([*summed_names(settings), *other_names(settings)])
    return simplify(name) in named or any(simplify(name) in simplify(sql) for sql in sql_texts(settings))
