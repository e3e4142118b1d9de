"""Shows whether rows that are read again are the ones that were fitted.

Spark reads the input again when it loses an executor, or may not cache. By then the input may have changed. A checksum
is a sum over a hash partition's rows, so it depends neither on their order nor on how they were split or summed.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.errors import ReadError
from aurora_spark.packing.chunks import SortedRun
from aurora_spark.packing.keys import label_hashes, mixed
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.rows import WEIGHT, column
from aurora_spark.packing.streams import BEFORE

CHANGED = (
    "The input had to be read again, and is no longer what was fitted. No effects were published. Run the fit again, "
    "on input that stays the same while it runs."
)
# An input that is itself a sum of floats differs in its last digits from one read to the next.
TOLERANCE = 1e-11
# Odd, so that multiplying by it loses nothing. It keeps two columns from standing in for each other.
_BASE = np.uint64(0x9E3779B97F4A7C15)


class Checksum(NamedTuple):
    """A checksum of some rows, whatever their order. It merges, as statistics do."""

    cells: Array  # (1,) the sum of a hash of each row's unit, labels and empty values, modulo 2⁶⁴
    values: Array  # of each column of numbers, its sum with weights drawn from that hash
    sizes: Array  # and the sum of its absolute values

    def matches(self, other: Checksum) -> bool:
        """Says whether two checksums are of the same rows."""
        with np.errstate(invalid="ignore"):
            moved = np.abs(self.values - other.values) > TOLERANCE * self.sizes
        return bool(self.cells == other.cells) and not moved.any()


# By hash partition. One that has no rows has None.
Checksums = Mapping[int, Checksum | None]


def of_run(run: SortedRun, order: str, layout: Layout) -> dict[int, Checksum]:
    """Returns the checksum of each hash partition that has rows. The column `order` stands for the unit.

    A column that the run lacks counts as zero, so that the rows of a table of attributes add to those of the input.
    """
    rows, weights = run.rows, column(run.rows, WEIGHT).to_numpy()
    attributes = {f"a{i}": one.categorical for i, one in enumerate(layout.attributes)}
    aliases = [f"m{i}" for i in range(len(layout.measures))]
    aliases += [alias for alias, is_label in attributes.items() if not is_label]
    numbers = {i: column(rows, alias).to_numpy(False) for i, alias in enumerate(aliases) if alias in rows.column_names}
    numbers |= {i: one * weights for i, one in numbers.items() if aliases[i] in attributes}

    hashes = column(rows, order).to_numpy().astype(np.uint64)
    for alias in rows.column_names:
        if alias in ("bucket", "arm", BEFORE) or attributes.get(alias):
            hashes *= _BASE
            hashes += label_hashes(column(rows, alias))
    for i, one in numbers.items():
        if (empty := np.isnan(one)).any():
            hashes[empty] += mixed(np.array([i + 1]))
            numbers[i] = np.where(empty, 0, one)
    hashes = mixed(hashes)

    cells = np.add.reduceat(hashes * weights.view(np.uint64), run.starts)
    shares = hashes.view(np.int64) * 2.0**-63
    values, sizes = np.zeros((2, len(aliases), len(run.starts)))
    with np.errstate(over="ignore", invalid="ignore"):
        for i, one in numbers.items():
            values[i], sizes[i] = (np.add.reduceat(terms, run.starts) for terms in (shares * one, np.abs(one)))
    return {
        hash_partition: Checksum(cells[[i]], values[:, i], sizes[:, i])
        for i, hash_partition in enumerate(run.hash_partitions.tolist())
    }


def require_unchanged(found: Checksums, fitted: Checksums) -> None:
    """Raises a ReadError unless every hash partition that is `found` has the rows that it had."""
    for hash_partition, checksum in found.items():
        known = fitted[hash_partition]
        if not (known is checksum if known is None or checksum is None else known.matches(checksum)):
            raise ReadError(CHANGED)
