"""The bodies of the Spark UDFs. Pieces and statistics travel as pickles in binary columns.

Those columns never leave the job, and are read only by the code that wrote them.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from functools import reduce
from itertools import groupby
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark import cloudpickle
from threadpoolctl import threadpool_limits

from aurora_spark.core.block import Block
from aurora_spark.core.passes import merge
from aurora_spark.engine import stages
from aurora_spark.engine.earlier import naming_the_period
from aurora_spark.engine.fitting import Predictor
from aurora_spark.engine.plan import Plan
from aurora_spark.errors import AuroraError, DataError
from aurora_spark.packing import rows, streams
from aurora_spark.packing.census import Census
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.pieces import Piece, pack

CENSUS = "census"
PACKED = f"piece binary, {CENSUS} binary"
PARTIALS = "task int, branch int, payload binary"
# Small outputs are gathered to about this size, since each batch has a fixed cost.
BATCH_BYTES = 4 << 20


def _batched(items: Iterable[Any], size: Callable[[Any], int]) -> Iterator[list[Any]]:
    held, total = [], 0
    # Spark runs one worker per core, so more BLAS threads would only contend.
    with threadpool_limits(1):
        for item in items:
            held.append(item)
            total += size(item)
            if total >= BATCH_BYTES:
                yield held
                held, total = [], 0
    if held:
        yield held


def sum_partition(
    kinds: pa.Schema, layout: Layout, earlier: Layout | None, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Rows of cells in the schema `kinds`, then one with the partition's census, which reports any bad data.

    `earlier` is the rows' own layout, if they are from before the experiment.
    """
    census, own = Census.empty(), earlier or layout
    intake = census.earlier if earlier else census.intake
    try:
        with naming_the_period() if earlier else nullcontext():
            clean = (rows.clean(chunk, own, intake) for chunk in streams.gather_batches(batches))
            for cells in streams.summed(clean, own):
                table = streams.as_experiment(cells, kinds, layout) if earlier else cells.select(kinds.names)
                table = table.cast(kinds)
                yield from table.append_column(CENSUS, pa.nulls(len(table), pa.binary())).to_batches(rows.CHUNK_ROWS)
    except DataError as error:
        census.errors.append(error.template)
        for _ in batches:
            pass
    note = pa.array([pickle.dumps(census)], pa.binary())
    yield pa.record_batch([*(pa.nulls(1, field.type) for field in kinds), note], [*kinds.names, CENSUS])


def pack_partition(layout: Layout, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Rows of pieces, then one row with the partition's census. Bad data is reported in the census."""
    census, carried = Census.empty(), Census.empty()

    def clean(chunk: pa.Table) -> pa.Table:
        """Rows from `sum_partition` are clean already."""
        nonlocal carried
        if CENSUS not in chunk.column_names:
            return rows.clean(chunk, layout, census.intake)
        carried = merge(carried, merge_payloads(chunk[CENSUS].drop_null().to_pylist()))
        return chunk.filter(chunk[CENSUS].is_null()).drop_columns(CENSUS)

    def pieces() -> Iterator[bytes]:
        try:
            for chunk, final in streams.whole_units(map(clean, streams.gather_batches(batches)), layout):
                for piece, part in pack(chunk, layout):
                    if final:
                        census.add(piece.group, part, layout)
                        yield pickle.dumps(piece, pickle.HIGHEST_PROTOCOL)
        except DataError as error:
            census.errors.append(error.template)
            for _ in batches:
                pass

    def batch(piece: list[bytes | None], note: list[bytes | None]) -> pa.RecordBatch:
        return pa.record_batch({"piece": pa.array(piece, pa.binary()), "census": pa.array(note, pa.binary())})

    for held in _batched(pieces(), len):
        yield batch(held, [None] * len(held))
    whole = merge(census, carried)
    if whole.groups or whole.intake.counts or whole.earlier.counts or whole.errors:
        yield batch([None], [pickle.dumps(whole)])


def _pieces(frames: Iterable[pd.DataFrame]) -> Iterator[Piece]:
    return (pickle.loads(payload) for frame in frames for payload in frame["piece"])


def _partials(items: Iterable[tuple[int, int, Any]]) -> Iterator[pd.DataFrame]:
    # Models may hold a user's own function, which only cloudpickle can carry.
    pickled = ((task, branch, cloudpickle.dumps(value)) for task, branch, value in items)
    for held in _batched(pickled, lambda row: len(row[2])):
        yield pd.DataFrame(held, columns=["task", "branch", "payload"])


def summarise_partition(
    plan: Plan, functions: Mapping[int, Callable[[Block], Any]], frames: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    return _partials((task, 0, value) for task, value in stages.summarise(_pieces(frames), plan, functions))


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
    plan: Plan, predictors: Mapping[int, Predictor], frames: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    for held in _batched(stages.predict(_pieces(frames), plan, predictors), lambda table: 150 * len(table)):
        # Arrow-backed columns carry the keys through pandas untouched.
        yield pa.concat_tables(held).combine_chunks().to_pandas(types_mapper=pd.ArrowDtype)
