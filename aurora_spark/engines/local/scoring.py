"""Joins estimates to a truth, and sums their errors, in this process."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
import pyarrow as pa

from aurora_spark.errors import DataError
from aurora_spark.fit.error_sums import ErrorSums, error_terms
from aurora_spark.input import types
from aurora_spark.packing.keys import is_text


def _comparable(name: str, one: pa.ChunkedArray, other: pa.ChunkedArray) -> list[pa.ChunkedArray]:
    """A key of both periods in one type. As in Spark, text is read as the other side's type."""
    try:
        if is_text(one.type) != is_text(other.type):
            kind = other.type if is_text(one.type) else one.type
        else:
            kind = types.common([one.type, other.type])
        return [one.cast(kind), other.cast(kind)]
    except pa.ArrowException:
        raise DataError(
            f"The key {name!r} is {types.type_name(one.type)} in one period and {types.type_name(other.type)} in the "
            "other, and their values cannot be matched. Give it one type."
        ) from None


def error_sums(effects: pa.Table, truth: pa.Table, keys: Sequence[str], column: str) -> list[ErrorSums]:
    """Returns the sums of the errors of `effects` against a truth, for each arm and metric."""
    found = {name: effects[name] for name in ("arm", "metric", "estimate", "raw_estimate")}
    known = {"arm": truth["arm"], "metric": truth["metric"], "truth": truth[column]}
    aliases = [f"k{i}" for i in range(len(keys))]
    for alias, name in zip(aliases, keys, strict=True):
        found[alias], known[alias] = _comparable(name, effects[name], truth[name])
    # Unlike Arrow's join, this one matches the null arm of ready-made replicates.
    joined = pa.table(found).to_pandas().merge(pa.table(known).to_pandas(), on=[*aliases, "arm", "metric"])
    sums = []
    for (arm, metric), rows in joined.dropna(subset=["raw_estimate", "truth"]).groupby(["arm", "metric"], dropna=False):
        own, base = ((rows[name] - rows["truth"]) ** 2 for name in ("estimate", "raw_estimate"))
        totals = (term.sum() for term in error_terms(own, base))
        sums.append(ErrorSums(None if pd.isna(arm) else arm, metric, len(rows), *totals))
    return sums
