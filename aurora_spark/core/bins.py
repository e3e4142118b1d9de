"""A tally of a numeric column of the units, and the bins that follow from it."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.core.moments import Moments
from aurora_spark.core.sampling import uniform

# A column with no more distinct numbers than this keeps each as a value of its own. Another is cut into this many bins.
BINS = 10
# The bins' edges come from a sample of this many units, which puts each within about two points of its share.
SAMPLE_UNITS = 500
# Two significant digits make an edge easy to read. It gets more where that would move it past this share of the units.
LARGEST_MOVE = 0.02


class Bins(NamedTuple):
    """The names of a column's bins, and the least value of each but the first."""

    names: list[str]
    edges: Array
    are_ranges: bool  # if not, each bin is one number


def _as_text(edge: float) -> str:
    return np.format_float_positional(edge, trim="-") if 1e-6 <= abs(edge) < 1e15 or not edge else repr(edge)


def range_name(low: float | None, high: float | None) -> str:
    """Returns the words for the numbers from `low` up to `high`, which is not among them. One end may be open."""
    if low is None or high is None:
        return f"{_as_text(low)} or more" if low is not None else f"under {_as_text(high or 0.0)}"
    return f"{_as_text(low)} to {_as_text(high)}"


def _rounded(edge: float, ordered: Array) -> float:
    """Returns the roundest number that cuts a sorted sample about where this one does."""
    for digits in range(2, 17):
        moved = np.ptp(np.searchsorted(ordered, [edge, rounded := float(f"{edge:.{digits}g}")]))
        if moved <= LARGEST_MOVE * len(ordered):
            return rounded
    return edge


@dataclass(frozen=True, eq=False)
class NumberTally:
    """A column's moments, a sample of its values by a hash of the units, and its first few distinct values."""

    moments: Moments
    hashes: Array
    sample: Array
    distinct: Array

    @classmethod
    def _bounded(cls, moments: Moments, hashes: Array, values: Array, distinct: Array) -> NumberTally:
        kept = np.argpartition(hashes, SAMPLE_UNITS)[:SAMPLE_UNITS] if len(hashes) > SAMPLE_UNITS else slice(None)
        return cls(moments, hashes[kept], values[kept], np.unique(distinct)[: BINS + 1])

    @classmethod
    def of(cls, ids: Array, values: Array) -> NumberTally | None:
        """Returns the tally of the units that have a value, or None if none does."""
        if not (known := ~np.isnan(values)).any():
            return None
        return cls._bounded(Moments.of(values[known][None]), uniform(ids[known], 0), values[known], values[known])

    def __add__(self, other: NumberTally) -> NumberTally:
        arrays = (np.append(getattr(self, name), getattr(other, name)) for name in ("hashes", "sample", "distinct"))
        return self._bounded(self.moments + other.moments, *arrays)

    def bins(self) -> Bins:
        """Returns bins with about equal numbers of units. Units with one value stay together."""
        if len(self.distinct) <= BINS:
            return Bins([*map(_as_text, self.distinct.tolist())], self.distinct[1:], False)
        ordered = np.sort(self.sample)
        # The cut lies above each tenth's last value, so that a value which most units have gets a bin to itself.
        firsts = np.searchsorted(ordered, ordered[np.arange(1, BINS) * len(ordered) // BINS - 1], "right")
        cuts = ordered[firsts[firsts < len(ordered)]].tolist()
        rounded = np.unique([_rounded(cut, ordered) for cut in cuts] or [ordered[-1]])
        edges = rounded[np.unique(np.searchsorted(ordered, rounded), return_index=True)[1]]
        return Bins([range_name(*ends) for ends in pairwise([None, *edges.tolist(), None])], edges, True)
