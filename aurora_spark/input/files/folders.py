"""Columns that folders named `name=value` give to the files in them, in the types that Spark would find."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from aurora_spark.errors import NeedsSparkError
from aurora_spark.input.names import matches
from aurora_spark.input.types import MAX_DIGITS
from aurora_spark.settings import Settings

NULL = "__HIVE_DEFAULT_PARTITION__"
_DAY = r"\d{4}-\d\d-\d\d"
# As a number, each of these would lose a zero, a sign or a letter.
_ALTERED = re.compile(r"[+-]?(0\d+|\d*\.\d*|[\d.]+[eE][+-]?\d+|[\d.]+[dDfF])|\+\d+")


def folder_values(path: str) -> dict[str, str]:
    """The names and values in the folders of a file's path."""
    pairs = (part.partition("=") for part in path.split("/")[:-1] if "=" in part)
    return {unquote(name): unquote(value) for name, _, value in pairs}


def stay_text(paths: Iterable[str]) -> bool:
    """Whether all folder columns must stay text, because one like `id=007` would not survive as a number."""
    return any(_ALTERED.fullmatch(value) for path in paths for value in folder_values(path).values())


def give_times(paths: Iterable[str], settings: Settings) -> bool:
    """Says whether a folder column holds the rows' times, which then name no zone and so are in the run's own."""
    names = [*folder_values(next(iter(paths), ""))]
    return any(matches(name, names) for name in (settings.time, settings.exposed_at) if name)


def _instant(text: str) -> datetime:
    """Spark reads a time of day in the machine's zone."""
    return datetime.fromisoformat(text).astimezone(UTC)


def _typed(texts: list[str | None], as_clock: bool) -> pa.Array:
    given = [text for text in texts if text is not None]
    digits = max((len(text.lstrip("-")) for text in given), default=0)
    parse_time, zone = (datetime.fromisoformat, None) if as_clock else (_instant, "UTC")
    readings: list[tuple[str, Callable[[str], Any], pa.DataType]] = [
        (r"-?\d+", int, pa.int32()),
        (r"-?\d+", int, pa.int64()),
        (r"-?\d+", int, pa.decimal128(min(max(digits, 1), MAX_DIGITS), 0)),
        (_DAY, date.fromisoformat, pa.date32()),
        (rf"{_DAY}( \d\d:\d\d:\d\d(\.\d)?)?", parse_time, pa.timestamp("us", zone)),
    ]
    for pattern, parse, kind in readings:
        if given and all(re.fullmatch(pattern, text, re.ASCII) for text in given):
            with suppress(ValueError, OverflowError):
                return pa.array([None if text is None else parse(text) for text in texts], kind)
    return pa.array(texts, pa.string())


def below(paths: Sequence[str], roots: Sequence[str]) -> list[str]:
    """Returns the part of each file's path under the nearest of the roots. It is empty for a root itself."""
    known = set(roots)

    def nearest(path: str) -> str:
        while path and path not in known:
            path = path.rpartition("/")[0]
        return path

    return [path[len(nearest(path)) :].lstrip("/") for path in paths]


def folder_table(paths: Sequence[str], roots: Sequence[str], settings: Settings) -> dict[str, pa.Array]:
    """For each column of the folders under the roots, its value for each file."""
    found = [*map(folder_values, below(paths, roots))]
    if any(list(values) != list(found[0]) for values in found):
        raise NeedsSparkError("the input's files do not all lie under the same name=value folders")
    texts = {name: [None if values[name] == NULL else values[name] for values in found] for name in found[0]}
    as_text, as_clock = stay_text(paths), give_times(paths, settings)
    return {name: pa.array(own, pa.string()) if as_text else _typed(own, as_clock) for name, own in texts.items()}


def folder_rows(paths: Sequence[str], roots: Sequence[str], settings: Settings) -> list[dict[str, pa.Scalar]]:
    """For each file, its row of `folder_table`."""
    table = folder_table(paths, roots, settings)
    return [{name: values[row] for name, values in table.items()} for row in range(len(paths))]
