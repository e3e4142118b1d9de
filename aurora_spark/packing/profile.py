"""What packing learns about the input, and the limits that it enforces."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from aurora_spark.core.passes import merge_into
from aurora_spark.errors import DataError
from aurora_spark.input.placeholders import TOTAL
from aurora_spark.packing import labels
from aurora_spark.packing.covariates import check_categories
from aurora_spark.packing.keys import Suspects
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.row_stats import TOTAL_ARM, RowStats
from aurora_spark.settings import MAX_BUCKETS
from aurora_spark.wording import listing, setting

MAX_ARMS = 64
# A bucket column may have this many values unasked, since they are folded if they turn out to be nested in arms.
MAX_NESTED_LABELS = 1024
# And this many where it is to be folded. The driver holds each, and a column with more is one of users.
MAX_FOLDED_LABELS = 100_000


class GroupProfile(NamedTuple):
    """What packing learns about one group, from the experiment's own rows and not the earlier period's."""

    units: int
    cells: dict[str, dict[str, float]]  # rows by arm key, then by bucket label
    spellings: dict[str, float]  # rows by arm label
    attributes: tuple[Any, ...]
    suspects: Suspects

    @property
    def buckets(self) -> set[str]:
        """The bucket labels of all arms."""
        return set().union(*self.cells.values())

    def remove_arms(self, keys: Collection[str]) -> float:
        """Forgets the arms with these keys, and returns how many rows they had."""
        for key in keys:
            self.cells.pop(key, None)
        return sum(self.spellings.pop(text) for text in [*self.spellings] if labels.arm_key(text) in keys)

    def check(self, layout: Layout) -> None:
        check_limits(self.buckets, self.cells, layout)
        tallied = (one for one in layout.attributes if one != layout.label)
        for attribute, tally in zip(tallied, self.attributes, strict=True):
            check_categories(attribute, tally)


class Profile(NamedTuple):
    """What packing learns about the whole input.

    `row_stats` describes the experiment's rows, and `earlier` those from before it.
    """

    groups: dict[tuple[Any, ...], GroupProfile]
    row_stats: RowStats
    earlier: RowStats
    errors: list[str]

    @classmethod
    def empty(cls) -> Profile:
        return cls({}, RowStats.empty(), RowStats.empty(), [])

    def add(self, group: tuple[Any, ...], part: GroupProfile, layout: Layout) -> None:
        merge_into(self.groups, group, part)
        self.groups[group].check(layout)

    def take_arms(self, users: Mapping[tuple[Any, ...], Mapping[str, float]]) -> None:
        """Makes each group's arms those that have these counts of users, whether or not they have any events."""
        for key, group in self.groups.items():
            group.spellings.clear()
            group.spellings.update(users[key])
            for label in users[key]:
                group.cells.setdefault(labels.arm_key(label), {})

    def settle_totals(self, layout: Layout) -> None:
        """Takes out an arm called "Total" if it is the sum of two or more others, and settles the keyless rows."""
        totals = {arm for group in self.groups.values() for arm in group.cells if re.match(TOTAL, arm)}
        has_others = all(
            len(group.cells.keys() - totals) > 1 for group in self.groups.values() if totals & {*group.cells}
        )
        if has_others and self.row_stats.arm_is_total(layout):
            n_rows = round(sum(group.remove_arms(totals) for group in self.groups.values()))
            self.row_stats.counts["rows", None] -= n_rows
            self.row_stats.sums["rows"] = self.row_stats.sums["rows"] - self.row_stats.sums.pop(TOTAL_ARM)
            merge_into(self.row_stats.counts, ("total", None), n_rows)
        self.row_stats.settle_keyless(layout)


def _too_many(kind: str, source: str | None, found: Collection[str], limit: int, remedy: str) -> DataError:
    return DataError(
        f"The {kind} column {source!r} has at least {len(found):,} distinct values in one group, such as "
        f"{listing(sorted(found)[:3])}. The limit is {limit:,}. {remedy}"
    )


def too_many_buckets(buckets: Collection[str], layout: Layout) -> DataError:
    """The error for a bucket column with more values than can be used."""
    as_users = f"If they are users, name the column with {setting('user')}."
    if layout.n_buckets is not None:
        return _too_many("bucket", layout.bucket, buckets, MAX_FOLDED_LABELS, as_users)
    return _too_many("bucket", layout.bucket, buckets, MAX_BUCKETS, f"Fold them with {setting('buckets')}. {as_users}")


def check_limits(buckets: Collection[str], arms: Collection[str], layout: Layout) -> None:
    """Raises a DataError for a group with too many bucket labels, or too many arms."""
    if len(buckets) > (MAX_NESTED_LABELS if layout.n_buckets is None else MAX_FOLDED_LABELS):
        raise too_many_buckets(buckets, layout)
    if len(arms) > MAX_ARMS:
        raise _too_many("arm", layout.arm, arms, MAX_ARMS, f"Check {setting('arm')}, or merge values.")
