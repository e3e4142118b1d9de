"""What each of the local engine's readers of files with types gives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from datetime import datetime
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from aurora_spark.input import schemas
from aurora_spark.input.times import EPOCH, MICROSECOND, TimeColumn


class Opened(NamedTuple):
    """An input whose rows are still to be read."""

    columns: pa.Schema
    n_rows: float
    # Gives chunks with at least the named columns.
    read: Callable[[list[str]], Iterator[pa.Table]]
    # If the files have statistics: the same, less any parts in which a column of times has only values before a bound.
    read_since: Callable[[str, datetime, list[str]], Iterator[pa.Table]] | None = None

    def skipping(self, name: str, least: datetime) -> Opened:
        """Returns the input whose `read` skips what `read_since` does."""
        return self if self.read_since is None else self._replace(read=partial(self.read_since, name, least))

    def since(self, column: TimeColumn, start: int) -> Opened:
        """Returns the input without the parts that are known to be wholly from before a time."""
        kind = self.columns.field(column.name).type
        least = column.least_value(start, getattr(kind, "tz", None) is not None)
        is_time = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
        return self.skipping(column.name, EPOCH + least * MICROSECOND) if is_time and least > 0 else self

    def with_leaves(self) -> Opened:
        """With a column for each value inside a struct."""
        if not (leaves := schemas.leaves(self.columns)):
            return self

        def with_leaves(read: Callable[[list[str]], Iterator[pa.Table]], wanted: list[str]) -> Iterator[pa.Table]:
            stored = dict.fromkeys(leaves[name][0][0] if name in leaves else name for name in wanted)
            return map(schemas.with_leaves, read(list(stored)))

        def read_since(name: str, least: datetime, wanted: list[str]) -> Iterator[pa.Table]:
            return with_leaves((self if name in leaves else self.skipping(name, least)).read, wanted)

        added = [pa.field(name, kind) for name, (_, kind) in leaves.items()]
        return Opened(pa.schema([*self.columns, *added]), self.n_rows, partial(with_leaves, self.read), read_since)
