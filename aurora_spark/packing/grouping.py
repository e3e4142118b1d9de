"""Numbers rows by their keys, and splits them by those numbers."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from aurora_spark.core.block import Array

# The values of the `by` columns.
Group = tuple[Any, ...]


def number_rows(columns: list[pa.Array], n_rows: int) -> Array:
    """Number the distinct combinations of values in order of first appearance."""
    codes = np.zeros(n_rows, dtype=np.int64)
    for position, values in enumerate(columns):
        encoded = values.dictionary_encode("encode")
        codes = codes * len(encoded.dictionary) + encoded.indices.to_numpy()
        if position:
            codes = pd.factorize(codes)[0]
    return codes


def split_by(codes: Array) -> list[Array | slice]:
    """The rows of each code from 0 up, as slices where they already lie together."""
    ends = np.cumsum(np.bincount(codes)).tolist()
    spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
    if (codes[1:] >= codes[:-1]).all():
        return list(spans)
    # NumPy has a far quicker sort for small integers.
    order = np.argsort(codes.astype(np.min_scalar_type(len(ends))), kind="stable")
    return [order[span] for span in spans]


def group_value(value: pa.Scalar) -> Any:
    """Returns a group column's value as a Python object.

    An instant is taken in UTC. In a zone, Python holds the two of a repeated hour of daylight saving equal.
    """
    if pa.types.is_timestamp(value.type) and value.type.tz:
        value = value.cast(pa.timestamp(value.type.unit, "UTC"))
    return value.as_py()
