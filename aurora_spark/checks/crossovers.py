"""Whether so many of an experiment's users are in several arms that its effects are diluted."""

from __future__ import annotations

from collections.abc import Sequence

from aurora_spark.core.block import Array
from aurora_spark.core.records import Finding
from aurora_spark.wording import counted, setting

# Shared devices and merged accounts put a few users in two arms of any experiment. This share of them dilutes a lift
# by about a fiftieth of itself.
TOLERATED_SHARE = 0.01
# Fewer users than this are no sign of a fault, however small their arm.
FEWEST_USERS = 10


def are_many(n_mixed: float, n_users: float) -> bool:
    """Says whether so many users in several arms call for a warning."""
    return bool(n_mixed >= FEWEST_USERS and n_mixed > TOLERATED_SHARE * n_users)


def finding(n_users: Array, n_mixed: Sequence[int], n_tied: int) -> Finding:
    """Returns the share of a group's users who are in several arms.

    Of each arm's `n_users` (A,), `n_mixed` were later in another. The `n_tied` have no first arm, and are left out.
    """
    n_all, n_later = int(n_users.sum()) + n_tied, sum(n_mixed)
    share = Finding("input", "users_in_several_arms", (n_later + n_tied) / max(n_all, 1))
    if not n_later + n_tied:
        return share
    message = f"Of {counted(n_all, 'user')}, {n_later + n_tied:,} are in more than one arm."
    message += f" {n_later:,} count in the arm that they were in first." * bool(n_later)
    message += f" {n_tied:,} are left out, since their times do not say which arm came first." * bool(n_tied)
    if not (are_many(n_later + n_tied, n_all) or any(map(are_many, n_mixed, n_users))):
        return share._replace(message=message)
    message += (
        " That dilutes or biases the effects. Check that assignment is sticky, and name any column that tells "
        f"experiments apart with {setting('by')}. If a ramp or a launch moved users, give its time as the end in "
        f"{setting('experiments')}."
    )
    return share.warn_if(True, message)
