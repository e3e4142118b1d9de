"""Bucket, arm and category values as text, whatever their input type."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.packing.keys import tidy


def label(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float | Decimal) and abs(float(value)) < 1e18 and value == int(value):
        return str(int(value))
    return "" if value is None or value != value else str(value).strip()


def arm_key(text: str) -> str:
    """The form in which " Control" and "control", or "1.0" and "1", are one arm."""
    return tidy(text).casefold()


def group_key(values: Iterable[Any]) -> tuple[str, ...]:
    """Returns the form in which "Auction" and "auction ", or 7 and "7.0", name one group."""
    return tuple(arm_key(label(value)) for value in values)


def find_arm(given: object, keys: Collection[str]) -> str | None:
    """Returns the key of the arm that a setting names, or None. There 0 and 1 also stand for false and true."""
    key = arm_key(label(given))
    return next((one for one in (key, {"0": "false", "1": "true"}.get(key)) if one in keys), None)


def natural_order(labels: Iterable[str]) -> list[str]:
    """Sorted with runs of digits as numbers, so that 2 comes before 10."""

    def key(text: str) -> tuple[list[Any], str]:
        return [int(p) if i % 2 else p for i, p in enumerate(re.split(r"([0-9]+)", text))], text

    return sorted(labels, key=key)


def recode(codes: Array, values: list[Any], name: Callable[[Any], str]) -> tuple[Array, list[str]]:
    """Codes into `values` as codes into their distinct names."""
    index: dict[str, int] = {}
    mapping = np.array([index.setdefault(name(value), len(index)) for value in values], dtype=np.int32)
    return (codes if len(index) == len(values) else mapping[codes]), list(index)


def as_text(column: pa.Array) -> pa.Array:
    """The labels of a column that has no nulls."""
    codes, names = encode(column)
    return pa.array(names, pa.string()).take(codes)


def as_text_or_null(column: pa.Array) -> pa.Array:
    """Returns a column's labels, with a null for the empty one."""
    codes, names = encode(column)
    return pa.array([name or None for name in names], pa.string()).take(codes)


def encode(column: pa.Array) -> tuple[Array, list[str]]:
    """Codes and labels of a column. Nulls take the empty label."""
    encoded = column.dictionary_encode(null_encoding="encode")
    return recode(encoded.indices.to_numpy(), encoded.dictionary.to_pylist(), label)
