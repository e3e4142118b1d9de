"""Names for strata, and checksums of their users, that stay the same from one night to the next."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from hashlib import blake2b
from typing import Any

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.input.times import DAY, on_clock
from aurora_spark.packing.grouping import Group, split_by
from aurora_spark.packing.labels import arm_key, group_key
from aurora_spark.warehouse.user_weights import CHECKSUM_PRIME, GroupUsers, Users

# For each group, a checksum of the arms, exposures and weights of its users up to a day, or None if it has none yet.
Checksums = Mapping[str, str | None]
# For each group, its `bounds` by a day, and under `arms` each arm's count of users and the sum of their checksums.
# Unlike a checksum, that shows about how many users have changed.
Sketches = Mapping[str, Mapping[str, Any]]
# Each user's term in a sum of checksums is uniform between minus and plus the prime, and so has this variance.
VARIANCE_OF_TERM = CHECKSUM_PRIME**2 / 3


def _hashed(*parts: object) -> int:
    return int.from_bytes(blake2b(repr(parts).encode(), digest_size=8).digest(), "little", signed=True)


def _name(group: Group) -> str:
    return repr([*map(str, group)])


def _stratum_ids(group: Group, own: GroupUsers) -> Array:
    """Returns each stratum's id, from its group, its arm, the arms of its set of cohorts, and any later phase."""
    keys, ids = [*map(arm_key, own.cohorts.arms)], []
    for phase in ((), *((start,) for start in own.schedule.breaks)):
        for has_arm in own.cohorts.has_arm:
            arms = sorted(key for key, is_there in zip(keys, has_arm, strict=True) if is_there)
            ids += [_hashed(_name(group), key, arms, *phase) for key in keys]
    return np.array(ids, np.int64).reshape(own.strata.shape)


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
    """The ids of a run's strata, and the checksums of their users.

    `strata` has each `stratum`'s `stratum_id`, and the `share` of all users by which its weights were multiplied.
    `stored_strata` also has the ids under each group's other spellings, since another may once have been commonest.
    """

    def __init__(self, users: Users, zone: str) -> None:
        self.groups, self._zone = users.groups, zone
        self._running: dict[Group, list[tuple[int, str]]] = {}
        parts = []
        for group, own in users.groups.items():
            self._running[group] = [*_running_checksums(own, _stratum_ids(group, own))]
            shares = np.broadcast_to(own.cohorts.shares, own.strata.shape).ravel()
            for spelling in users.assignments.spellings[group]:
                ids, is_own = _stratum_ids(spelling, own).ravel(), np.full(own.strata.size, spelling == group)
                parts.append((own.strata.ravel().astype(np.int32), ids, shares, is_own))
        *columns, is_own = map(np.concatenate, zip(*parts, strict=True))
        self.stored_strata = pa.table(columns, ["stratum", "stratum_id", "share"])
        self.strata = self.stored_strata.filter(is_own)

    def _day_of(self, time: int) -> int:
        return int(on_clock(np.array([time]), self._zone)[0]) // DAY

    def _bounds(self, group: Group, day: int) -> list[Any]:
        """Returns the start and the ends that bear on a group's sums by the end of a day."""
        own = self.groups[group]
        start, ends = own.schedule.start, zip(map(arm_key, own.cohorts.arms), own.schedule.ends, strict=True)
        found: list[Any] = [[key, end] for key, end in ends if end is not None and self._day_of(end) <= day]
        return found + [start] * (start is not None and bool(start > own.earliest.min()))

    def _checksum(self, group: Group, day: int) -> str | None:
        if not (n_days := bisect_right(self._running[group], day, key=lambda one: one[0])):
            return None
        return self._running[group][n_days - 1][1] + str(self._bounds(group, day) or "")

    def checksums(self, day: int) -> Checksums:
        """Returns each group's checksum by the end of a day, or None if it has no users yet."""
        return {_name(group): self._checksum(group, day) for group in self.groups}

    def _sketch(self, group: Group, day: int) -> dict[str, Any]:
        own = self.groups[group]
        hours = own.cohorts.clocks // DAY <= day
        totals = np.array([own.cohorts.users[hours].sum(axis=0), own.checksums[hours].sum(axis=0)], np.int64).T.tolist()
        return {
            "bounds": self._bounds(group, day),
            "is_weighted": own.cohorts.is_stratified,
            "arms": dict(zip(map(arm_key, own.cohorts.arms), totals, strict=True)),
        }

    def sketches(self, day: int) -> Sketches:
        """Returns a sketch of the users of each group that has any by the end of a day."""
        return {repr(group_key(group)): self._sketch(group, day) for group in self.groups if self._checksum(group, day)}

    def are_weighted_alike(self, sketches: Sketches) -> bool:
        """Says whether each group's sums are weighted, or not, as a stored day's were. A log's are once it ramps."""
        stored = ((own, sketches.get(repr(group_key(group)))) for group, own in self.groups.items())
        return all(then is None or then["is_weighted"] == own.cohorts.is_stratified for own, then in stored)

    def counts_on(self, group: Group, day: int) -> bool:
        """Says whether a group has users on a day, and has not ended before it."""
        end = self.groups[group].schedule.end
        return self._checksum(group, day) is not None and (end is None or self._day_of(end - 1) >= day)

    def changed_share(self, group: Group, stored: Sequence[tuple[int, Checksums, Sketches | None]]) -> float:
        """Returns about what share of a group's users differ from those of some stored days. It is 1 if unknown."""
        n_changed, n_users = 0.0, 1
        for day, checksums, sketches in stored:
            now = self._sketch(group, day)
            n_users = max(n_users, sum(n for n, _ in now["arms"].values()))
            if checksums.get(_name(group)) == self._checksum(group, day):
                continue
            then = (sketches or {}).get(repr(group_key(group)), {"bounds": now["bounds"], "arms": {}})
            if then["bounds"] != now["bounds"]:
                return 1
            arms = {*now["arms"], *then["arms"]}
            gaps = np.array(
                [np.subtract(now["arms"].get(arm, (0, 0)), then["arms"].get(arm, (0, 0))) for arm in arms], float
            )
            n_changed = max(n_changed, np.abs(gaps[:, 0]).sum(), (gaps[:, 1] ** 2).sum() / VARIANCE_OF_TERM)
        return float(min(n_changed / n_users, 1))
