"""Counts each group's users by arm and hour, which gives their weights and strata.

A stratum is one arm's users in one set of cohorts, during one phase: the time between the ends of two arms.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.engines.interface import Relation
from aurora_spark.errors import DataError
from aurora_spark.fit.shares import PlannedShares
from aurora_spark.input.times import DAY, HOUR, MICROSECOND
from aurora_spark.packing.grouping import Group
from aurora_spark.packing.keyed_sums import merged
from aurora_spark.packing.labels import arm_key
from aurora_spark.packing.layout import Layout
from aurora_spark.settings import Settings
from aurora_spark.warehouse.arm_rules import NO_ARM_NUMBER, ArmRules
from aurora_spark.warehouse.assignments import Assignments
from aurora_spark.warehouse.cohorts import Cohorts
from aurora_spark.warehouse.experiments import Schedule
from aurora_spark.warehouse.first_exposures import FirstExposures
from aurora_spark.warehouse.placing import NO_STRATUM, Placing
from aurora_spark.wording import setting

# About this many users are followed through the join, which shows to within a point what share of all have events.
SAMPLED_USERS = 2500
# A date in the era of the data, at which a zone's offset gives the minutes at which its hours start.
_MODERN_DAY = datetime(2020, 1, 1)
# A user's term in a checksum is a product modulo the first of these. Both are under 2³¹, so it cannot overflow.
CHECKSUM_PRIME, TIME_PRIME = 2147483647, 2147483629
# The driver gets these by arm and hour.
_COUNTS = dict.fromkeys(["n_first", "n_mixed", "n_respelt", "n_clashing", "n_users", "checksum"], "sum") | {
    "earliest": "min"
}
# Spellings of one id are in different arms only as often as any user is. This much more shows different people.
CHANCE_OF_CLASH = 0.01


class GroupUsers(NamedTuple):
    """One group's users, whose A arms have these `numbers` among all. Arrays by hour are (H, A).

    `strata` (P × S, A) are those of the S sets of cohorts in each of the schedule's P phases. The users themselves
    belong to the first phase. `is_open` says which strata have users and have not ended.
    """

    cohorts: Cohorts
    schedule: Schedule
    numbers: list[int]
    strata: Array
    is_open: Array
    checksums: Array  # which users each hour and arm has, and when each was exposed
    n_mixed: list[int]  # the users of each arm who were later in another
    n_tied: int  # the users who are left out, since they are in several arms and none came first
    earliest: Array  # (A,) each arm's first exposure

    def shared(self, pair: Sequence[int]) -> Array:
        """Returns the rows of `strata` in which these arms are compared."""
        return np.flatnonzero(self.is_open[:, pair].all(axis=1))


@dataclass(frozen=True, eq=False)
class Users:
    """The assigned users of all groups, with their weights and strata.

    `rows` has a row of USERS for each user and group. `strata` has a row for each stratum, with its group, its
    arm, and the label of its first `bucket`.
    """

    rows: Relation
    assignments: Assignments
    rules: ArmRules
    groups: dict[Group, GroupUsers]
    strata: pa.Table
    placing: Placing
    earliest: int  # the start of the first hour with an exposure
    sample_limit: int  # the size of the largest hash in the sample
    respelt: bool  # whether ids that differ in spelling are one user's


def hash_limit(share: float) -> int:
    """Returns the size of the largest hash in a sample of this share. A bucket takes the hash's low bits instead."""
    return int(min(share, 1) * (2**63 - 1024))


def _counts(users: pa.Table) -> pa.Table:
    """Returns each user's terms in the counts by arm and hour."""
    exact_id, exposed = users["exact_id"].to_numpy(), users["exposed"].to_numpy()
    flags = {f"n_{name}": users[f"is_{name}"].to_numpy() for name in ("first", "mixed", "respelt")}
    flags |= {"n_clashing": flags["n_respelt"] & flags["n_mixed"], "n_users": np.ones(len(users), bool)}
    checksum = np.fmod(np.fmod(exact_id, CHECKSUM_PRIME) * (exposed % TIME_PRIME + 1), CHECKSUM_PRIME)
    terms = {name: own.astype(np.int64) for name, own in flags.items()} | {"checksum": checksum, "earliest": exposed}
    return merged(pa.table({name: users[name] for name in ("arm_number", "is_tied", "hour_start")} | terms), _COUNTS)


def _spellings_differ(counts: pa.Table) -> bool:
    """Says whether ids that differ only in spelling are different people's, as those in base 64 may be."""
    names = "n_users", "n_mixed", "n_respelt", "n_clashing"
    n_users, n_mixed, n_respelt, n_clashing = (counts[name].to_numpy().sum() for name in names)
    usual_share = (n_mixed - n_clashing) / max(n_users - n_respelt, 1)
    return bool(n_clashing > (2 * usual_share + CHANCE_OF_CLASH) * n_respelt)


def _group_users(
    counts: Mapping[str, Array],
    labels: list[str],
    numbers: list[int],
    schedule: Schedule,
    first_stratum: int,
    **how: Any,
) -> GroupUsers:
    """Returns a group's users from its rows of the counts. `how` has the last arguments of `Cohorts.of`."""
    is_own = ~counts["is_tied"]
    own = {name: values[is_own] for name, values in counts.items()}
    (hours, position), arm = np.unique(own["hour_start"], return_inverse=True), own["arm_number"] - numbers[0]
    n_users, checksums = tables = np.zeros((2, len(hours), len(numbers)), np.int64)
    tables[:, position, arm] = own["n_users"], own["checksum"]
    cohorts = Cohorts.of(labels, hours, n_users.astype(float), **how)
    goes_on = [[end is None or start < end for end in schedule.ends] for start in (0, *schedule.breaks)]
    is_open = (np.array(goes_on)[:, None] & cohorts.has_arm).reshape(-1, len(numbers))
    strata = first_stratum + np.arange(is_open.size).reshape(is_open.shape)
    n_mixed, earliest = np.bincount(arm, own["n_mixed"], len(numbers)), np.full(len(numbers), np.iinfo(np.int64).max)
    np.minimum.at(earliest, arm, own["earliest"])
    n_tied = int(counts["n_users"][~is_own].sum())
    return GroupUsers(cohorts, schedule, numbers, strata, is_open, checksums, [*map(int, n_mixed)], n_tied, earliest)


def _require_one_start(own: GroupUsers) -> None:
    """Raises a DataError if an arm has users from before a start of its own, which the other arms do not share."""
    for label, period, earliest in zip(own.cohorts.arms, own.schedule.arm_periods, own.earliest.tolist(), strict=True):
        if period and period.start is not None and period.start > max(own.schedule.start or 0, earliest):
            raise DataError(
                f"The arm {label!r} has users from before its start in {setting('experiments')}, and the other arms "
                "start earlier. Give all arms one start, or leave those users out of the assignments."
            )


def _by_group(counts: pa.Table, assignments: Assignments, settings: Settings, is_log: bool) -> dict[Group, GroupUsers]:
    arms, counts = assignments.arms, counts.sort_by("arm_number")
    columns = {name: counts[name].to_numpy() for name in counts.column_names}
    plan = PlannedShares.of(settings, {arm_key(arm.label) for arm in arms}, assignments.schedules)
    groups, n_strata = {}, 0
    for group, members in groupby(range(len(arms)), key=lambda number: arms[number].group):
        numbers, schedule = list(members), assignments.schedules[group]
        rows = slice(*np.searchsorted(columns["arm_number"], [numbers[0], numbers[-1] + 1]))
        planned = sorted({*(start for start, _ in plan.splits(group) if start is not None), *schedule.breaks})
        how = {"zone": settings.time_zone, "planned": planned, "only_if_changing": is_log}
        own, labels = {name: values[rows] for name, values in columns.items()}, [arms[n].label for n in numbers]
        groups[group] = _group_users(own, labels, numbers, schedule, n_strata, **how)
        n_strata += groups[group].strata.size
        if settings.exposed_at is not None:
            _require_one_start(groups[group])
    return groups


def _placing(groups: Iterable[GroupUsers]) -> Placing:
    parts: list[tuple[Array, ...]] = []
    for own in groups:
        cohorts = own.cohorts
        hour, arm = np.nonzero(cohorts.users)
        strata = np.vstack([own.strata, np.full(len(own.numbers), NO_STRATUM)])[cohorts.sets[hour], arm]
        placed = strata, cohorts.weights[hour, arm], np.full(len(arm), cohorts.has_arm.size)
        parts.append((own.numbers[0] + arm, cohorts.hours[hour], cohorts.clocks[hour] // DAY, *placed))
    # A user who is tied has no hour, and is looked up all the same. So the table is never empty.
    parts.append(tuple(np.array([value]) for value in (NO_ARM_NUMBER, 0, 0, NO_STRATUM, 0.0, 0)))
    return Placing.of(*map(np.concatenate, zip(*parts, strict=True)))


def _strata(groups: Iterable[GroupUsers], assignments: Assignments, layout: Layout) -> pa.Table:
    found = [(assignments.arms[n], row) for own in groups for row in range(len(own.strata)) for n in own.numbers]
    names = assignments.labels.take(pa.array([arm.row for arm, _ in found], pa.int32()))
    return pa.table(
        {alias: names[alias] for alias in layout.group_aliases}
        | {"arm": pa.array([arm.label for arm, _ in found], pa.string())}
        | {"bucket": pa.array([row * (layout.n_buckets or 0) for _, row in found], pa.int32())}
    )


@contextmanager
def weighted_users(
    assignments: Assignments, layout: Layout, settings: Settings, is_log: bool, shared: Collection[str]
) -> Iterator[Users]:
    """Gives the weighted users of assignments that have any.

    `shared` holds the aliases of the group columns that the events have too. `is_log` says that the assignments are the
    events' own rows. A log shows only the users who did something, which a treatment may change. So its counts of users
    stand in for the planned split only where that changed.
    """
    rules = assignments.rules(shared)
    offset = ZoneInfo(settings.time_zone).utcoffset(_MODERN_DAY) // MICROSECOND % HOUR  # type: ignore[operator]
    reduction = FirstExposures(rules, offset, is_log, [*layout.dimension_aliases(of_users=True)])
    for respelt in (False,) if is_log else (True, False):
        with assignments.by_user(reduction, respelt).kept() as rows:
            if not len(counts := rows.totals(_counts, _COUNTS)):
                remedy = f"Check the ends in {setting('experiments')}."
                raise DataError(f"Every exposure is from its experiment's end on. {remedy}")
            if _spellings_differ(counts):
                continue
            groups = _by_group(counts, assignments, settings, is_log)
            strata, placing = _strata(groups.values(), assignments, layout), _placing(groups.values())
            earliest, n_users = int(counts["hour_start"].to_numpy().min()), counts["n_first"].to_numpy().sum()
            limit = hash_limit(SAMPLED_USERS / n_users)
            yield Users(rows, assignments, rules, groups, strata, placing, earliest, limit, respelt)
            return
