"""What packing learns about the input, and the limits that it enforces."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

from aurora_spark.core.passes import merge_into
from aurora_spark.errors import DataError
from aurora_spark.packing import labels
from aurora_spark.packing.covariates import check_categories
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.rows import Counts
from aurora_spark.wording import listing, setting

# Auroral's sums take 8K³ bytes, which is 134 MB here.
MAX_BUCKETS = 256
MAX_ARMS = 64


class GroupCensus(NamedTuple):
    units: int
    buckets: dict[str, int]  # a set, in a form that merges
    spellings: dict[str, float]  # rows by arm label
    attributes: tuple[Any, ...]

    def check(self, layout: Layout) -> None:
        check_limits(self.buckets, {labels.arm_key(text) for text in self.spellings}, layout)
        for attribute, tally in zip(layout.attributes, self.attributes, strict=True):
            check_categories(attribute, tally)


class Census(NamedTuple):
    groups: dict[tuple[Any, ...], GroupCensus]
    counts: Counts
    errors: list[str]

    @classmethod
    def empty(cls) -> Census:
        return cls({}, {}, [])

    def add(self, group: tuple[Any, ...], part: GroupCensus, layout: Layout) -> None:
        merge_into(self.groups, group, part)
        self.groups[group].check(layout)


def check_limits(buckets: Collection[str], arms: Collection[str], layout: Layout) -> None:
    for found, limit, source, kind in (
        (buckets, MAX_BUCKETS, layout.bucket, "bucket"),
        (arms, MAX_ARMS, layout.arm, "arm"),
    ):
        if len(found) > limit:
            raise DataError(
                f"The {kind} column {source!r} has at least {len(found):,} distinct values in one group, such "
                f"as {listing(list(found)[:3])}. The limit is {limit}. Check {setting(kind)}, or merge values."
            )
