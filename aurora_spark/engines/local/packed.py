"""An input's pieces in this process's memory, and the passes over them."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from aurora_spark.core.batching import gather
from aurora_spark.core.block import BLOCK_CELLS, Array
from aurora_spark.core.passes import Pass, merge
from aurora_spark.engines.local import regroup
from aurora_spark.engines.local.limits import BYTES_PER_EFFECT, Limits, return_memory
from aurora_spark.engines.local.scoring import error_sums
from aurora_spark.engines.local.threads import in_threads, shared_cores
from aurora_spark.fit import scans
from aurora_spark.fit.earlier import naming_the_period
from aurora_spark.fit.error_sums import ErrorSums
from aurora_spark.fit.plan import Plan
from aurora_spark.fit.predictor import Predictor
from aurora_spark.fit.source import KeyedAttributes, Source
from aurora_spark.packing import grids, rows, streams
from aurora_spark.packing.attribute_join import JOIN_KEY, AttributeIndex
from aurora_spark.packing.grouping import Group
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.pieces import Piece, pack
from aurora_spark.packing.profile import Profile
from aurora_spark.packing.row_stats import RowStats
from aurora_spark.packing.rows import CHUNK_ROWS
from aurora_spark.tables import schema


def _bytes(piece: Piece) -> int:
    """Metrics may share a grid."""
    held = {id(grid): grid for pair in piece.metrics for grid in pair if grid is not None}
    labels = 0 if piece.labels is None else piece.labels.nbytes
    return piece.keys.nbytes + labels + piece.ids.nbytes + sum(map(grids.n_bytes, held.values()))


class _Job(NamedTuple):
    """Some pieces of one batch's groups."""

    batch: int
    pieces: list[Piece]


def _replicates(piece: Piece) -> int:
    return len(piece.ids) * len(piece.buckets)


def _size(job: _Job) -> int:
    return sum(map(_replicates, job.pieces))


def _by_task(parts: Iterable[tuple[Array, pa.Table]]) -> list[pa.Table]:
    """Returns the rows in the order of their tasks, whose numbers come with them, and without copying them."""
    slices = []
    for numbers, table in parts:
        edges = np.flatnonzero(np.diff(numbers, prepend=-1, append=-1)).tolist()
        slices += [(numbers[start], table[start:end]) for start, end in pairwise(edges)]
    return [table for _, table in sorted(slices, key=lambda part: part[0])]


class RowStream(NamedTuple):
    """Rows that each call of `chunks` reads, whose columns have their aliases and the types in `schema`."""

    schema: pa.Schema
    chunks: Callable[[], Iterable[pa.Table]]

    @classmethod
    def of(cls, table: pa.Table) -> RowStream:
        """Returns the rows of a table that is in memory."""
        return cls(table.schema, lambda: (table.slice(start, CHUNK_ROWS) for start in range(0, len(table), CHUNK_ROWS)))


def _cleaned(given: RowStream, layout: Layout, row_stats: RowStats) -> Iterator[pa.Table]:
    return filter(len, (rows.clean(chunk, layout, row_stats) for chunk in filter(len, given.chunks())))


class LocalPacked:
    """A `Packed`, from the experiment's rows, any from before it, and any table of attributes."""

    def __init__(
        self,
        given: RowStream,
        layout: Layout,
        limits: Limits,
        before: Source | None,
        attributes: KeyedAttributes | None,
    ) -> None:
        self.layout, self.profile, self._limits = layout, Profile.empty(), limits
        self._pieces: dict[Group, list[Piece]] = {}
        chunks = self._hold(self._clean(given, before))
        self._pack(chunks, self._index(attributes, chunks) if attributes and chunks else None)
        return_memory()

    def _clean(self, given: RowStream, before: Source | None) -> Iterator[pa.Table]:
        """Events are summed as they are read, so that a long log takes no more memory than its cells."""
        chunks = _cleaned(given, self.layout, self.profile.row_stats)
        if before is None:
            yield from streams.summed(chunks, self.layout) if self.layout.by_user else chunks
            return
        kinds = streams.clean_schema(given.schema, self.layout, is_summed=True)
        for chunk in streams.summed(chunks, self.layout):
            yield streams.in_period(chunk.select(kinds.names), before=False)
        with naming_the_period():
            for chunk in streams.summed(
                _cleaned(before.relation.rows, before.layout, self.profile.earlier), before.layout
            ):
                yield streams.in_period(streams.as_experiment(chunk, kinds, self.layout), before=True)

    def _hold(self, chunks: Iterable[pa.Table]) -> deque[pa.Table]:
        held: deque[pa.Table] = deque()
        n_bytes = n_rows = 0
        for chunk in chunks:
            held.append(chunk)
            n_bytes, n_rows = n_bytes + chunk.nbytes, n_rows + len(chunk)
            self._limits.require_memory(n_bytes * regroup.GROWTH, f"the first {n_rows:,} rows")
        return held

    def _index(self, attributes: KeyedAttributes, chunks: Iterable[pa.Table]) -> AttributeIndex:
        """Returns the attributes of the chunks' units. Their table may list far more, which are not held."""
        key = attributes.key
        keys = pa.concat_tables(chunk.select(key.aliases) for chunk in chunks)
        wanted = pd.Index(key.of(keys.group_by(key.aliases, use_threads=False).aggregate([]))).unique()
        keyed = map(key.added_to, filter(len, attributes.relation.rows.chunks()))
        own = (table.filter(wanted.get_indexer(table[JOIN_KEY].to_numpy()) >= 0) for table in keyed)
        return AttributeIndex(key, self._hold(own), self.layout)

    def _pack(self, chunks: deque[pa.Table], index: AttributeIndex | None) -> None:
        n_bytes = n_units = 0
        for table in regroup.whole_units(chunks, self.layout):
            for piece, part in pack(table, self.layout, index):
                self._pieces.setdefault(piece.group, []).append(piece)
                self.profile.add(piece.group, part, self.layout)
                n_effects = part.units * max(len(piece.arms) - 1, 1) * len(piece.metrics)
                n_bytes, n_units = n_bytes + _bytes(piece) + n_effects * BYTES_PER_EFFECT, n_units + part.units
                self._limits.require_memory(n_bytes, f"the first {n_units:,} units")

    def _jobs(self, plan: Plan, wanted: dict[int, Any]) -> Iterator[_Job]:
        """Yields the pieces of each wanted batch, about a block at a time. A batch's jobs lie together."""
        groups: dict[int, dict[Group, None]] = {batch: {} for batch in wanted}
        for task in plan.tasks:
            groups.get(plan.batch_of(task), {})[task.group] = None
        for batch, own in groups.items():
            pieces = (piece for group in own for piece in self._pieces[group])
            yield from (_Job(batch, some) for some in gather(pieces, _replicates, BLOCK_CELLS))

    def scan(self, plan: Plan, passes: dict[int, Pass]) -> dict[int, Any]:
        sizes: Counter[int] = Counter()
        for task in plan.tasks:
            sizes[plan.batch_of(task)] += task.problem.n_units * len(task.problem.buckets)

        def summarise(job: _Job) -> tuple[int, Any]:
            found = scans.summarise(job.pieces, plan, {job.batch: passes[job.batch].summarise})
            return job.batch, reduce(merge, (statistics for _, statistics in found))

        def solve(total: tuple[int, Any]) -> tuple[int, Any]:
            batch, statistics = total
            return batch, passes[batch].solve(statistics)

        by_batch = groupby(in_threads(summarise, self._jobs(plan, passes), _size), key=lambda part: part[0])
        totals = ((batch, reduce(merge, (statistics for _, statistics in parts))) for batch, parts in by_batch)
        with shared_cores:
            return dict(in_threads(solve, totals, lambda total: sizes[total[0]]))

    def effects(self, plan: Plan, predictors: dict[int, Predictor], run: dict[str, str]) -> pa.Table:
        def predict(job: _Job) -> list[tuple[Array, pa.Table]]:
            return list(scans.predict(job.pieces, plan, {job.batch: predictors[job.batch]}))

        with shared_cores:
            parts = _by_task(
                part for found in in_threads(predict, self._jobs(plan, predictors), _size) for part in found
            )
        # Every part takes a slice of the same constant columns.
        constants = [pa.repeat(value, max(map(len, parts))) for value in run.values()]
        names = [*run, *self.layout.keys, *schema.own_columns("effects", self.layout.keys)]
        if not self.layout.unit:
            parts = [part.drop_columns(self.layout.unit_aliases) for part in parts]
        return pa.concat_tables(
            pa.table([*(constant[: len(part)] for constant in constants), *part.columns], names) for part in parts
        )

    def error_sums(self, effects: pa.Table, truth: pa.Table, column: str) -> list[ErrorSums]:
        return error_sums(effects, truth, self.layout.keys, column)

    def release(self) -> None:
        self._pieces = {}
