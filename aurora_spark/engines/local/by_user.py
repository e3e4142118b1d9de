"""The local engine's shuffle by user. It holds all the users in memory, and a bounded number of events at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa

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

    def parts() -> Iterator[tuple[pa.Table, Array, slice]]:
        for held in gather(filter(len, chunks), pa.Table.get_total_buffer_size, SORTED_BYTES):
            events = pa.concat_tables(held).combine_chunks()
            held.clear()
            order, positions = in_order(events, summing.n_buckets)
            for start in range(0, len(events), SUMMED_EVENTS):
                own_positions = positions[start : start + SUMMED_EVENTS]
                own = slice(
                    np.searchsorted(users_positions, own_positions[0]),
                    np.searchsorted(users_positions, own_positions[-1], "right"),
                )
                yield events, order[start : start + SUMMED_EVENTS], own

    def of_events(part: tuple[pa.Table, Array, slice]) -> list[Summed]:
        events, rows, own = part
        return summing.of_events(users.take(users_order[own]), events.take(rows))

    of_users = (users.take(users_order[start : start + CHUNK_ROWS]) for start in range(0, len(users), CHUNK_ROWS))
    sums = chain(in_threads(summing.of_users, of_users), in_threads(of_events, parts()))

    def check(n_bytes: int) -> None:
        limits.require_memory(users.nbytes + MERGING_GROWTH * n_bytes, "the users and their sums")

    return summing.merged(chain.from_iterable(sums), check)
