"""What array code must know of each arm: its group, and which of its users' events count."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.warehouse.experiments import Schedule

# These stand for no start and for no end.
ALWAYS, NEVER = np.iinfo(np.int64).min, np.iinfo(np.int64).max
# The arm of a user who is not assigned. As a position it is the last, which every array by arm keeps for it.
NO_ARM_NUMBER = -1


class ArmRules(NamedTuple):
    """Arrays (A + 1,) by the number of an arm among those of all groups."""

    group: Array
    place: Array  # among the group's arms
    start: Array
    end: Array
    breaks: Array  # (B, A + 1) the times at which other arms of the group end
    names: Mapping[str, Array]  # for each group column that the events have too, the hash of its value, or 0

    @classmethod
    def of(cls, schedules: Iterable[Schedule], names: Mapping[str, Array]) -> ArmRules:
        """Returns the rules of groups with these schedules. `names` has arrays (A,)."""
        schedules = [*schedules, Schedule(None, [None], False, [None])]
        sizes, n_breaks = [len(one.ends) for one in schedules], max(len(one.breaks) for one in schedules)
        breaks = [[*one.breaks, *[NEVER] * n_breaks][:n_breaks] for one in schedules]
        return cls(
            np.repeat(np.arange(len(schedules)), sizes),
            np.concatenate([*map(np.arange, sizes)]),
            np.repeat([ALWAYS if one.start is None else one.start for one in schedules], sizes),
            np.array([NEVER if end is None else end for one in schedules for end in one.ends]),
            np.repeat(np.array(breaks, np.int64), sizes, axis=0).T,
            {alias: np.append(hashes, 0) for alias, hashes in names.items()},
        )

    @property
    def has_bounds(self) -> bool:
        """Whether any arm has a start or an end."""
        return bool((self.start != ALWAYS).any() or (self.end != NEVER).any())
