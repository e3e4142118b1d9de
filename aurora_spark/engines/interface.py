"""All that a run asks of an engine, in the order in which it asks: files, tables, rows, pieces, and Delta commits.

Every layer is written against this file, so it imports the rest of the package for types alone.
"""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import pyarrow as pa

if TYPE_CHECKING:
    from aurora_spark.core.passes import Pass
    from aurora_spark.core.records import Finding
    from aurora_spark.fit.error_sums import ErrorSums
    from aurora_spark.fit.plan import Plan
    from aurora_spark.fit.predictor import Predictor
    from aurora_spark.fit.source import KeyedAttributes, Source
    from aurora_spark.input.column_types import ColumnTypes
    from aurora_spark.input.delimited.text_files import TextFiles
    from aurora_spark.input.fields import Field
    from aurora_spark.input.files.file_system import Entry
    from aurora_spark.input.files.listing import Listing
    from aurora_spark.input.files.location import Location
    from aurora_spark.input.formulas import SqlAggregate
    from aurora_spark.input.times import TimeColumn
    from aurora_spark.packing.conversion import Conversion
    from aurora_spark.packing.layout import Layout
    from aurora_spark.packing.profile import Profile
    from aurora_spark.report.query import Query
    from aurora_spark.settings import Settings
    from aurora_spark.simulate.ads import AdTraffic
    from aurora_spark.simulate.tables import Simulation
    from aurora_spark.tables.destination import Commit, Destination, FitKey, RowFilter
    from aurora_spark.tables.run import Run
    from aurora_spark.tables.schema import Columns, Keys
    from aurora_spark.warehouse.cells.table import CellTable

# The alias of a row's time on a zone's clocks.
CLOCK = "clock"
# How rows that agree in all their other columns become one: "sum", "min" or "max", for each of these columns.
Merges = Mapping[str, str]


class Engine(Protocol):
    """An engine is where a run reads, fits and writes. Its own frames are Spark DataFrames, or Arrow tables."""

    name: str

    def files(self) -> Files:
        """Returns the file systems that it can reach."""

    def open(self, location: Location, settings: Settings) -> InputTable:
        """Opens files or a catalog table. The settings tell which columns may be used."""

    def open_frame(self, frame: Any, settings: Settings) -> InputTable:
        """Opens a caller's frame."""

    def effects_like(self, run: Run, given: Any, key_sources: Mapping[str, str]) -> Any:
        """Returns a run's `effects` as the kind of frame that the caller gave, with these keys in its types."""

    def own_effects(self, result: Run) -> Any:
        """Returns a caller's `effects` in the engine's own kind of frame."""

    def destination(self, folder: str | os.PathLike[str] | None, in_schema: str | None) -> Destination:
        """Returns the tables in a folder, or else in a catalog schema."""

    def cell_table(self, path: str) -> CellTable:
        """Returns the table of cells at a path, which need not exist yet."""

    def query(self, effects: Any, query: Query) -> pa.Table:
        """Returns the result of a report's query on `effects`, in its own frame or as `Destination.stream` gives it."""

    def rows_with(self, frame: Any, values: Mapping[str, object]) -> Any:
        """Returns the rows of a caller's frame that have these values in some key columns, as that kind of frame."""

    def stored_effects(self, run: Run) -> Any:
        """Returns a published run's `effects` as `load_run` gives it, with every column of today's format."""

    def simulate(self, traffic: AdTraffic) -> tuple[Any, Any]:
        """Returns simulated rows, and their true effects."""

    def save_traffic(self, traffic: Simulation, paths: Sequence[str], file_format: str) -> None:
        """Writes the simulation's first tables, one to each path."""


class Files(ABC):
    """A file system, whose paths are qualified as Hadoop writes them, as in `file:/data`, with nothing escaped."""

    @abstractmethod
    def qualify(self, path: str) -> str:
        """Returns an absolute path with its scheme."""

    @abstractmethod
    def exists(self, path: str) -> bool:
        """Says whether there is a file or a folder at a path."""

    @abstractmethod
    def is_folder(self, path: str) -> bool:
        """Says whether there is a folder at a path."""

    @abstractmethod
    def glob(self, pattern: str) -> list[str]:
        """Returns the paths that match, where `{a,b}` gives alternatives."""

    @abstractmethod
    def entries(self, path: str) -> Iterator[Entry]:
        """Yields what a folder holds, or a file itself."""

    @abstractmethod
    def head(self, path: str, size: int) -> bytes:
        """Returns the first bytes of a file, decompressed if its name says that it is compressed."""

    @abstractmethod
    def stored_head(self, path: str, size: int) -> bytes:
        """Returns the first bytes of a file as they are stored."""

    @abstractmethod
    def delta_files(self, table: str) -> set[str]:
        """Returns the names of a Delta table's current files, or none if any may hold rows that are marked deleted."""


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
    numbers: Collection[str] = ()  # the aliases that must hold numbers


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
    """Files, a catalog table or a frame, whose columns are known. `text` describes delimited files.

    The `fields` lie inside its stored columns, and can be selected as those can.
    """

    stored_names: Sequence[str]
    column_types: ColumnTypes
    fields: Mapping[str, Field] = {}
    text: TextFiles | None = None
    record: Mapping[str, Any] = {}
    notes: tuple[Finding, ...] = ()
    listing: Listing | None = None

    @property
    def names(self) -> list[str]:
        """The names of the stored columns, and of the fields."""
        return [*self.stored_names, *self.fields]

    @abstractmethod
    def stored_type(self, name: str) -> pa.DataType:
        """Returns a stored column's type."""

    @abstractmethod
    def stores_numbers(self, name: str) -> bool:
        """Says whether a stored column's type is one of numbers."""

    def type_of(self, name: str) -> pa.DataType:
        """Returns the type of a stored column or of a field."""
        return self.fields[name].type if name in self.fields else self.stored_type(name)

    def holds_text(self, name: str) -> bool:
        """Says whether a column's type is text, as all of a delimited file's are."""
        return self.type_of(name) in (pa.string(), pa.large_string())

    def snapshot(self, time: TimeColumn) -> Snapshot | None:
        """Returns the files that hold the rows, which have these times, or None if the table cannot show them."""
        return None

    @abstractmethod
    def select(self, selection: Selection) -> Relation:
        """Returns the selected rows. Raises a SettingsError for SQL that is not valid here."""


class Schema(NamedTuple):
    """The columns that array code makes of some rows: those that are `kept`, with their types, and then the `added`."""

    kept: Sequence[str]
    added: pa.Schema


# Some sums, after the position of their schema among those of their `Summing`.
Summed = tuple[int, pa.Table]


class Summing(Protocol):
    """Array code that sums users' events. It runs wherever the rows are.

    It gives the same however they are split, if those that are `held` stay together. Its sums are fewest if each call
    gets users who lie in few of the `n_buckets`, and in few folds of those.
    """

    @property
    def n_buckets(self) -> int:
        """The number of buckets."""

    @property
    def user_columns(self) -> Sequence[str]:
        """The columns of the users that it reads."""

    @property
    def schemas(self) -> Sequence[Schema]:
        """The columns of each kind of sum. Those that are kept are the events'."""

    def held(self, events: pa.Table) -> pa.Array | None:
        """Returns which events must come in one call with all such events of their user, or None if none must."""

    def of_users(self, users: pa.Table) -> list[Summed]:
        """Returns the sums of some rows of the users."""

    def of_events(self, users: pa.Table, events: pa.Table) -> list[Summed]:
        """Returns the sums of some events. All rows of their users are among the `users`."""

    def merged(self, sums: Iterable[Summed], check: Callable[[int], None] | None = None) -> Iterator[Summed]:
        """Yields the same sums in fewer rows, and in bounded memory, so that a key may come more than once.

        With a `check`, it holds all the sums instead, and calls that with their size in bytes as they grow.
        """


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

    def mapped(self, function: Callable[[pa.Table], pa.Table], schema: Schema) -> Relation:
        """Returns the rows that a function makes of each table of these."""

    def by_user(self, merges: Merges, function: Callable[[pa.Table], pa.Table], columns: pa.Schema) -> Relation:
        """Returns the rows that a function makes of tables which each hold all the rows of some values of USER_HASH.

        The rows may first be merged.
        """

    def summed(self, users: Relation, summing: Summing) -> AbstractContextManager[list[Relation]]:
        """Returns the context that keeps each kind of sum of these events and their `users`, who match by USER_HASH."""

    def kept(self) -> AbstractContextManager[Relation]:
        """Returns the context in which the same rows are computed only once."""

    def totals(self, function: Callable[[pa.Table], pa.Table], merges: Merges) -> pa.Table:
        """Returns the rows that a function makes of each table of these, all merged. They must then be few."""

    def to_arrow(self, most: int | None = None) -> pa.Table:
        """Returns the rows, or the first `most`. They must be few."""

    def pack(
        self, layout: Layout, settings: Settings, before: Source | None, attributes: KeyedAttributes | None
    ) -> Packed:
        """Reads the rows into pieces, with those of any earlier period, and joins any attributes to their units."""


class Packed(Protocol):
    """An input's pieces, wherever they are kept. Frames are the engine's own: Spark DataFrames, or Arrow tables."""

    layout: Layout
    profile: Profile

    def scan(self, plan: Plan, passes: dict[int, Pass]) -> dict[int, Any]:
        """Returns each batch's result of its pass."""

    def effects(self, plan: Plan, predictors: dict[int, Predictor], run: dict[str, str]) -> Any:
        """Returns the `effects` table, with the values in `run` as its first columns."""

    def error_sums(self, effects: Any, truth: Any, column: str) -> list[ErrorSums]:
        """Returns the errors against a `truth`, which has the key columns, arm, metric and `column`."""

    def release(self) -> None:
        """Frees the pieces."""


class DeltaTables(ABC):
    """The Delta operations on a run's tables, from which `Destination` and `publish` are built."""

    @abstractmethod
    def properties(self, table: str) -> dict[str, str]:
        """Returns the Delta properties of a table that exists."""

    @abstractmethod
    def columns(self, table: str) -> Columns:
        """Returns the columns of a table that exists."""

    @abstractmethod
    def keys(self, run: Run) -> Keys:
        """Returns a run's key columns as this engine would write them."""

    @abstractmethod
    def create(self, table: str, columns: Columns) -> None:
        """Makes an empty table in one commit, unless it exists."""

    @abstractmethod
    def add_columns(self, table: str, columns: Columns) -> None:
        """Appends columns in one commit. They are null in the rows that the table has."""

    @abstractmethod
    def set_property(self, table: str, name: str, value: str) -> None:
        """Sets a Delta property in one commit."""

    @abstractmethod
    def write(self, table: str, run: Run, replacing: RowFilter | None) -> None:
        """Adds a run's rows, and removes those that it is `replacing`, in one commit."""

    @abstractmethod
    def delete(self, table: str, rows: RowFilter) -> None:
        """Removes rows in one commit."""

    @abstractmethod
    def delete_fits(self, table: str, fits: Collection[FitKey]) -> None:
        """Removes the rows of one or more fits, in one commit."""

    @abstractmethod
    def restore(self, table: str, fit: FitKey, version: int) -> None:
        """Replaces a fit's rows with those that it had in an earlier version of the table, in one commit."""

    @abstractmethod
    def vacuum(self, table: str, spared_hours: int, dry_run: bool) -> None:
        """Deletes the files that a table has not used for so many hours. A `dry_run` only checks that it could."""

    @abstractmethod
    def is_conflict(self, error: Exception) -> bool:
        """Says whether a commit failed because another writer got in first."""

    @abstractmethod
    def published_fit(self, run_id: str) -> str | None:
        """Returns the fit that `effects` holds under a run id."""

    @abstractmethod
    def fits(self, table: str, version: int | None = None) -> set[FitKey]:
        """Returns the fits that have rows in a version of a table, by default the latest."""

    @abstractmethod
    def history(self, table: str) -> list[Commit]:
        """Returns up to RECENT_COMMITS of a table's commits, the latest first."""

    @abstractmethod
    def select(self, table: str, columns: list[str], condition: str) -> pa.Table:
        """Returns some columns of the rows that meet a condition, which is SQL for both engines with no user's text."""

    @abstractmethod
    def holds(self, table: str, fit: FitKey) -> bool:
        """Says whether a table has any row of a fit."""

    @abstractmethod
    def file_times(self, table: str) -> dict[str, int]:
        """Returns, for each run id that has files in a table, when the newest was written, in milliseconds."""

    @abstractmethod
    def read(self, table: str, rows: RowFilter) -> Any:
        """Returns rows in the engine's own kind of frame."""


class DeltaCells(ABC):
    """The Delta operations on a table of cells, from which `CellTable` is built."""

    @abstractmethod
    def _read(self) -> Relation:
        """Returns the rows, at one version."""

    @abstractmethod
    def _create(self) -> None:
        """Makes an empty table with the COLUMNS and the PROPERTIES in one commit, unless it exists."""

    @abstractmethod
    def _write(self, rows: Relation, first_day: int | None) -> None:
        """Replaces the days from one on, or else all rows and columns, in one commit."""
