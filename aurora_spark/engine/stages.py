"""The work on packed pieces, shared by both engines."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Block
from aurora_spark.core.passes import merge_into
from aurora_spark.engine.fitting import Predictor
from aurora_spark.engine.plan import Plan
from aurora_spark.packing.pieces import Piece


def summarise(
    pieces: Iterable[Piece], plan: Plan, functions: Mapping[int, Callable[[Block], Any]]
) -> Iterator[tuple[int, Any]]:
    """Statistics by task number. Only one group's are held at a time."""
    for _, run in groupby(pieces, key=lambda piece: piece.group):
        totals: dict[int, Any] = {}
        for piece in run:
            for task, _, block in plan.blocks(piece, functions):
                merge_into(totals, task.number, functions[task.number](block))
        yield from totals.items()


def _arrow(values: Any) -> pa.Array:
    if isinstance(values, tuple):
        return pa.array(values[1], pa.string()).take(values[0])
    missing = np.isnan(values)
    return pa.array(values, mask=missing if missing.any() else None)


def predict(pieces: Iterable[Piece], plan: Plan, predictors: Mapping[int, Predictor]) -> Iterator[pa.Table]:
    """Rows of `effects`, without the run columns and with the keys under their slot names."""
    for piece in pieces:
        for task, span, block in plan.blocks(piece, predictors):
            keys = piece.keys.slice(span.start, len(block))
            columns = dict(zip(keys.column_names, keys.columns, strict=True))
            for name, text in (("arm", task.arm), ("metric", task.metric)):
                columns[name] = pa.repeat(pa.scalar(text, pa.string()), len(block))
            found = predictors[task.number].columns(block)
            yield pa.table(columns | {name: _arrow(values) for name, values in found.items()})
