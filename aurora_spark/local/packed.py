"""An input's pieces in this process's memory, and the passes over them."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import groupby
from typing import Any, NamedTuple

import pyarrow as pa

from aurora_spark.core.passes import Pass, merge
from aurora_spark.engine import stages
from aurora_spark.engine.earlier import naming_the_period
from aurora_spark.engine.fitting import Predictor
from aurora_spark.engine.packed import ErrorSums, Source
from aurora_spark.engine.plan import Plan
from aurora_spark.local import regroup
from aurora_spark.local.limits import BYTES_PER_EFFECT, Limits, return_memory
from aurora_spark.local.scoring import error_sums
from aurora_spark.local.threads import in_threads, shared_cores
from aurora_spark.packing import grids, rows, streams, users
from aurora_spark.packing.census import Census
from aurora_spark.packing.grouping import Group
from aurora_spark.packing.intake import Intake
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.pieces import Piece, pack
from aurora_spark.tables import schema


def _bytes(piece: Piece) -> int:
    """Metrics may share a grid."""
    held = {id(grid): grid for pair in piece.metrics for grid in pair if grid is not None}
    return piece.keys.nbytes + piece.ids.nbytes + sum(map(grids.n_bytes, held.values()))


def _replicates(job: tuple[Piece, int]) -> int:
    piece, _ = job
    return len(piece.ids) * len(piece.buckets)


class SlotRows(NamedTuple):
    """Rows that are still to be read, whose columns have their slot names and the types in `schema`."""

    schema: pa.Schema
    chunks: Iterable[pa.Table]


def _with_hashes(chunk: pa.Table) -> pa.Table:
    hashes = users.hash_ids(users.without_placeholders(chunk["bucket"]))
    return chunk.set_column(chunk.column_names.index("bucket"), "bucket", hashes)


def _cleaned(given: SlotRows, layout: Layout, intake: Intake) -> Iterator[pa.Table]:
    chunks = in_threads(_with_hashes, given.chunks) if layout.by_user else given.chunks
    return filter(len, (rows.clean(chunk, layout, intake) for chunk in chunks))


class LocalPacked:
    """A `Packed`, from the experiment's rows and any from before it."""

    def __init__(self, given: SlotRows, layout: Layout, limits: Limits, before: Source | None = None) -> None:
        self.layout, self.census, self._limits = layout, Census.empty(), limits
        self._pieces: dict[Group, list[Piece]] = {}
        self._pack(self._hold(self._clean(given, before)))
        return_memory()

    def _clean(self, given: SlotRows, before: Source | None) -> Iterator[pa.Table]:
        """Events are summed as they are read, so that a long log takes no more memory than its cells."""
        chunks = _cleaned(given, self.layout, self.census.intake)
        if before is None:
            yield from streams.summed(chunks, self.layout) if self.layout.by_user else chunks
            return
        kinds = streams.clean_schema(given.schema, self.layout, is_summed=True)
        for chunk in streams.summed(chunks, self.layout):
            yield streams.in_period(chunk.select(kinds.names), before=False)
        with naming_the_period():
            for chunk in streams.summed(_cleaned(before.rows, before.layout, self.census.earlier), before.layout):
                yield streams.in_period(streams.as_experiment(chunk, kinds, self.layout), before=True)

    def _hold(self, chunks: Iterable[pa.Table]) -> deque[pa.Table]:
        held: deque[pa.Table] = deque()
        n_bytes = n_rows = 0
        for chunk in chunks:
            held.append(chunk)
            n_bytes, n_rows = n_bytes + chunk.nbytes, n_rows + len(chunk)
            self._limits.require_memory(n_bytes * regroup.GROWTH, f"the first {n_rows:,} rows")
        return held

    def _pack(self, chunks: deque[pa.Table]) -> None:
        n_bytes = n_units = 0
        for table in regroup.whole_units(chunks, self.layout):
            for piece, part in pack(table, self.layout):
                self._pieces.setdefault(piece.group, []).append(piece)
                self.census.add(piece.group, part, self.layout)
                n_effects = part.units * max(len(piece.arms) - 1, 1) * len(piece.metrics)
                n_bytes, n_units = n_bytes + _bytes(piece) + n_effects * BYTES_PER_EFFECT, n_units + part.units
                self._limits.require_memory(n_bytes, f"the first {n_units:,} units")

    def _jobs(self, plan: Plan, wanted: dict[int, Any]) -> Iterator[tuple[Piece, int]]:
        """Each wanted task with each of its group's pieces. A task's jobs lie together."""
        return (
            (piece, task.number) for task in plan.tasks if task.number in wanted for piece in self._pieces[task.group]
        )

    def scan(self, plan: Plan, passes: dict[int, Pass]) -> dict[int, Any]:
        def summarise(job: tuple[Piece, int]) -> tuple[int, Any]:
            piece, number = job
            return next(stages.summarise([piece], plan, {number: passes[number].summarise}))

        def solve(total: tuple[int, Any]) -> tuple[int, Any]:
            number, statistics = total
            return number, passes[number].solve(statistics)

        by_task = groupby(in_threads(summarise, self._jobs(plan, passes), _replicates), key=lambda part: part[0])
        totals = ((number, reduce(merge, (statistics for _, statistics in parts))) for number, parts in by_task)
        sizes = {task.number: task.problem.n_units * len(task.problem.buckets) for task in plan.tasks}
        with shared_cores:
            return dict(in_threads(solve, totals, lambda total: sizes[total[0]]))

    def effects(self, plan: Plan, predictors: dict[int, Predictor], run: dict[str, str]) -> pa.Table:
        def predict(job: tuple[Piece, int]) -> list[pa.Table]:
            piece, number = job
            return list(stages.predict([piece], plan, {number: predictors[number]}))

        with shared_cores:
            parts = [part for found in in_threads(predict, self._jobs(plan, predictors), _replicates) for part in found]
        # Every part takes a slice of the same constant columns.
        constants = [pa.repeat(value, max(map(len, parts))) for value in run.values()]
        names = [*run, *self.layout.keys, *schema.own_columns("effects", self.layout.keys)]
        return pa.concat_tables(
            pa.table([*(constant[: len(part)] for constant in constants), *part.columns], names) for part in parts
        )

    def error_sums(self, effects: pa.Table, truth: pa.Table, column: str) -> list[ErrorSums]:
        return error_sums(effects, truth, self.layout.keys, column)

    def release(self) -> None:
        self._pieces = {}
