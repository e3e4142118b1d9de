"""A unit's key as a caller writes it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from aurora_spark.errors import SettingsError
from aurora_spark.input import types
from aurora_spark.wording import counted, listing


def key_parts(key: object, names: Sequence[str]) -> list[Any]:
    """Returns a value for each of the key's columns, from one value, a tuple, or text with commas between."""
    if not names:
        raise SettingsError(f"The run has no units, so none has the key {key!r}.")
    parts = [*key] if isinstance(key, tuple | list) else [key]
    if len(parts) == 1 < len(names) and isinstance(parts[0], str):
        parts = [part.strip() for part in parts[0].split(",", len(names) - 1)]
    if len(parts) != len(names):
        raise SettingsError(f"A unit's key has {counted(len(names), 'value')}, for {listing(names)}. {key!r} does not.")
    return parts


def as_scalar(value: object, kind: pa.DataType) -> pa.Scalar:
    """Returns a value in a key column's type, so that 7 finds "7". It is null if the type cannot hold it exactly."""
    try:
        return types.cast(pa.array([value]), kind)[0]
    except (pa.ArrowException, OverflowError):
        return pa.scalar(None, kind)
