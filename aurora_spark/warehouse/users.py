"""Gives each user, in each group, a weight and a place among the sums.

A stratum is one arm's users in one set of cohorts. A place is a stratum's bucket: stratum × K + bucket.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.packing.grouping import Group, split_by
from aurora_spark.packing.labels import arm_key
from aurora_spark.packing.layout import Layout
from aurora_spark.pipeline.input_table import Relation
from aurora_spark.pipeline.shares import PlannedShares
from aurora_spark.read.times import HOUR, MICROSECOND
from aurora_spark.settings import Settings
from aurora_spark.warehouse.assignments import USER, Assignments
from aurora_spark.warehouse.cohorts import Cohorts

# About this many users are followed through the join, which shows to within a point what share of all have events.
SAMPLED_USERS = 2500
# A date in the era of the data, at which a zone's offset gives the minutes at which its hours start.
_MODERN_DAY = datetime(2020, 1, 1)


class GroupUsers(NamedTuple):
    """One group's cohorts, the strata (S, A) of their sets, and the count of users who are in several of its arms."""

    cohorts: Cohorts
    strata: Array
    n_mixed: int


@dataclass(frozen=True, eq=False)
class Users:
    """`rows` has USER, `group_number`, `exposed`, `weight`, `place`, `is_first` and `sampled`.

    A user who is left out has no place. Just one of a user's rows `is_first`, and in a sample that one has the user's
    hash in `sampled`. `strata` has each `stratum`'s group, its arm, and the `first_label` of its buckets.
    """

    rows: Relation
    groups: dict[Group, GroupUsers]
    strata: pa.Table
    weights: Array  # (strata, K) the sum of the users' weights
    earliest: int  # the start of the first hour with an exposure
    n_sampled: int


def _first_rows(users: Relation, assignments: Assignments, is_log: bool) -> Relation:
    """Marks one row of each user. The events of a log each belong to one group, so they meet only one anyway."""
    meets_one = is_log or assignments.arms[0].group == assignments.arms[-1].group
    first = "TRUE" if meets_one else f"group_number = min(group_number) OVER (PARTITION BY {USER})"
    return users.select(*users.types, is_first=first)


def _by_group(counts: pa.Table, assignments: Assignments) -> Iterator[tuple[Group, list[int], Array, Array, int]]:
    """Yields each group, its arms' numbers, its hours (H,), its users (H, A), and how many are in several arms."""
    group, arm, hour, is_mixed, n_users = (
        counts[name].to_numpy() for name in ("group_number", "arm_number", "hour_number", "is_mixed", "n_users")
    )
    by_group = groupby(range(len(assignments.arms)), key=lambda number: assignments.arms[number].group)
    for (key, members), rows in zip(by_group, split_by(group), strict=False):
        numbers, is_own = list(members), ~is_mixed[rows]
        hours, position = np.unique(hour[rows][is_own], return_inverse=True)
        users = np.zeros((len(hours), len(numbers)))
        users[position, arm[rows][is_own] - numbers[0]] = n_users[rows][is_own]
        yield key, numbers, hours, users, int(n_users[rows][~is_own].sum())


def _weigh(users: Relation, assignments: Assignments, layout: Layout, settings: Settings, is_log: bool) -> Users:
    offset = ZoneInfo(settings.time_zone).utcoffset(_MODERN_DAY) // MICROSECOND % HOUR  # type: ignore[operator]
    users = users.select(*users.types, hour_number=f"CAST(floor((exposed + {offset}) / {HOUR}e0) AS BIGINT)")
    counts = users.group(
        ["group_number", "arm_number", "is_mixed", "hour_number"],
        n_users="count(*)",
        n_first="count(CASE WHEN is_first THEN 1 END)",
    ).to_arrow()

    groups, by_hour, k = {}, [], layout.n_buckets or 0
    strata: list[tuple[int, str, int]] = []
    plan = PlannedShares.of(
        settings, {arm_key(arm.label) for arm in assignments.arms}, {arm.group for arm in assignments.arms}
    )
    for group, numbers, hours, n_users, n_mixed in _by_group(counts, assignments):
        arms = [assignments.arms[number] for number in numbers]
        starts, planned = hours * HOUR - offset, [start for start, _ in plan.splits(group) if start is not None]
        cohorts = Cohorts.of([arm.label for arm in arms], starts, n_users, settings.time_zone, planned, is_log)
        own = len(strata) + np.arange(cohorts.has_arm.size).reshape(cohorts.has_arm.shape)
        strata += [(arm.row, arm.label, number * k) for number in range(len(own)) for arm in arms]
        hour, arm = np.nonzero((n_users > 0) & (cohorts.sets >= 0)[:, None])
        by_hour.append((numbers[0] + arm, hours[hour], own[cohorts.sets[hour], arm], cohorts.weights[hour, arm]))
        groups[group] = GroupUsers(cohorts, own, n_mixed)

    columns = map(np.concatenate, zip(*by_hour, strict=True))
    weights = pa.table([*columns], ["arm_number", "hour_number", "stratum", "weight"])
    # The bucket takes the hash's low bits, so the sample takes its size.
    limit = int(min(SAMPLED_USERS / counts["n_first"].to_numpy().sum(), 1) * (2**63 - 1024))
    rows = users.join(weights, ["arm_number", "hour_number"], "left").select(
        USER,
        "group_number",
        "exposed",
        "weight",
        "is_first",
        place=f"CAST(CASE WHEN NOT is_mixed THEN stratum * {k} + ({USER} % {k} + {k}) % {k} END AS INTEGER)",
        sampled=f"CASE WHEN is_first AND {USER} BETWEEN -{limit} AND {limit} THEN {USER} END",
    )
    places = rows.group(["place"], weight="sum(weight)", n_sampled="count(sampled)").to_arrow()
    placed = places.filter(places["place"].is_valid())
    sums = np.bincount(placed["place"].to_numpy(), placed["weight"].to_numpy(), len(strata) * k).reshape(-1, k)

    label_rows, labels, first_labels = zip(*strata, strict=True) if strata else ((), (), ())
    names = assignments.labels.take(pa.array(label_rows, pa.int32()))
    names = pa.table(
        {slot: names[slot] for slot in layout.group_slots}
        | {"arm": pa.array(labels, pa.string()), "first_label": pa.array(first_labels, pa.int32())}
        | {"stratum": np.arange(len(strata), dtype=np.int32)}
    )
    earliest = int(counts["hour_number"].to_numpy().min()) * HOUR - offset
    return Users(rows, groups, names, sums, earliest, int(places["n_sampled"].to_numpy().sum()))


@contextmanager
def weighted_users(assignments: Assignments, layout: Layout, settings: Settings, is_log: bool) -> Iterator[Users]:
    """Gives the users of assignments that have any. `is_log` says that those are the events' own rows.

    A log shows only the users who did something, which a treatment may change. So its counts of users stand in for the
    planned split only where that changed.
    """
    with _first_rows(assignments.by_user(), assignments, is_log).kept() as users:
        yield _weigh(users, assignments, layout, settings, is_log)
