"""What an engine gives of an opened table, and the few relational operations that the warehouse stage needs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

from aurora_spark.core.records import Finding
from aurora_spark.fit.source import Packed, Source
from aurora_spark.input import numbers
from aurora_spark.input.delimited.text_files import TextFiles
from aurora_spark.input.files.listing import Listing
from aurora_spark.input.formulas import SqlAggregate
from aurora_spark.input.times import TimeColumn
from aurora_spark.packing.conversion import Conversion
from aurora_spark.packing.layout import Layout
from aurora_spark.settings import Settings

# The alias of a row's time on a zone's clocks.
CLOCK = "clock"


class Selection(NamedTuple):
    """The rows that pass `where`, with an alias for each of these columns and for each aggregate's term.

    The aliases in `keys` keep their types exactly. Rows that are `summed` as they are read need not fit in memory.
    """

    columns: Mapping[str, str]
    aggregates: Mapping[str, SqlAggregate]
    keys: Collection[str]
    where: str | None
    summed: bool
    ids: Collection[str] = ()  # the aliases that will be hashed
    since: tuple[TimeColumn, int] | None = None  # a reader may skip the rows from before this time


class Relation(Protocol):
    """Rows that are still to be computed, whose columns have aliases.

    The SQL in these calls is ours, never a user's, and means the same to Spark and to DuckDB.
    """

    @property
    def types(self) -> Mapping[str, str]:
        """Each column's type in Spark SQL. Those of delimited text include NOTE."""

    @property
    def rows(self) -> Any:
        """The rows in the engine's own form, as a `Source` holds them."""

    def select(self, *kept: str, **computed: str) -> Relation:
        """Returns these columns, and those of the SQL."""

    def where(self, condition: str) -> Relation:
        """Returns the rows for which the SQL holds."""

    def join(self, other: Relation | pa.Table, on: Sequence[str], how: str = "inner") -> Relation:
        """Returns the inner or the left join. This side may be the larger by far, and an Arrow table is small."""

    def union(self, other: Relation | pa.Table) -> Relation:
        """Returns the rows of both, by the columns' names. A column that one lacks is null in its rows."""

    def group(self, keys: Sequence[str], **aggregates: str) -> Relation:
        """Returns a row for each value of the keys."""

    def hashed(self, aliases: Mapping[str, str], respelt: bool = False) -> Relation:
        """Returns the rows with each of these aliases set to the hash of the ids in another, or null for no id.

        If `respelt`, ids that differ only in spelling get one hash.
        """

    def converted(self, conversion: Conversion) -> Relation:
        """Returns the rows with floats and times."""

    def with_clock(self, zone: str) -> Relation:
        """Returns converted rows with the column CLOCK, which has what a zone's clocks show at their TIME."""

    def kept(self) -> AbstractContextManager[Relation]:
        """Returns the context in which the same rows are computed only once."""

    def to_arrow(self, most: int | None = None) -> pa.Table:
        """Returns the rows, or the first `most`. They must be few."""

    def pack(self, layout: Layout, settings: Settings, before: Source | None) -> Packed:
        """Reads the rows into pieces, with those of any earlier period."""


class Snapshot(NamedTuple):
    """A table's files at one moment. A file's name here changes whenever its rows do.

    `table` tells one table from another at the same place, and changes if the same files would be read otherwise.
    """

    table: str
    files: Mapping[str, int | None]  # for each, a time that none of its rows precedes, where the table knows one
    version: int | None = None
    # For plain files: opens just some of them.
    only: Callable[[Collection[str]], InputTable] | None = None
    # For a Delta table: gives the operation and the mode of each of its last so many commits, by version.
    history: Callable[[int], Mapping[int, tuple[str | None, str | None]]] | None = None


class InputTable(ABC):
    """Files, a catalog table or a frame, whose columns are known. `text` describes delimited files."""

    names: Sequence[str]
    text: TextFiles | None = None
    record: Mapping[str, Any] = {}
    notes: tuple[Finding, ...] = ()
    listing: Listing | None = None

    @abstractmethod
    def is_numeric(self, name: str) -> bool:
        """Says whether a column's type is one of numbers."""

    @abstractmethod
    def holds_text(self, name: str) -> bool:
        """Says whether a column's type is text, as all of a delimited file's are."""

    def snapshot(self, time: TimeColumn) -> Snapshot | None:
        """Returns the files that hold the rows, which have these times, or None if the table cannot show them."""
        return None

    @abstractmethod
    def select(self, selection: Selection) -> Relation:
        """Returns the selected rows. Raises a SettingsError for SQL that is not valid here."""

    def holds_labels(self, name: str) -> bool:
        """Says whether a column holds categories. In delimited text, the first rows tell."""
        return not (self.is_numeric(name) or (self.text is not None and self.text.holds_numbers(name)))

    def decimal(self, names: Sequence[str], settings: Settings) -> str:
        """Returns the reading of numbers that these columns hold as text."""
        return settings.decimal or (numbers.PLAIN if self.text is None else self.text.number_reading(names))
