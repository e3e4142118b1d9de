"""Reads the sums of days that were stored before the sums over all units had a grain for each purpose.

Such a day has one row of COUNTS for each combination of all their keys, with the bucket for its `fold`. It has no sums
by fold of an earlier period. A run sums those days again, so only the ones whose events have expired come this way.
"""

from __future__ import annotations

from functools import reduce

from aurora_spark.checks.exposure_timing import FOLDS
from aurora_spark.engines.interface import Relation
from aurora_spark.packing.layout import SUSPECT
from aurora_spark.warehouse.grains import BY_AGE, BY_FOLD, BY_LAG, COUNTS, SAMPLE, TALLIES


def in_grains(rows: Relation, measures: list[str]) -> Relation:
    """Returns stored sums over all units in today's grains. Those that already are stay as they are."""

    def as_grain(grain: int, given: str, *kept: str, stored: int = COUNTS, **computed: str) -> Relation:
        own = rows.where(f"grain = {stored} AND {given}")
        return own.select("day_number", *kept, grain=f"CAST({grain} AS INTEGER)", **computed)

    parts = [
        rows.where(f"grain NOT IN ({COUNTS}, {BY_FOLD})"),
        as_grain(COUNTS, "TRUE", "outcome", "stratum_id", SUSPECT, "fractions", *TALLIES),
        as_grain(BY_FOLD, "TRUE", "outcome", "stratum_id", "fold", "age", *measures, stored=BY_FOLD),
        as_grain(BY_AGE, "age >= 0", "outcome", "stratum_id", "fold", "age", *measures),
        as_grain(
            BY_LAG, "lag IS NOT NULL", "stratum_id", "lag", "weights", lag_fold=f"coalesce(lag_fold, fold % {FOLDS})"
        ),
        as_grain(SAMPLE, "sampled IS NOT NULL", "outcome", "sampled", "lag", "n_rows"),
    ]
    return reduce(lambda one, other: one.union(other), parts)
