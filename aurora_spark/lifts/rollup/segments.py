"""The parts that a group's units are rolled up by: the values of a column, or fifths by size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from aurora_spark.core.bins import Bins
from aurora_spark.core.block import Array, Block
from aurora_spark.core.groups import Groups
from aurora_spark.core.passes import Pass
from aurora_spark.core.problem import Problem
from aurora_spark.core.sampling import Sample, in_sample
from aurora_spark.tables.schema import BY_SIZE

# Each value costs a fit and some rows of `diagnostics`. The rarest values of a column with more are taken together.
MAX_VALUES = 200
OTHERS = "(all other values)"
FIFTHS = 5
# The limits of the fifths come from a sample of this many units, which puts each within a point of its share.
SIZE_UNITS = 10_000
# A run compares the own data of this many of the largest units with their pooled lifts.
LARGE_UNITS = 20


class Segment(NamedTuple):
    """The units with one `value` of a `column`. The value None stands for those that have none."""

    column: str
    value: str | None


@dataclass(frozen=True)
class Segmentation:
    """A column's values in one group, and the units with each. `merged` of its rarest values are in OTHERS.

    A numeric column has the `edges` between its bins, and its counts of units are rough.
    """

    column: str
    values: tuple[str | None, ...]
    units: tuple[int, ...]
    merged: int = 0
    edges: tuple[float, ...] | None = None
    is_binned: bool = False  # whether each bin is a range, and not one number

    @classmethod
    def learn(cls, column: str, tally: dict[str, int], n_units: int) -> Segmentation:
        """Returns a column's segmentation, from the count of units with each value, in the order that it is to keep."""
        common = set(sorted(tally, key=lambda value: -tally[value])[:MAX_VALUES])
        units: dict[str | None, int] = {value: n for value, n in tally.items() if value in common}
        if rare := [n for value, n in tally.items() if value not in common]:
            units[OTHERS] = units.get(OTHERS, 0) + sum(rare)
        if missing := n_units - sum(tally.values()):
            units[None] = missing
        return cls(column, tuple(units), tuple(units.values()), len(rare))

    @classmethod
    def of_bins(cls, column: str, bins: Bins, n_known: int, n_units: int) -> Segmentation:
        """Returns the segmentation of a number that `n_known` of the units have."""
        names = bins.names
        found = cls.learn(column, dict.fromkeys(names, 0), n_units - n_known)
        units = (max(n_known // len(names), 1),) * len(names) + found.units[len(names) :]
        return replace(found, units=units, edges=tuple(bins.edges.tolist()), is_binned=bins.are_ranges)

    @property
    def n_bins(self) -> int:
        """The number of the values that are a number's bins. They come first, in order."""
        return 0 if self.edges is None else len(self.edges) + 1

    @property
    def limits(self) -> Array:
        """The array (V,) has the number at which each bin ends, and NaN for the last and for any other value."""
        edges = self.edges or ()
        return np.append(edges, np.full(len(self.values) - len(edges), np.nan))

    def of_attribute(self, attribute: Array) -> Array:
        """Returns (N,) positions in `values`, from the column's row of a block's `attributes`."""
        if self.edges is None:
            return attribute.astype(np.intp)
        bins = sum((attribute >= edge for edge in self.edges), np.zeros(len(attribute), np.int8))
        return np.where(np.isnan(attribute), self.n_bins, bins).astype(np.intp)

    def number(self, codes: Array, labels: list[str]) -> Array:
        """(N,) positions in `values`, from positions in `labels`, which are NaN for a unit with no value."""
        places = {value: place for place, value in enumerate(self.values)}
        lookup = [places.get(label, places.get(OTHERS, 0)) for label in labels] + [places.get(None, 0)]
        return np.array(lookup)[np.nan_to_num(codes, nan=len(labels)).astype(np.intp)]


class Parts(NamedTuple):
    """One column's segments in every task of a batch, numbered one task after another."""

    segments: list[Segment]
    tasks: Groups  # of the segments

    @classmethod
    def of(cls, by_task: Sequence[Segmentation]) -> Parts:
        """Returns the parts from each task's values of the column."""
        segments = [Segment(one.column, value) for one in by_task for value in one.values]
        return cls(
            segments, Groups(np.repeat(np.arange(len(by_task)), [len(one.values) for one in by_task]), len(by_task))
        )

    def number(self, groups: Groups, values: Array) -> Array:
        """Returns each unit's segment, from the position of its value among its own task's."""
        return groups.each(self.tasks.edges[:-1]) + values


# The values are "1", for the smallest units, to "5". Their counts are not known beforehand.
BY_FIFTHS = Segmentation(BY_SIZE, tuple(str(n + 1) for n in range(FIFTHS)), ())


class Sizes(NamedTuple):
    """The sizes of the units of G tasks."""

    volume: Array  # (G,) of all of them
    limits: Array  # (4, G) the largest size in each fifth but the last
    least_large: Array  # (G,) the least size among the LARGE_UNITS largest

    def fifths(self, groups: Groups, sizes: Array) -> Array:
        """Returns each unit's fifth, from 0. Units of one size stay together, so a fifth may be uneven, or empty."""
        return (groups.each(self.limits) < sizes).sum(axis=0)


def sizes_pass(problems: Sequence[Problem]) -> Pass:
    """Returns the pass whose result is the tasks' `Sizes`."""
    rates = SIZE_UNITS / np.array([problem.n_units for problem in problems])
    return Pass(partial(_summarise, rates, problems[0]), partial(_solve, len(problems)))


def _largest(groups: Groups, sizes: Array) -> Array:
    """Returns the LARGE_UNITS largest sizes (L, G) of each group, rising. A smaller group's first ones are zero."""
    out = np.zeros((LARGE_UNITS, groups.n))
    for group, span in enumerate(groups.spans):
        own = np.sort(sizes[span])[-LARGE_UNITS:]
        out[LARGE_UNITS - len(own) :, group] = own
    return out


def _summarise(rates: Array, problem: Problem, block: Block) -> tuple[Array, Sample, list[Array]]:
    groups = Groups.of(block, len(rates))
    sizes = block.sizes(problem.is_total)
    kept = in_sample(block, rates, problem.seed)
    return groups.sum(sizes), Sample.of(block.ids[kept], groups.index[kept], sizes[kept]), [_largest(groups, sizes)]


def _solve(n_tasks: int, statistics: tuple[Array, Sample, list[Array]]) -> Sizes:
    volume, sample, largest = statistics
    _, index, sizes = sample.arrays(by_group=True)
    groups = Groups(index, n_tasks)
    places = groups.edges[:-1] + np.ceil(np.arange(1, FIFTHS)[:, None] * groups.sizes / FIFTHS).astype(int) - 1
    return Sizes(volume, sizes[np.lexsort((sizes, index))][places], np.sort(np.vstack(largest), axis=0)[-LARGE_UNITS])
