"""A column with the type in which it is wanted, and the one conversion of a delimited file's text to that type."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.errors import DataError
from aurora_spark.input import dates, numbers, times, types

# The forms of ISO 8601 that each type of times takes, and what messages call its values.
TIME_FORMS = {
    "date": (dates.ISO_DATE, "dates"),
    "timestamp_ntz": (f"{dates.ISO_DATE}|{dates.ISO_CLOCK}", "times with no zone"),
    "timestamp": (dates.ISO_INSTANT, "times with a zone"),
}
WHOLE_NUMBER = r"^-?\d+(\.0*)?$"


class TypedColumn(NamedTuple):
    """`kind` is a type's name in Spark SQL. A column with none is read as it is stored.

    `decimal` is the reading of `numbers.parse`, and `day_first` the order of dates, if that is known.
    """

    name: str
    kind: str | None = None
    decimal: str = numbers.PLAIN
    day_first: bool | None = None

    @property
    def label(self) -> str:
        """The column's name among a reader's, which may give it both as text and with a type."""
        return self.name if self.kind is None else f"{self.name}\0{self.kind}\0{self.decimal}"

    def arrow_type(self, stored: pa.DataType) -> pa.DataType:
        """Returns the type in which a column of the `stored` type is read."""
        return stored if self.kind is None else types.named_type(self.kind)

    def _require(self, fits: pa.Array, text: pa.Array, values: str) -> None:
        if (row := pc.index(fits, False).as_py()) >= 0:
            remedy = f"and the SQL needs {values} there. Correct it, or read the column with CAST(… AS STRING)"
            raise numbers.Unreadable(row, text[row].as_py(), remedy)

    def _whole_numbers(self, text: pa.Array) -> pa.Array:
        """Returns ids or counts without a trip through floats, which would round the long ones."""
        text = numbers.without_blanks(text)
        self._require(pc.match_substring_regex(text, WHOLE_NUMBER), text, "whole numbers")
        try:
            return pc.replace_substring_regex(text, r"\.0*$", "").cast(pa.int64())
        except pa.ArrowInvalid:
            raise DataError(
                f"The column {self.name!r} has numbers too long for SQL. Put them in quotes there."
            ) from None

    def _times(self, given: pa.Array, kind: str) -> pa.Array:
        iso, (form, values) = dates.as_iso(self.name, dates.without_blanks(given), self.day_first), TIME_FORMS[kind]
        if (row := pc.index(pc.match_substring_regex(iso, dates.ISO_DATE), False).as_py()) >= 0:
            raise times.unreadable(self.name, given[row].as_py())
        self._require(pc.match_substring_regex(iso, f"^({form})$"), given, values)
        try:
            return iso.cast(types.named_type(kind))
        except pa.ArrowInvalid as error:
            raise DataError(f"The column {self.name!r} holds a time that does not exist. {error}") from None

    def parse(self, text: pa.Array, own_mark: str | None = None) -> pa.Array:
        """Returns trimmed text in the column's type. `own_mark` is the file's decimal mark, if files differ in theirs.

        Raises a `numbers.Unreadable` or a DataError for a value that the type cannot hold. None ever becomes a null.
        """
        if self.kind in ("double", "boolean"):
            floats = numbers.parse(text, own_mark or self.decimal)
            if self.kind == "double":
                return pa.array(floats, from_pandas=True)
            self._require(pa.array(np.isin(floats, (0, 1)) | np.isnan(floats)), text, "true or false")
            return pa.array(floats == 1, mask=np.isnan(floats))
        if self.kind is None:
            return text
        with suppress(pa.ArrowInvalid):
            return text.cast(types.named_type(self.kind))
        return self._whole_numbers(text) if self.kind == "bigint" else self._times(text, self.kind)
