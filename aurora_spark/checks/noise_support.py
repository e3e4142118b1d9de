"""Whether the buckets show the noise at all. Where they do not, any interval would be far too short.

They do not if almost no unit varies between buckets, as with no events or fixed prices, or if buckets are copies.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from pandas.util import hash_array

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.records import Finding

# The noise cannot be learnt from fewer units that vary. In a group of under twice as many, they may be chance ties.
LEAST_VARYING = 5
# Replicates that agree to this share of the metric's level differ only by rounding.
ROUNDING = 1e-12
# Two buckets agree by chance about once in e^n, where n units differ between a usual pair.
LEAST_DIFFERENCES = 20
# With fewer cells that are not zero, even buckets that are all alike may be so by chance.
LEAST_FILLED = 20
NO_EVENTS = "The metric has no events: its numerator is zero everywhere. Check that it is tracked."
WITHHELD = "No intervals are given."


class Variation(NamedTuple):
    """The counts (G,) of the units with two or more replicates, with replicates that vary, and with events."""

    replicated: Array
    varying: Array
    with_events: Array


class Likeness(NamedTuple):
    """How alike the buckets of each arm are. Each array ends with an axis of groups, until one is picked."""

    digests: Array  # (A, K) sums of the cells' hashes, which wrap round, so that order cannot matter
    filled: Array  # (A, K) cells whose numerator is not zero
    differences: Array  # (A,) cells that differ from the next bucket's


class Support(NamedTuple):
    """The verdict, and the warnings that explain it."""

    intervals: bool
    findings: list[Finding]


def variation(block: Block, groups: Groups) -> Variation:
    """Counts the units whose replicates differ by more than rounding."""
    level = np.abs(ratio(*block.totals, 0.0)).max(axis=0)
    varying = block.sample_variance > (ROUNDING * level) ** 2
    return Variation(*groups.sum(np.array([block.count > 1, varying, varying | (level > 0)])).astype(int))


def likeness(block: Block, groups: Groups) -> Likeness:
    """Returns how alike each arm's buckets are. A sample of units is enough, since a copy shows in all of them."""
    numerator, denominator = block.arms
    cells = hash_array((numerator + 1j * denominator).ravel()).reshape(numerator.shape)
    of_unit = hash_array((cells ^ hash_array(block.ids)).ravel()).reshape(cells.shape)
    running = np.concatenate([np.zeros((*cells.shape[:2], 1), dtype=np.uint64), of_unit.cumsum(axis=-1)], axis=-1)
    differences = np.count_nonzero(cells[:, 1:] != cells[:, :-1], axis=1)
    return Likeness(np.diff(running[..., groups.edges]), groups.sum(numerator != 0), groups.sum(differences))


def copies(found: Likeness, arm: int) -> list[int]:
    """The largest set of an arm's buckets that are alike beyond chance, or none."""
    n_pairs = found.digests.shape[1] - 1
    if 0 < found.differences[arm] < LEAST_DIFFERENCES * n_pairs or found.filled[arm].sum() < LEAST_FILLED:
        return []
    alike = defaultdict(list)
    for bucket in np.flatnonzero(found.filled[arm]).tolist():
        alike[found.digests[arm, bucket]].append(bucket)
    largest = max(alike.values(), key=len)
    return largest if len(largest) > 1 else []


def _copied(buckets: list[str], where: str, consequence: str) -> Finding:
    message = (
        f"Buckets {buckets[0]!r} and {buckets[1]!r}{', among others,' * (len(buckets) > 2)} are copies of each "
        f"other{where}, so they hide the noise. Look for a join that lacks the bucket. {consequence}"
    )
    return Finding("copied_buckets", None, float(len(buckets)), warning=True, message=message)


def _no_noise(units: Variation) -> Finding:
    if not units.with_events:
        cause = NO_EVENTS
    elif units.with_events < LEAST_VARYING:
        cause = f"Only {units.with_events} of the units have any events, too few to show the noise."
    else:
        cause = (
            f"{units.varying} of {units.replicated:,} units vary between buckets, too few to show the noise. "
            "Prices may be fixed, or the buckets may be copies of each other."
        )
    return Finding("no_noise", None, float(units.varying), warning=True, message=f"{cause} {WITHHELD}")


def assess(units: Variation, found: Likeness, buckets: tuple[str, ...]) -> Support:
    """Returns the verdict on whether the buckets support intervals, with its warnings.

    Copies in one arm alone are only a warning, since a control that is known exactly looks the same.
    """
    by_arm = [[buckets[j] for j in copies(found, arm)] for arm in range(len(found.digests))]
    if all(by_arm):
        return Support(False, [_copied(by_arm[0], "", WITHHELD)])
    if units.varying < LEAST_VARYING <= units.replicated // 2:
        return Support(False, [_no_noise(units)])
    warnings = [
        _copied(names, f" in the {arm} arm", "The intervals leave out that arm's noise.")
        for arm, names in zip(("control", "treated"), by_arm, strict=False)
        if names
    ]
    return Support(True, warnings)


def of_whole(whole: Variation) -> Support:
    """Returns the verdict for a run that has no units, all of whose rows are therefore of one."""
    if whole.varying or not whole.replicated:
        return Support(True, [])
    cause = "The metric is the same in every bucket, so nothing shows its noise." if whole.with_events else NO_EVENTS
    return Support(False, [Finding("no_noise", None, 0.0, warning=True, message=f"{cause} {WITHHELD}")])
