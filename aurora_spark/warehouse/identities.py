"""Names for strata, and checksums of their users, that stay the same from one night to the next."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from hashlib import blake2b

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.packing.grouping import split_by
from aurora_spark.packing.labels import arm_key
from aurora_spark.read.times import DAY
from aurora_spark.warehouse.cell_days import Checksums
from aurora_spark.warehouse.users import GroupUsers, Users


def _hashed(*parts: object) -> int:
    return int.from_bytes(blake2b(repr(parts).encode(), digest_size=8).digest(), "little", signed=True)


def _stratum_ids(group: str, own: GroupUsers) -> Array:
    """Returns the ids (S, A), each from its group, its arm, and the arms of its set of cohorts."""
    keys, ids = [*map(arm_key, own.cohorts.arms)], np.zeros(own.strata.shape, np.int64)
    for row, has_arm in zip(ids, own.cohorts.has_arm, strict=True):
        arms = sorted(key for key, is_there in zip(keys, has_arm, strict=True) if is_there)
        row[:] = [_hashed(group, key, arms) for key in keys]
    return ids


def _running_checksums(own: GroupUsers, ids: Array) -> Iterator[tuple[int, str]]:
    """Yields each day with exposures, and the checksum of all that the sums take from the users exposed by then."""
    cohorts = own.cohorts
    hour, arm = np.nonzero((cohorts.users > 0) & (cohorts.sets >= 0)[:, None])
    if not len(hour):
        return
    # The arms' shares of all users change every night, so they are no part of the stored weights.
    numbers = cohorts.users[hour, arm], cohorts.within[hour, arm]
    facts = np.array([ids[cohorts.sets[hour], arm], own.checksums[hour, arm], *(one.view(np.int64) for one in numbers)])
    days, position = np.unique(cohorts.clocks[hour] // DAY, return_inverse=True)
    running = blake2b(digest_size=8)
    for day, rows in zip(days.tolist(), split_by(position), strict=True):
        running.update(facts[:, rows].astype("<i8").tobytes())
        yield day, running.hexdigest()


class Identities:
    """`strata` has each `stratum`'s `stratum_id`, and the `share` of all users by which its weights were multiplied."""

    def __init__(self, users: Users) -> None:
        ids, shares = np.zeros(len(users.strata), np.int64), np.ones(len(users.strata))
        self._running: dict[str, list[tuple[int, str]]] = {}
        for key, own in users.groups.items():
            group = repr([*map(str, key)])
            ids[own.strata], shares[own.strata] = _stratum_ids(group, own), own.cohorts.shares
            self._running[group] = [*_running_checksums(own, ids[own.strata])]
        self.strata = pa.table({"stratum": users.strata["stratum"], "stratum_id": ids, "share": shares})

    def checksums(self, day: int) -> Checksums:
        """Returns each group's checksum by the end of a day, or None if it has no users yet."""
        places = {group: bisect_right(own, day, key=lambda one: one[0]) for group, own in self._running.items()}
        return {group: self._running[group][n - 1][1] if n else None for group, n in places.items()}
