"""What is learnt from an input's rows as they are cleaned."""

from __future__ import annotations

from math import isclose
from typing import NamedTuple

from aurora_spark.core.block import Array
from aurora_spark.core.passes import merge_into
from aurora_spark.errors import DataError
from aurora_spark.packing.daily import Days
from aurora_spark.packing.fold_sums import FoldSums
from aurora_spark.packing.grouping import Group
from aurora_spark.packing.keys import Examples
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.user_sample import UserSample

# The kind of row that has no keys. Unless the input is a log of users, it must prove to be a total.
KEYLESS = "keyless"
# The kind of row whose arm is called "Total". It is also among the "rows", unless it proves to be a total.
TOTAL_ARM = "total_arm"
# A total may have been summed before its parts were rounded.
TOTAL_TOLERANCE = 1e-3
# Counts add up exactly, and other numbers but for the rounding of floats.
EXACT_TOLERANCE = 1e-12


class RowStats(NamedTuple):
    """What is learnt from one period's rows. It merges, as statistics do."""

    counts: dict[tuple[str, str | None], int]  # rows by kind, and by metric where that matters
    sums: dict[str, Array]  # of each measure, over the "rows" that are kept, the KEYLESS and those of a TOTAL_ARM
    examples: dict[str, Examples]  # by kind of row, such as the text of footers
    users: UserSample
    daily: dict[Group, Days]  # if the rows have times
    suspects: dict[int, int]  # rows by their position among the layout's suspects
    folds: FoldSums  # if the rows are a log's

    @classmethod
    def empty(cls) -> RowStats:
        return cls({}, {}, {}, UserSample(), {}, {}, FoldSums())

    def _agreements(self, layout: Layout, total: Array, rest: Array, tolerance: float) -> list[bool]:
        pairs = zip(layout.measures, total, rest, strict=True)
        return [isclose(own, other, rel_tol=tolerance) for one, own, other in pairs if one.source and (own or other)]

    def arm_is_total(self, layout: Layout) -> bool:
        """Says whether the rows of a TOTAL_ARM hold the sums of the others, too exactly for that to be chance."""
        if TOTAL_ARM not in self.sums:
            return False
        sides = layout, self.sums[TOTAL_ARM], self.sums["rows"] - self.sums[TOTAL_ARM]
        return all(self._agreements(*sides, TOTAL_TOLERANCE)) and any(self._agreements(*sides, EXACT_TOLERANCE))

    def replace_counts(self, other: RowStats) -> None:
        """Takes the counts of the rows that these were summed from."""
        self.counts.clear()
        self.counts.update(other.counts)
        self.examples.update(other.examples)
        self.suspects.update(other.suspects)

    def recount(self, kind: str, as_kind: str) -> None:
        """Counts the rows of one kind as another."""
        merge_into(self.counts, (as_kind, None), self.counts.pop((kind, None)))

    def settle_keyless(self, layout: Layout) -> None:
        """Counts the keyless rows as totals if they hold the others' sums. One column will do: not all add up.

        Otherwise a log of users has them left out, and any other input raises a DataError.
        """
        if (KEYLESS, None) not in self.counts:
            return
        if any(self._agreements(layout, self.sums[KEYLESS], self.sums["rows"], TOTAL_TOLERANCE)):
            self.recount(KEYLESS, "total")
        elif layout.by_user:
            self.recount(KEYLESS, "no_unit")
        else:
            raise DataError(
                f"The column {layout.key_names[-1]!r} has a null or empty key in {self.counts[KEYLESS, None]:,} rows "
                "that lack other keys too, and that are not a total of the rest. Fill in or remove such rows."
            )
