"""What an engine needs of a simulation to write its tables."""

from __future__ import annotations

from typing import Protocol

import pyarrow as pa


class Simulation(Protocol):
    """Tables that are drawn in chunks, each from a random stream of its own, so that partitioning changes nothing."""

    @property
    def n_chunks(self) -> int:
        """How many chunks there are."""

    @property
    def n_cells(self) -> int:
        """About the most rows that a table can have."""

    def schema(self, table: int) -> pa.Schema:
        """Returns the columns of the table at this position."""

    def part(self, table: int, chunk: int) -> pa.Table:
        """Returns one chunk of a table's rows."""
