"""The parts that a group's units are rolled up by: the values of a column, or fifths by size."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.core.passes import Pass
from aurora_spark.core.problem import Problem
from aurora_spark.core.sampling import Sample, Sampler
from aurora_spark.tables.schema import BY_SIZE

# Each value costs a fit and some rows of `diagnostics`. The rarest values of a column with more are taken together.
MAX_VALUES = 200
OTHERS = "(all other values)"
FIFTHS = 5
# The limits of the fifths come from a sample of this many units, which puts each within a point of its share.
SIZE_UNITS = 10_000


class Segment(NamedTuple):
    """The units with one `value` of a `column`. The value None stands for those that have none."""

    column: str
    value: str | None


@dataclass(frozen=True)
class Segmentation:
    """A column's values in one group, and the units with each. `merged` of its rarest values are in OTHERS."""

    column: str
    values: tuple[str | None, ...]
    units: tuple[int, ...]
    merged: int = 0

    @classmethod
    def learn(cls, column: str, tally: dict[str, int], n_units: int) -> Segmentation:
        """From the units with each value, in the order that the values are to have."""
        common = set(sorted(tally, key=lambda value: -tally[value])[:MAX_VALUES])
        units: dict[str | None, int] = {value: n for value, n in tally.items() if value in common}
        if rare := [n for value, n in tally.items() if value not in common]:
            units[OTHERS] = units.get(OTHERS, 0) + sum(rare)
        if missing := n_units - sum(tally.values()):
            units[None] = missing
        return cls(column, tuple(units), tuple(units.values()), len(rare))

    @property
    def is_by_size(self) -> bool:
        """Whether these are the fifths. No column of the user's may have their name."""
        return self.column == BY_SIZE

    def number(self, codes: Array, labels: list[str]) -> Array:
        """(N,) positions in `values`, from positions in `labels`, which are NaN for a unit with no value."""
        places = {value: place for place, value in enumerate(self.values)}
        lookup = [places.get(label, places.get(OTHERS, 0)) for label in labels] + [places.get(None, 0)]
        return np.array(lookup)[np.nan_to_num(codes, nan=len(labels)).astype(np.intp)]


class Sizes(NamedTuple):
    """A task's whole volume, and the largest size in each fifth but the last."""

    volume: float
    limits: Array

    @property
    def segmentation(self) -> Segmentation:
        """The values are "1", for the smallest units, to "5". Their counts are not known yet."""
        return Segmentation(BY_SIZE, tuple(str(n + 1) for n in range(FIFTHS)), ())

    def number(self, sizes: Array) -> Array:
        """(N,) each unit's fifth, from 0. Units of one size stay together, so a fifth may be uneven, or empty."""
        return np.searchsorted(self.limits, sizes)


def sizes_pass(problem: Problem) -> Pass:
    """Its result is the task's `Sizes`."""
    return Pass(partial(_summarise, problem.sampler(SIZE_UNITS), problem.is_total), _solve)


def _summarise(sampler: Sampler, is_total: bool, block: Block) -> tuple[float, Sample]:
    sizes, kept = block.sizes(is_total), sampler.mask(block)
    return float(sizes.sum()), Sample.of(block.ids[kept], sizes[kept])


def _solve(statistics: tuple[float, Sample]) -> Sizes:
    volume, sample = statistics
    return Sizes(volume, np.quantile(sample.arrays()[1], np.arange(1, FIFTHS) / FIFTHS, method="inverted_cdf"))
