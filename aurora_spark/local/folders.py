"""Gives the columns of `name=value` folders the types that Spark would."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Any

import pyarrow as pa

from aurora_spark.errors import NeedsSparkError
from aurora_spark.local.types import MAX_DIGITS
from aurora_spark.read.folders import folder_values, stay_text

NULL = "__HIVE_DEFAULT_PARTITION__"
_DAY = r"\d{4}-\d\d-\d\d"


def _instant(text: str) -> datetime:
    """Spark reads a time of day in the machine's zone."""
    return datetime.fromisoformat(text).astimezone(UTC)


def _typed(texts: list[str | None]) -> pa.Array:
    given = [text for text in texts if text is not None]
    digits = max((len(text.lstrip("-")) for text in given), default=0)
    readings: list[tuple[str, Callable[[str], Any], pa.DataType]] = [
        (r"-?\d+", int, pa.int32()),
        (r"-?\d+", int, pa.int64()),
        (r"-?\d+", int, pa.decimal128(min(max(digits, 1), MAX_DIGITS), 0)),
        (_DAY, date.fromisoformat, pa.date32()),
        (rf"{_DAY}( \d\d:\d\d:\d\d(\.\d)?)?", _instant, pa.timestamp("us", "UTC")),
    ]
    for pattern, parse, kind in readings:
        if given and all(re.fullmatch(pattern, text, re.ASCII) for text in given):
            with suppress(ValueError, OverflowError):
                return pa.array([None if text is None else parse(text) for text in texts], kind)
    return pa.array(texts, pa.string())


def below(path: str, roots: Sequence[str]) -> str:
    """The part of a file's path under the nearest of the roots. It is empty for a root itself."""
    return min((path[len(root) :] for root in roots if f"{path}/".startswith(f"{root}/")), key=len).lstrip("/")


def folder_table(paths: Sequence[str], roots: Sequence[str]) -> dict[str, pa.Array]:
    """For each column of the folders under the roots, its value for each file."""
    found = [folder_values(below(path, roots)) for path in paths]
    if any(list(values) != list(found[0]) for values in found):
        raise NeedsSparkError("the input's files do not all lie under the same name=value folders")
    texts = {name: [None if values[name] == NULL else values[name] for values in found] for name in found[0]}
    as_text = stay_text(paths)
    return {name: pa.array(values, pa.string()) if as_text else _typed(values) for name, values in texts.items()}
