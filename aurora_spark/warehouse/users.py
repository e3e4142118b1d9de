"""Gives each user, in each group, a weight, a stratum and a fold.

A stratum is one arm's users in one set of cohorts. A fold is a random part of a bucket: fold f is in bucket f modulo K.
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
from aurora_spark.read.times import DAY, HOUR, MICROSECOND, on_clock
from aurora_spark.settings import Settings
from aurora_spark.warehouse.assignments import USER, Assignments
from aurora_spark.warehouse.cohorts import Cohorts

# About this many users are followed through the join, which shows to within a point what share of all have events.
SAMPLED_USERS = 2500
# A date in the era of the data, at which a zone's offset gives the minutes at which its hours start.
_MODERN_DAY = datetime(2020, 1, 1)
# With times, each bucket has this many folds. A forecast needs a far steadier variance than ten buckets give.
FOLDS_PER_BUCKET = 128
# The driver gets up to about this many sums by stratum, fold and day. With more strata or days, it gets fewer folds.
MOST_DAILY_SUMS, USUAL_DAYS = 400_000, 28
# A user's term in a checksum. The two primes are under 2³¹, so the product cannot overflow.
CHECKSUM = f"{USER} % 2147483647 * (exposed % 2147483629 + 1) % 2147483647"


class GroupUsers(NamedTuple):
    """One group's cohorts, the strata (S, A) of their sets, and the count of users who are in several of its arms.

    `checksums` (H, A) tell which users each hour and arm has, and when each was exposed.
    """

    cohorts: Cohorts
    strata: Array
    n_mixed: int
    checksums: Array


@dataclass(frozen=True, eq=False)
class Users:
    """`rows` has USER, `group_number`, `exposed`, `exposed_day`, `weight`, `stratum`, `fold`, `is_first` and `sampled`.

    A user who is left out has no stratum. Just one of a user's rows `is_first`, and in a sample that one has the user's
    hash in `sampled`. `strata` has each `stratum`'s group, its arm, and the `first_label` of its buckets.
    """

    rows: Relation
    groups: dict[Group, GroupUsers]
    strata: pa.Table
    weights: Array  # (strata, F) the sum of the users' weights, in the folds that the driver gets
    earliest: int  # the start of the first hour with an exposure
    earliest_day: int
    n_sampled: int
    sample_limit: int  # the size of the largest hash in the sample


def _first_rows(users: Relation, assignments: Assignments, is_log: bool) -> Relation:
    """Marks one row of each user. The events of a log each belong to one group, so they meet only one anyway."""
    meets_one = is_log or assignments.arms[0].group == assignments.arms[-1].group
    first = "TRUE" if meets_one else f"group_number = min(group_number) OVER (PARTITION BY {USER})"
    return users.select(*users.types, is_first=first)


class _Counts(NamedTuple):
    """One group's users (H, A) and their checksums, by hour (H,) and by the arms with these `numbers`."""

    group: Group
    numbers: list[int]
    hours: Array
    users: Array
    checksums: Array
    n_mixed: int


def _by_group(counts: pa.Table, assignments: Assignments) -> Iterator[_Counts]:
    names = "group_number", "arm_number", "hour_number", "is_mixed", "n_users", "checksum"
    group, arm, hour, is_mixed, n_users, checksum = (counts[name].to_numpy() for name in names)
    by_group = groupby(range(len(assignments.arms)), key=lambda number: assignments.arms[number].group)
    for (key, members), rows in zip(by_group, split_by(group), strict=False):
        numbers, is_own = list(members), ~is_mixed[rows]
        hours, position = np.unique(hour[rows][is_own], return_inverse=True)
        users, checksums = tables = np.zeros((2, len(hours), len(numbers)), np.int64)
        tables[:, position, arm[rows][is_own] - numbers[0]] = n_users[rows][is_own], checksum[rows][is_own]
        yield _Counts(key, numbers, hours, users.astype(float), checksums, int(n_users[rows][~is_own].sum()))


def _fold_weights(rows: Relation, n_strata: int, n_folds: int) -> tuple[Array, int]:
    """Returns the sums (strata, F) of the users' weights, and the count of sampled users."""
    rows = rows.select("weight", "sampled", place=f"stratum * {n_folds} + fold % {n_folds}")
    places = rows.group(["place"], weight="sum(weight)", n_sampled="count(sampled)").to_arrow()
    placed = places.filter(places["place"].is_valid())
    sums = np.bincount(placed["place"].to_numpy(), placed["weight"].to_numpy(), n_strata * n_folds)
    return sums.reshape(-1, n_folds), int(places["n_sampled"].to_numpy().sum())


def _weigh(users: Relation, assignments: Assignments, layout: Layout, settings: Settings, is_log: bool) -> Users:
    offset = ZoneInfo(settings.time_zone).utcoffset(_MODERN_DAY) // MICROSECOND % HOUR  # type: ignore[operator]
    users = users.select(*users.types, hour_number=f"CAST(floor((exposed + {offset}) / {HOUR}e0) AS BIGINT)")
    counts = users.group(
        ["group_number", "arm_number", "is_mixed", "hour_number"],
        n_users="count(*)",
        n_first="count(CASE WHEN is_first THEN 1 END)",
        checksum=f"CAST(sum({CHECKSUM}) AS BIGINT)",
    ).to_arrow()

    groups, by_hour, k = {}, [], layout.n_buckets or 0
    strata: list[tuple[int, str, int]] = []
    plan = PlannedShares.of(
        settings, {arm_key(arm.label) for arm in assignments.arms}, {arm.group for arm in assignments.arms}
    )
    for group, numbers, hours, n_users, checksums, n_mixed in _by_group(counts, assignments):
        arms = [assignments.arms[number] for number in numbers]
        starts, planned = hours * HOUR - offset, [start for start, _ in plan.splits(group) if start is not None]
        cohorts = Cohorts.of([arm.label for arm in arms], starts, n_users, settings.time_zone, planned, is_log)
        own = len(strata) + np.arange(cohorts.has_arm.size).reshape(cohorts.has_arm.shape)
        strata += [(arm.row, arm.label, number * k) for number in range(len(own)) for arm in arms]
        hour, arm = np.nonzero((n_users > 0) & (cohorts.sets >= 0)[:, None])
        placed = own[cohorts.sets[hour], arm], cohorts.weights[hour, arm]
        by_hour.append((numbers[0] + arm, hours[hour], cohorts.clocks[hour] // DAY, *placed))
        groups[group] = GroupUsers(cohorts, own, n_mixed, checksums)

    columns = map(np.concatenate, zip(*by_hour, strict=True))
    weights = pa.table([*columns], ["arm_number", "hour_number", "exposed_day", "stratum", "weight"])
    # The bucket takes the hash's low bits, so the sample takes its size.
    limit = int(min(SAMPLED_USERS / counts["n_first"].to_numpy().sum(), 1) * (2**63 - 1024))
    per_bucket = 1 if settings.time is None else FOLDS_PER_BUCKET
    rows = users.join(weights, ["arm_number", "hour_number"], "left").select(
        USER,
        "group_number",
        "exposed",
        "weight",
        "is_first",
        exposed_day="CAST(exposed_day AS INTEGER)",
        stratum="CAST(CASE WHEN NOT is_mixed THEN stratum END AS INTEGER)",
        fold=f"CAST(({USER} % {k * per_bucket} + {k * per_bucket}) % {k * per_bucket} AS INTEGER)",
        sampled=f"CASE WHEN is_first AND {USER} BETWEEN -{limit} AND {limit} THEN {USER} END",
    )
    # Users may all be exposed on one day, and the events' days are not yet known.
    n_days = max(len(np.unique(weights["exposed_day"].to_numpy())), USUAL_DAYS)
    while per_bucket > 1 and len(strata) * k * per_bucket * n_days > MOST_DAILY_SUMS:
        per_bucket //= 2
    sums, n_sampled = _fold_weights(rows, len(strata), k * per_bucket)

    label_rows, labels, first_labels = zip(*strata, strict=True) if strata else ((), (), ())
    names = assignments.labels.take(pa.array(label_rows, pa.int32()))
    names = pa.table(
        {slot: names[slot] for slot in layout.group_slots}
        | {"arm": pa.array(labels, pa.string()), "first_label": pa.array(first_labels, pa.int32())}
        | {"stratum": np.arange(len(strata), dtype=np.int32)}
    )
    earliest = int(counts["hour_number"].to_numpy().min()) * HOUR - offset
    earliest_day = int(on_clock(np.array([earliest]), settings.time_zone)[0]) // DAY
    return Users(rows, groups, names, sums, earliest, earliest_day, n_sampled, limit)


@contextmanager
def weighted_users(assignments: Assignments, layout: Layout, settings: Settings, is_log: bool) -> Iterator[Users]:
    """Gives the users of assignments that have any. `is_log` says that those are the events' own rows.

    A log shows only the users who did something, which a treatment may change. So its counts of users stand in for the
    planned split only where that changed.
    """
    with _first_rows(assignments.by_user(), assignments, is_log).kept() as users:
        yield _weigh(users, assignments, layout, settings, is_log)
