"""Whether users were assigned to arms and buckets, as the method needs, and not whole units.

A unit with data in m buckets has at least m users. If each is treated with chance p, the unit is in both arms with a
chance of at least 1 - pᵐ - (1 - p)ᵐ.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.core.groups import Groups
from aurora_spark.core.records import Finding

# Units share users, so their count in both arms varies more than a binomial one. It must fall this far short.
SHORTFALL = 0.5
# And this many must be expected there, which makes such a shortfall unlikely by chance.
FEWEST_UNITS = 30
CONSEQUENCE = (
    "Each unit needs users of its own in both arms, and in several buckets. Otherwise its effect cannot be "
    "estimated, and a total's is wrong."
)


class UnitCounts(NamedTuple):
    """Counts of units. Each array ends with an axis of groups, until one is picked."""

    by_buckets: Array  # (K + 1,) by the number of buckets in which they have data
    in_both_arms: Array  # (K + 1,) the same, of those that have data in both arms
    volume: Array  # (2,) the sum of each arm's data


def summarise(data: Array, groups: Groups) -> UnitCounts:
    """Returns the counts of units, from (2, K, N) sums that are zero where a cell has no data."""
    filled = data != 0
    n_buckets, length = filled.any(axis=0).sum(axis=0), data.shape[1] + 1
    by_buckets, in_both = groups.counts(n_buckets, length), filled.any(axis=1).all(axis=0)
    return UnitCounts(
        by_buckets, groups.take(in_both).counts(n_buckets[in_both], length), groups.sum(np.abs(data).sum(axis=1))
    )


def findings(counts: UnitCounts, treated_share: float) -> list[Finding]:
    """Returns a warning if far too few units are in both arms, or none is in two buckets."""
    if not counts.volume.all():
        return []
    # A wrong plan is the sample-ratio check's to report, so the more uneven of the two splits is taken.
    share = min(treated_share, 1 - treated_share, counts.volume.min() / counts.volume.sum())
    m = np.arange(2, len(counts.by_buckets))
    expected = counts.by_buckets[2:] @ (1 - share**m - (1 - share) ** m)
    n_units, n_in_both = int(counts.by_buckets[1:].sum()), int(counts.in_both_arms.sum())
    too_few = expected >= FEWEST_UNITS and counts.in_both_arms[2:].sum() < SHORTFALL * expected
    if too_few or (n_units >= FEWEST_UNITS and not n_in_both):
        message = (
            f"Only {n_in_both:,} of {n_units:,} units have data in both arms. It looks as if units, and not users, "
            f"were assigned to arms. {CONSEQUENCE}"
        )
        return [Finding("design", "units_in_both_arms", n_in_both / n_units, warning=True, message=message)]
    if n_in_both >= FEWEST_UNITS and len(m) and not counts.by_buckets[2:].any():
        message = (
            "No unit has data in two buckets. It looks as if units, and not users, were assigned to buckets. "
            f"{CONSEQUENCE}"
        )
        return [Finding("design", "units_in_several_buckets", 0.0, warning=True, message=message)]
    return []
