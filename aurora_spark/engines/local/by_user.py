"""The local engine's shuffle by user. It holds all the users in memory, and a bounded number of events at a time.

The events that must meet their user's others wait in memory until all have been read.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.batching import gather
from aurora_spark.core.block import Array
from aurora_spark.engines.interface import Summed, Summing
from aurora_spark.engines.local.limits import Limits
from aurora_spark.engines.local.threads import in_threads
from aurora_spark.packing.rows import CHUNK_ROWS
from aurora_spark.packing.user_order import in_order

# This much of the events is put in order of their users' folds at a time. Less would give more sums to merge.
SORTED_BYTES = 128 << 20
# A thread sums this many events at a time.
SUMMED_EVENTS = 1 << 18
# Sums wait for twice as many new ones, and merging all of those takes about as much again.
MERGING_GROWTH = 6


def by_user(rows: pa.Table, function: Callable[[pa.Table], pa.Table]) -> Iterator[pa.Table]:
    """Yields what a function makes of each of some tables that hold whole users."""
    rows, (order, positions) = rows.combine_chunks(), in_order(rows)
    edges = np.unique(np.append(np.searchsorted(positions, positions[::CHUNK_ROWS]), len(rows)))
    return in_threads(lambda ends: function(rows.take(order[slice(*ends)])), pairwise(edges))


def summed(chunks: Iterable[pa.Table], users: pa.Table, summing: Summing, limits: Limits) -> Iterator[Summed]:
    """Yields the sums of a stream of events, and of their users. Raises a NeedsSparkError if they do not fit."""
    users = users.select([*summing.user_columns]).combine_chunks()
    users_order, users_positions = in_order(users, summing.n_buckets)

    held: list[pa.Table] = []

    def unless_held(events: pa.Table) -> pa.Table:
        if (is_held := summing.held(events)) is None:
            return events
        held.append(events.filter(is_held))
        n_bytes = users.nbytes + 2 * sum(one.nbytes for one in held)
        limits.require_memory(n_bytes, "the users and the events that are capped or counted by user")
        return events.filter(pc.invert(is_held))

    def parts_of(tables: list[pa.Table], whole_users: bool) -> Iterator[tuple[pa.Table, Array, slice]]:
        if not any(map(len, tables)):
            return
        events = pa.concat_tables(tables).combine_chunks()
        tables.clear()
        order, positions = in_order(events, summing.n_buckets)
        starts = np.arange(0, len(events), SUMMED_EVENTS)
        starts = np.unique(np.searchsorted(positions, positions[starts])) if whole_users else starts
        for start, end in pairwise([*starts, len(events)]):
            first, last = positions[start], positions[end - 1]
            own = slice(np.searchsorted(users_positions, first), np.searchsorted(users_positions, last, "right"))
            yield events, order[start:end], own

    def parts() -> Iterator[tuple[pa.Table, Array, slice]]:
        for tables in gather(map(unless_held, filter(len, chunks)), pa.Table.get_total_buffer_size, SORTED_BYTES):
            yield from parts_of(tables, whole_users=False)
        yield from parts_of(held, whole_users=True)

    def of_events(part: tuple[pa.Table, Array, slice]) -> list[Summed]:
        events, rows, own = part
        return summing.of_events(users.take(users_order[own]), events.take(rows))

    of_users = (users.take(users_order[start : start + CHUNK_ROWS]) for start in range(0, len(users), CHUNK_ROWS))
    sums = chain(in_threads(summing.of_users, of_users), in_threads(of_events, parts()))

    def check(n_bytes: int) -> None:
        limits.require_memory(users.nbytes + MERGING_GROWTH * n_bytes, "the users and their sums")

    return summing.merged(chain.from_iterable(sums), check)
