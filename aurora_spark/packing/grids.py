"""A measure's sums for each cell and unit, and their folding into the buckets that a fit sees."""

from __future__ import annotations

from typing import Any

import numpy as np

from aurora_spark.core.block import Array

# (cells, N): an array, or a SciPy sparse array where units have many cells and few rows.
Grid = Any
# With more cells than this for each unit, as with a thousand hash buckets, most are empty and only the rest are kept.
DENSE_CELLS = 512


def _smallest(values: Array) -> Array:
    """As float32 where that is exact, as it is for counts: the cache shrinks by a third."""
    with np.errstate(over="ignore"):
        small = values.astype(np.float32)
    return small if (small == values).all() else values


class Places:
    """The cell and the unit of each row, in a grid of the given shape."""

    def __init__(self, cell: Array, unit: Array, shape: tuple[int, int]) -> None:
        self.cell, self.unit, self.shape = cell, unit, shape
        self.index = cell * shape[1] + unit

    def total(self, values: Array) -> Grid:
        """The rows' values, summed in their places."""
        if self.shape[0] <= DENSE_CELLS:
            return _smallest(np.bincount(self.index, values, self.shape[0] * self.shape[1]).reshape(self.shape))
        from scipy.sparse import csc_array

        grid = csc_array((values, (self.cell.astype(np.int32), self.unit.astype(np.int32))), self.shape, dtype=float)
        grid.data = _smallest(grid.data)
        return grid


def n_bytes(grid: Grid) -> int:
    """What a grid takes in memory."""
    return grid.nbytes if isinstance(grid, np.ndarray) else grid.data.nbytes + grid.indices.nbytes + grid.indptr.nbytes


def fold(grid: Grid, targets: Array, n_targets: int, units: slice) -> Array:
    """(n_targets, n) some units' cells, each added to its target. Those with a negative target are left out."""
    part = grid[:, units]
    if isinstance(part, np.ndarray) and targets.tolist() == list(range(n_targets)):
        return part.astype(float, order="C")
    out = np.zeros((n_targets + 1, part.shape[1]))
    if isinstance(part, np.ndarray):
        for cell in np.flatnonzero(targets >= 0).tolist():
            out[targets[cell]] += part[cell]
    else:
        entries = part.tocoo()
        np.add.at(out, (targets[entries.row], entries.col), entries.data.astype(float))
    return out[:-1]
