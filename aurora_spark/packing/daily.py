"""Sums over all units by day, for rows of buckets that have times. The warehouse stage makes those of users."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple
from zlib import crc32

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array, Sums, ratio
from aurora_spark.input import times
from aurora_spark.lifts.timeline import Series, Timeline
from aurora_spark.packing import labels
from aurora_spark.packing.conversion import TIME
from aurora_spark.packing.grouping import Group, group_value, number_rows
from aurora_spark.packing.layout import Layout

# A day's sums are kept for this many folds of the buckets, which is enough to show their noise.
FOLDS = 20


class Day(NamedTuple):
    """One arm's sums on one day, in F folds."""

    volume: Array  # (F,) the exposure, or failing that the first metric's denominator or total
    metrics: Array  # (M, 2, F) each metric's numerator and denominator


# By arm key, and then by the day's number.
Days = dict[str, dict[int, Day]]


def _folds(buckets: Collection[str]) -> Array:
    """Returns the fold of each label. Those that end in a number go by it, so that few share a fold."""
    numbers = (int(end[0]) if (end := re.search(r"\d{1,9}$", name)) else crc32(name.encode()) for name in buckets)
    return np.array([number % FOLDS for number in numbers], np.intp)


def _terms(measures: Sequence[Array], layout: Layout) -> Iterator[Array]:
    """Yields what each row adds to the volume, and then to each metric's two sums."""
    first = layout.metrics[0]
    yield np.abs(measures[next(i for i in (layout.exposure, first.denominator, first.numerator) if i is not None)])
    for metric in layout.metrics:
        top = measures[metric.numerator] * metric.factor
        bottom = np.zeros(len(top)) if metric.denominator is None else measures[metric.denominator]
        counts = ~np.isnan(top + bottom) if layout.drops_empty_rows(metric) else True
        yield from (top * counts, bottom * counts)


def summed(
    rows: pa.Table, arm_codes: pa.Array, arms: list[str], measures: Sequence[Array], layout: Layout
) -> Iterator[tuple[Group, Days]]:
    """Yields each group's sums for one arm and day at a time. `arm_codes` point into `arms`."""
    by = [rows[alias].combine_chunks() for alias in layout.group_aliases]
    days = times.on_clock(rows[TIME].to_numpy(), layout.time_zone) // times.DAY
    buckets, names = labels.encode(rows["bucket"].combine_chunks())
    keys = number_rows([*by, arm_codes, pa.array(days)], len(rows))
    places, size = keys * FOLDS + _folds(names)[buckets], (keys.max() + 1) * FOLDS
    sums = [np.bincount(places, np.nan_to_num(term), size).reshape(-1, FOLDS) for term in _terms(measures, layout)]
    for row, own in zip(np.unique(keys, return_index=True)[1], np.stack(sums, axis=1), strict=True):
        group, arm = tuple(group_value(values[row]) for values in by), labels.arm_key(arms[arm_codes[row].as_py()])
        yield group, {arm: {int(days[row]): Day(own[0], own[1:].reshape(-1, 2, FOLDS))}}


def timeline(
    sums: Days, buckets: Mapping[str, Collection[str]], arms: Sequence[str], metric: int, shares: Array | None
) -> Timeline | None:
    """Returns a comparison's timeline, or None if an arm has no days.

    A total needs the arms' `shares` of the traffic, which each arm's `buckets` share evenly.
    """
    if not all(arm in sums for arm in arms):
        return None
    days, nothing = sorted({day for arm in arms for day in sums[arm]}), np.zeros((2, FOLDS))
    own = [[sums[arm][day].metrics[metric] if day in sums[arm] else nothing for day in days] for arm in arms]
    numerator, denominator = np.moveaxis(np.array(own), 2, 0)
    if shares is not None:
        n_labels = np.array([np.bincount(_folds(buckets[arm]), minlength=FOLDS) for arm in arms])
        denominator[:] = (ratio(n_labels, n_labels.sum(axis=1, keepdims=True), 0.0) * shares[:, None])[:, None]
    return Timeline(Series(np.array(days), Sums(numerator, denominator)))
