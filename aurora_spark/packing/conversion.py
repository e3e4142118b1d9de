"""Turns columns of any type into floats and times, ahead of work that an engine does in SQL."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.errors import DataError
from aurora_spark.input import numbers
from aurora_spark.input.times import TimeColumn

# The alias of a row's time.
TIME = "micros"


class Conversion(NamedTuple):
    """`floats` gives the aliases that hold numbers, with their columns' names. Their empty values become nulls.

    The alias TIME becomes microseconds. Rows before `start` or after `end` are dropped, and those with no time are not.
    """

    floats: Mapping[str, str]
    decimal: str
    time: TimeColumn | None = None
    start: int | None = None
    end: int | None = None

    def schema(self, given: pa.Schema) -> pa.Schema:
        """Returns the schema of the converted rows."""
        kinds = dict.fromkeys(self.floats, pa.float64()) | {TIME: pa.int64()}
        return pa.schema((field.name, kinds.get(field.name, field.type)) for field in given)

    def _floats(self, alias: str, values: pa.Array) -> pa.Array:
        try:
            return pa.array(numbers.as_floats(values, self.floats[alias], self.decimal), from_pandas=True)
        except numbers.Unreadable as error:
            raise DataError(f"The column {self.floats[alias]!r} holds {error}") from None

    def apply(self, rows: pa.Table) -> pa.Table:
        """Returns the converted rows. Raises a DataError for a value that is no number, or no time."""
        if self.time is not None:
            times = self.time.micros(rows[TIME].combine_chunks())
            rows = rows.set_column(rows.column_names.index(TIME), TIME, times)
            for bound, is_within in ((self.start, pc.greater_equal), (self.end, pc.less_equal)):
                rows = rows if bound is None else rows.filter(is_within(rows[TIME], bound).fill_null(True))
        converted = {alias: self._floats(alias, rows[alias].combine_chunks()) for alias in self.floats}
        return pa.table({alias: converted.get(alias, rows[alias]) for alias in rows.column_names})
