"""What can become of an event in one of its user's groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array

# The outcomes, whose numbers the cells store. A negative one is a measure's bad value. An event is `outside` its
# experiment's time, or `elsewhere` if a column that it shares with the assignments names another group.
OUTCOMES = (
    "now",
    "earlier",
    "unexposed",
    "unplaced",
    "unassigned",
    "no_user",
    "no_time",
    "no_unit",
    "no_arm",
    "no_group",
    "outside",
    "elsewhere",
)
NOW, EARLIER, UNEXPOSED, UNPLACED, UNASSIGNED, NO_USER, NO_TIME, NO_UNIT, NO_ARM, NO_GROUP, OUTSIDE, ELSEWHERE = range(
    len(OUTCOMES)
)
# These outcomes are kinds of row in a `RowStats`. The events of the others are among its rows that were read.
LEFT_OUT = range(UNASSIGNED, OUTSIDE)


def counts(outcome: Array) -> Array:
    """Returns whether events with these outcomes are of the experiment or of the earlier period."""
    return np.asarray((outcome == NOW) | (outcome == EARLIER))


class Timing(NamedTuple):
    """How events are set beside their users' exposures. An event's lag is its time less that of the exposure."""

    span: int = 0  # of the earlier period, which ends at each user's exposure
    fixed_lag: int | None = None  # of all events, if their times cannot be compared
