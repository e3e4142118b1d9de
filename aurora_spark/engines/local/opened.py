"""What each of the local engine's readers of files with types gives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from datetime import date, datetime
from typing import NamedTuple

import pyarrow as pa

from aurora_spark.input import schemas
from aurora_spark.input.times import EPOCH, FIRST_POSSIBLE, MICROSECOND, TimeColumn


class Skippable(NamedTuple):
    """A reader may skip the rows whose column `name` lies from `first` on and before `end`. All others may count."""

    name: str
    first: datetime
    end: datetime

    @classmethod
    def before(cls, start: int, column: TimeColumn, kind: pa.DataType) -> Skippable | None:
        """Returns the possible times before `start`, or None if the column's type does not show their order."""
        least = column.least_value(start, getattr(kind, "tz", None) is not None)
        if not (pa.types.is_timestamp(kind) or pa.types.is_date(kind)) or least <= FIRST_POSSIBLE:
            return None
        return cls(column.name, EPOCH + FIRST_POSSIBLE * MICROSECOND, EPOCH + least * MICROSECOND)

    def bounds(self, kind: pa.DataType) -> list[date]:
        """Returns `first` and `end` as values of a column's type."""
        moments = [one if getattr(kind, "tz", None) else one.replace(tzinfo=None) for one in (self.first, self.end)]
        return [one.date() if pa.types.is_date(kind) else one for one in moments]


class Opened(NamedTuple):
    """An input whose rows are still to be read. `read` gives chunks with at least the named columns."""

    columns: pa.Schema
    n_rows: float
    read: Callable[[list[str], Skippable | None], Iterator[pa.Table]]

    def with_leaves(self) -> Opened:
        """Returns the input with a column for each value inside a struct."""
        if not (leaves := schemas.leaves(self.columns)):
            return self

        def read(wanted: list[str], skippable: Skippable | None) -> Iterator[pa.Table]:
            stored = dict.fromkeys(leaves[name][0][0] if name in leaves else name for name in wanted)
            skippable = None if skippable and skippable.name in leaves else skippable
            return map(schemas.with_leaves, self.read([*stored], skippable))

        added = [pa.field(name, kind) for name, (_, kind) in leaves.items()]
        return Opened(pa.schema([*self.columns, *added]), self.n_rows, read)
