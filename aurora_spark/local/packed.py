"""An input's pieces in this process's memory, and the passes over them."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import groupby
from typing import Any

import pyarrow as pa

from aurora_spark.core.passes import Pass, merge
from aurora_spark.engine import stages
from aurora_spark.engine.fitting import Predictor
from aurora_spark.engine.packed import ErrorSums
from aurora_spark.engine.plan import Plan
from aurora_spark.local import regroup
from aurora_spark.local.limits import BYTES_PER_EFFECT, Limits, return_memory
from aurora_spark.local.scoring import error_sums
from aurora_spark.local.threads import in_threads, shared_cores
from aurora_spark.packing import rows
from aurora_spark.packing.census import Census
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.pieces import Group, Piece, pack
from aurora_spark.tables import schema


def _bytes(piece: Piece) -> int:
    """Metrics may share an array."""
    arrays = {id(values): values for pair in piece.metrics for values in pair}
    return piece.keys.nbytes + piece.ids.nbytes + sum(values.nbytes for values in arrays.values())


def _replicates(job: tuple[Piece, int]) -> int:
    piece, _ = job
    return len(piece.ids) * len(piece.buckets)


class LocalPacked:
    """A `Packed`, from chunks of rows whose columns have their slot names."""

    def __init__(self, chunks: Iterable[pa.Table], layout: Layout, limits: Limits) -> None:
        self.layout, self.census, self._limits = layout, Census.empty(), limits
        self._pieces: dict[Group, list[Piece]] = {}
        self._pack(self._clean(chunks))
        return_memory()

    def _clean(self, chunks: Iterable[pa.Table]) -> deque[pa.Table]:
        held: deque[pa.Table] = deque()
        n_bytes = n_rows = 0
        for chunk in chunks:
            if len(clean := rows.clean(chunk, self.layout, self.census.counts)):
                held.append(clean)
                n_bytes, n_rows = n_bytes + clean.nbytes, n_rows + len(clean)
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
        problems = {task.number: plan.groups[task.group].problem for task in plan.tasks}
        sizes = {number: problem.n_units * len(problem.buckets) for number, problem in problems.items()}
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
        names = [*run, *self.layout.keys, *schema.EFFECTS]
        return pa.concat_tables(
            pa.table([*(constant[: len(part)] for constant in constants), *part.columns], names) for part in parts
        )

    def error_sums(self, effects: pa.Table, truth: pa.Table, column: str) -> list[ErrorSums]:
        return error_sums(effects, truth, self.layout.keys, column)

    def release(self) -> None:
        self._pieces = {}
