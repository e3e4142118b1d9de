"""Warns of experiments whose arms go together."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from aurora_spark.checks import arm_overlap
from aurora_spark.core.block import ratio
from aurora_spark.core.records import Finding
from aurora_spark.packing.grouping import Group
from aurora_spark.packing.user_ids import USER_HASH
from aurora_spark.warehouse.audit.evidence import Evidence, columns
from aurora_spark.warehouse.outcomes import ELSEWHERE, NOW
from aurora_spark.warehouse.user_weights import GroupUsers
from aurora_spark.wording import listing


def _time_span(own: GroupUsers) -> tuple[float, float]:
    return max(own.schedule.start or 0, own.earliest.min()), own.schedule.end or np.inf


def _share_events(evidence: Evidence, one: Group, other: Group, shared: Collection[str]) -> bool:
    """Says whether two groups count the same events. They do not if they ran apart, or many events name just one."""
    starts, ends = zip(*(_time_span(evidence.sums.users.groups[group]) for group in (one, other)), strict=True)
    values = zip(evidence.sums.layout.group_aliases, one, other, strict=True)
    strata = (evidence.sums.users.groups[group].strata.ravel() for group in (one, other))
    n_elsewhere, n_counted = np.array([evidence.sums.n_rows[[ELSEWHERE, NOW]][:, own].sum(axis=1) for own in strata]).T
    are_named = any(alias in shared and left != right for alias, left, right in values)
    return max(starts) < min(ends) and not (are_named and (n_elsewhere > n_counted / 4).any())


def findings(evidence: Evidence, shared: Collection[str]) -> Iterator[tuple[Group, Finding]]:
    """Yields a warning for each group whose arms go together with another's.

    `shared` holds the aliases of the group columns that the events have too.
    """
    users = evidence.sums.users
    hashes, arm, hour = columns(evidence.sampled_users.sort_by("arm_number"), USER_HASH, "arm_number", "hour_start")
    user, parts = np.unique(hashes, return_inverse=True)[1], []
    for own in (own for own in users.groups.values() if own.strata.size):
        rows, cohorts = slice(*np.searchsorted(arm, [own.numbers[0], own.numbers[-1] + 1])), own.cohorts
        sizes = np.add.reduceat(cohorts.users, cohorts.starts)
        cohort = np.searchsorted(cohorts.hours[cohorts.starts], hour[rows], "right") - 1
        shares = ratio(sizes, sizes.sum(axis=1, keepdims=True), 0.0)[cohort]
        arms = np.broadcast_to(own.numbers, shares.shape)
        entries = np.broadcast_to(user[rows, None], shares.shape), arms, arms == arm[rows, None], shares
        parts.append([one.ravel() for one in entries])
    if len(parts) < 2 or not len(user):
        return
    groups = [one.group for one in users.assignments.arms]
    group_of_arm = np.repeat(np.arange(len(users.groups)), [len(own.numbers) for own in users.groups.values()])
    leaks: dict[Group, dict[Group, float]] = {}
    for one, other, leak in arm_overlap.entangled(*map(np.concatenate, zip(*parts, strict=True)), group_of_arm):  # type: ignore[call-arg]
        if _share_events(evidence, groups[one], groups[other], shared):
            own_leaks = leaks.setdefault(groups[one], {})
            own_leaks[groups[other]] = max(leak, own_leaks.get(groups[other], 0))
    for group, others in leaks.items():
        name, *names = (", ".join(map(str, one)) for one in (group, *others))
        message = (
            f"The arms of {name!r} go together with those of {listing(names, 3)}: a user's arm in one predicts that in "
            f"the other. Up to {max(others.values()):.0%} of the other's effect shows in this one's lift. Hash users "
            "with another salt in each experiment, or analyse the two as one."
        )
        yield group, Finding("exposure", "arms_go_together", max(others.values()), warning=True, message=message)
