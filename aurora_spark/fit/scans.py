"""The work on packed pieces, shared by both engines."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array, Block, block_size
from aurora_spark.core.passes import merge_into
from aurora_spark.fit.plan import Plan, Task
from aurora_spark.fit.predictor import Predictor
from aurora_spark.packing.pieces import Piece

# No more than this many blocks' worth of units wait to be predicted, which bounds a worker's memory.
WAITING_BLOCKS = 16


def summarise(
    pieces: Iterable[Piece], plan: Plan, functions: Mapping[int, Callable[[Block], Any]]
) -> Iterator[tuple[int, Any]]:
    """Yields statistics by batch number. Those of a task that stands alone are held only until its group has passed."""
    joined: dict[int, Any] = {}
    for _, run in groupby(pieces, key=lambda piece: piece.group):
        alone: dict[int, Any] = {}
        for piece in run:
            for task, _, block in plan.blocks(piece, functions):
                batch = plan.batch_of(task)
                merge_into(alone if block.groups is None else joined, batch, functions[batch](block))
        yield from alone.items()
    yield from joined.items()


def _arrow(values: Any) -> pa.Array:
    if isinstance(values, tuple):
        return pa.array(values[1], pa.string()).take(values[0])
    missing = np.isnan(values)
    return pa.array(values, mask=missing if missing.any() else None)


class _Part(NamedTuple):
    """Some units of one task, with their keys and labels."""

    task: Task
    keys: pa.Table
    labels: pa.Array
    block: Block


def _rows(parts: list[_Part], predictor: Predictor) -> tuple[Array, pa.Table]:
    parts = sorted(parts, key=lambda part: part.task.number)
    keys = pa.concat_tables(part.keys for part in parts)
    place = np.repeat(np.arange(len(parts)), [len(part.block) for part in parts])
    columns = dict(zip(keys.column_names, keys.combine_chunks().columns, strict=True))
    found = {"arm": (place, [part.task.arm for part in parts]), "metric": (place, [part.task.metric for part in parts])}
    found |= predictor.columns(Block.joined([part.block for part in parts]))
    numbers = np.array([part.task.number for part in parts])[place]
    columns |= {name: _arrow(values) for name, values in found.items()}
    labels, chosen = pa.concat_arrays([part.labels for part in parts]), columns.pop("chosen")
    return numbers, pa.table(columns | {"label": labels, "chosen": chosen.cast(pa.bool_())})


def predict(
    pieces: Iterable[Piece], plan: Plan, predictors: Mapping[int, Predictor]
) -> Iterator[tuple[Array, pa.Table]]:
    """Yields rows of `effects`, each table after the numbers of its rows' tasks.

    They lack the run columns, and have the keys under their aliases. Small tasks wait for others of their batch.
    """
    waiting: dict[int, list[_Part]] = {}
    n_units: Counter[int] = Counter()
    for piece in pieces:
        for task, span, block in plan.blocks(piece, predictors):
            batch = plan.batch_of(task)
            labels = pa.nulls(len(block), pa.string()) if piece.labels is None else piece.labels[span]
            waiting.setdefault(batch, []).append(_Part(task, piece.keys[span], labels, block))
            n_units[batch] += len(block)
            size = block_size(len(block.z))
            if block.groups is None or n_units[batch] >= size or n_units.total() >= WAITING_BLOCKS * size:
                ready = batch if block.groups is None else n_units.most_common(1)[0][0]
                del n_units[ready]
                yield _rows(waiting.pop(ready), predictors[ready])
    for batch, parts in waiting.items():
        yield _rows(parts, predictors[batch])
