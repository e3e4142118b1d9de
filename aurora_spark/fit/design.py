"""States the design that a run assumes, and checks a log's users against it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from aurora_spark.checks import crossovers, sample_ratio
from aurora_spark.core.block import Array
from aurora_spark.core.records import Finding
from aurora_spark.fit.arms import Arms
from aurora_spark.fit.pairing import Exposures
from aurora_spark.fit.plan import Plan, Task
from aurora_spark.packing.grouping import Group
from aurora_spark.packing.layout import Layout
from aurora_spark.wording import listing, setting

# For each group and arm key, the distinct hashes of its users, or of a sample of them.
Users = Mapping[Group, Mapping[str, Array]]
# The statement names this many controls and planned shares.
NAMED_ARMS = 5


def _split(arms: Arms, plan: Plan) -> str:
    if (common := arms.shares.common) is None or len(common) > NAMED_ARMS:
        return "The split is as planned."
    if common:
        shares = [f"{arms.name(key)!r} {share:g}" for key, share in sorted(common.items())]
        return f"The planned split is {' to '.join(shares)}."
    if any(task.pairing.design.planned for task in plan.tasks):
        return "The split is taken from the buckets that each arm owns."
    return "The split is taken to be even."


def statement(layout: Layout, arms: Arms, plan: Plan, exposures: Exposures | None) -> Finding:
    """Returns what the run takes for the control, the split and the buckets."""
    used = controls_used(arms, plan)
    controls = listing(map(arms.name, used), NAMED_ARMS)
    control = f"The control is {controls}." if len(used) == 1 else f"The controls are {controls}."
    assigned = (
        f"Each {layout.user!r} is taken to have been assigned to an arm at random."
        if layout.user
        else f"Users are taken to have been assigned at random to the arms, and to the values of {layout.bucket!r}."
    )
    split = (exposures and exposures.statement) or _split(arms, plan)
    return Finding("design", "statement", message=f"{control} {split} {assigned}")


def controls_used(arms: Arms, plan: Plan) -> list[str]:
    """Returns the keys of the arms that are some group's control, the most wanted first."""
    used = {task.arm_keys[0] for task in plan.tasks}
    return [key for key in arms.controls if key in used]


def split_of_users(task: Task, users: Users) -> Iterator[Finding]:
    """Yields the sample-ratio check of a comparison, if its users were counted."""
    counts = [len(users.get(task.group, {}).get(arm or "", ())) for arm in task.arm_keys]
    if sum(counts) and None not in task.arm_keys and task.arm_keys[0] in users[task.group]:
        yield sample_ratio.of_users(counts[0], counts[1], task.pairing.design.treated_share)


def users_in_several_arms(users: Users, source: str) -> Finding:
    """Returns the share of users who are in several arms of one group. Each group counts its own users."""
    n_users = n_mixed = 0
    for by_arm in users.values():
        _, n_arms = np.unique(np.concatenate([*by_arm.values()]), return_counts=True)
        n_users, n_mixed = n_users + len(n_arms), n_mixed + int(np.count_nonzero(n_arms > 1))
    share = n_mixed / max(n_users, 1)
    message = (
        f"{n_mixed:,} of the {n_users:,} users counted appear in more than one arm, which dilutes the effects. "
        f"Check that arms were assigned by {source!r}, and name any column that tells experiments apart with "
        f"{setting('by')}."
    )
    return Finding("input", "users_in_several_arms", share)._replace(
        warning=crossovers.are_many(n_mixed, n_users), message=message if n_mixed else None
    )
