"""The distinct users of each group and arm, in bounded memory.

A group keeps the users with the smallest hashes. They are a random sample, which is the same in every arm, and the same
however the rows were ordered or split.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.packing import labels
from aurora_spark.packing.grouping import Group, group_value, number_rows, split_by

# A group keeps at most this many users, which shows a loss of 1% in one of two even arms.
MOST_USERS = 1 << 20
# The groups share this many, which take 32 MB.
SHARED_USERS = 1 << 22
# However many groups there are, each keeps this many, which shows a loss of 15%.
FEWEST_USERS = 1 << 12
# An array takes as much memory by itself as this many hashes do.
_ARRAY_OVERHEAD = 16


def _distinct(parts: Iterable[Array]) -> Array:
    # Sorting is several times as fast as `np.unique`, which hashes.
    values = np.sort(np.concatenate([np.empty(0, np.int64), *parts]))
    return values[np.append(True, values[1:] != values[:-1])[: len(values)]]


class UserHashes:
    """The hashes, by arm key, of all of a group's users whose hash is at most `limit`. They may repeat."""

    def __init__(self, limit: int = 2**63 - 1) -> None:
        self.limit, self.n_held = limit, 0
        self.parts: dict[str, list[Array]] = {}

    def add(self, arm: str, hashes: Array) -> None:
        """Takes in some of an arm's users."""
        self.parts.setdefault(arm, []).append(kept := hashes[hashes <= self.limit])
        self.n_held += len(kept) + _ARRAY_OVERHEAD

    def reduce_to(self, n_users: int) -> dict[str, Array]:
        """Keeps each user once in an arm, and at most `n_users` in all. Returns the hashes by arm."""
        by_arm = {arm: _distinct(parts) for arm, parts in self.parts.items()}
        if sum(map(len, by_arm.values())) > n_users and len(everyone := _distinct(by_arm.values())) > n_users:
            self.limit = min(self.limit, int(everyone[n_users]) - 1)
        self.parts, self.n_held = {}, 0
        for arm, hashes in by_arm.items():
            self.add(arm, hashes)
        return {arm: parts[0] for arm, parts in self.parts.items()}


class UserSample:
    """The `UserHashes` of every group. It merges, as statistics do."""

    def __init__(self) -> None:
        self.groups: dict[Group, UserHashes] = {}

    @property
    def _users_per_group(self) -> int:
        return min(max(SHARED_USERS // max(len(self.groups), 1), FEWEST_USERS), MOST_USERS)

    def _add(self, group: Group, arm: str, hashes: Array) -> None:
        if (users := self.groups.get(group)) is None:
            users = self.groups[group] = UserHashes()
        users.add(arm, hashes)
        # Waiting for twice as many as it keeps in each arm bounds the work of sorting them again.
        if users.n_held > 2 * self._users_per_group * len(users.parts):
            users.reduce_to(self._users_per_group)

    def add_rows(self, hashes: Array, arm_codes: Array, arms: Sequence[str], by: Sequence[pa.Array]) -> None:
        """Takes in rows, each with its user's hash, its position among the labels of `arms`, and its group."""
        codes = number_rows([*by, pa.array(arm_codes)], len(hashes)) if by else arm_codes
        for rows in split_by(codes):
            if len(own := hashes[rows]):
                first = rows.start if isinstance(rows, slice) else int(rows[0])
                group = tuple(group_value(values[first]) for values in by)
                self._add(group, labels.arm_key(arms[arm_codes[first]]), own)

    def __add__(self, other: UserSample) -> UserSample:
        total = UserSample()
        for group in self.groups | other.groups:
            sides = [side.groups[group] for side in (self, other) if group in side.groups]
            total.groups[group] = UserHashes(min(side.limit for side in sides))
        for side in (self, other):
            for group, users in side.groups.items():
                for arm, parts in users.parts.items():
                    total._add(group, arm, np.concatenate(parts))
        return total

    def by_group(self) -> Iterator[tuple[Group, Mapping[str, Array]]]:
        """Yields each group with the sorted, distinct hashes of each of its arms."""
        return ((group, users.reduce_to(self._users_per_group)) for group, users in self.groups.items())

    def reduce(self) -> None:
        """Drops the repeats, and the users that the final sample cannot hold."""
        for users in self.groups.values():
            users.reduce_to(self._users_per_group)

    def split(self, n_parts: int) -> list[UserSample]:
        """Returns samples that add up to this one, so that no one task need merge all of every other's."""
        parts, per_group = [UserSample() for _ in range(n_parts)], max(n_parts // max(len(self.groups), 1), 1)
        for number, (group, by_arm) in enumerate(sorted(self.by_group(), key=lambda one: repr(one[0]))):
            for arm, hashes in by_arm.items():
                for offset, rows in enumerate(split_by(hashes % per_group) if len(hashes) else [slice(0)]):
                    part = parts[(number * per_group + offset) % n_parts]
                    part.groups.setdefault(group, UserHashes(self.groups[group].limit)).add(arm, hashes[rows])
        return parts
