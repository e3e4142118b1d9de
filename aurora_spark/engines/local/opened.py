"""What each of the local engine's readers gives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import pyarrow as pa

from aurora_spark.read import schemas


class Opened(NamedTuple):
    """An input whose rows are still to be read."""

    columns: pa.Schema
    n_rows: float  # an estimate, for text
    # Gives chunks with at least the named columns. Those of delimited text also have NOTE.
    read: Callable[[list[str]], Iterator[pa.Table]]

    def with_leaves(self) -> Opened:
        """With a column for each value inside a struct."""
        if not (leaves := schemas.leaves(self.columns)):
            return self

        def read(wanted: list[str]) -> Iterator[pa.Table]:
            stored = dict.fromkeys(leaves[name][0][0] if name in leaves else name for name in wanted)
            return map(schemas.with_leaves, self.read(list(stored)))

        added = [pa.field(name, kind) for name, (_, kind) in leaves.items()]
        return Opened(pa.schema([*self.columns, *added]), self.n_rows, read)
