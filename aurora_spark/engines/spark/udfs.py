"""The bodies of the pandas UDFs, which fit and predict. Pieces and statistics travel as pickles in binary columns.

Those columns never leave the job, and are read only by the code that wrote them.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from itertools import groupby
from typing import Any

import pandas as pd
import pyarrow as pa
from threadpoolctl import threadpool_limits

from aurora_spark.core.batching import gather
from aurora_spark.core.block import Block
from aurora_spark.core.passes import merge
from aurora_spark.engines.spark import pickles
from aurora_spark.engines.spark.parts import whole
from aurora_spark.errors import AuroraError
from aurora_spark.fit import scans
from aurora_spark.fit.plan import Plan
from aurora_spark.fit.predictor import Predictor
from aurora_spark.packing.checksums import Checksums, require_unchanged
from aurora_spark.packing.pieces import Piece

PARTIALS = "task int, branch int, payload binary"
# Small outputs are gathered to about this size, since each batch has a fixed cost.
BATCH_BYTES = 4 << 20


def batched(items: Iterable[Any], size: Callable[[Any], int]) -> Iterator[list[Any]]:
    """Lists of about BATCH_BYTES. The items are made with one BLAS thread."""
    # Spark runs one worker per core, so more BLAS threads would only contend.
    with threadpool_limits(1):
        yield from gather(items, size, BATCH_BYTES)


def _parts(fitted: Checksums, frames: Iterable[pd.DataFrame]) -> Iterator[tuple[bytes, bool]]:
    for frame in frames:
        for part, ends, checksums in zip(
            *(frame[name].tolist() for name in ("part", "ends", "checksums")), strict=True
        ):
            if checksums is None:
                yield part, ends
            else:
                require_unchanged(pickle.loads(checksums), fitted)


def _pieces(fitted: Checksums, frames: Iterable[pd.DataFrame]) -> Iterator[Piece]:
    """Yields the pieces that `pack_partition` gave. Raises a ReadError if they are not those that were `fitted`."""
    return map(pickle.loads, whole(_parts(fitted, frames)))


def _partials(items: Iterable[tuple[int, int, Any]]) -> Iterator[pd.DataFrame]:
    pickled = ((task, branch, pickles.dumps(value)) for task, branch, value in items)
    for held in batched(pickled, lambda row: len(row[2])):
        yield pd.DataFrame(held, columns=["task", "branch", "payload"])


def summarise_partition(
    plan: Plan, functions: Mapping[int, Callable[[Block], Any]], fitted: Checksums, frames: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    return _partials((task, 0, value) for task, value in scans.summarise(_pieces(fitted, frames), plan, functions))


def merge_payloads(payloads: Iterable[bytes]) -> Any:
    return reduce(merge, map(pickle.loads, payloads), None)


def merge_partition(
    solvers: Mapping[int, Callable[[Any], Any]], frames: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    """Merge rows sorted by task and branch, and solve the tasks in `solvers`."""

    def merged() -> Iterator[tuple[int, int, Any]]:
        stream = (row for frame in frames for row in frame.itertuples(index=False))
        for (task, branch), run in groupby(stream, key=lambda row: (row.task, row.branch)):
            total = merge_payloads(row.payload for row in run)
            try:
                yield task, branch, solvers[task](total) if task in solvers else total
            except AuroraError as error:
                yield task, branch, error

    return _partials(merged())


def predict_partition(
    plan: Plan, predictors: Mapping[int, Predictor], fitted: Checksums, frames: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    tables = (table for _, table in scans.predict(_pieces(fitted, frames), plan, predictors))
    for held in batched(tables, lambda table: 150 * len(table)):
        # Arrow-backed columns carry the keys through pandas untouched.
        yield pa.concat_tables(held).combine_chunks().to_pandas(types_mapper=pd.ArrowDtype)
