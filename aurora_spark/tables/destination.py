"""Where the three tables live, and whether a run may write there. An engine adds the Delta operations."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from aurora_spark.errors import DataError, OutputError, SettingsError
from aurora_spark.read.files import Files
from aurora_spark.tables import schema
from aurora_spark.tables.run import Run
from aurora_spark.tables.schema import Columns, Keys
from aurora_spark.wording import listing, setting

# The rows of a table that have these values of `run_id`, or of `run_id` and `fit_id`.
Selection = dict[str, str]
# An error lists this many of the runs that do exist.
LISTED_RUNS = 10
KNOWN_VERSIONS = [str(version) for version in range(1, schema.FORMAT_VERSION + 1)]
_ANOTHER = f"Choose another {setting('output')}."


def one_place(folder: str | os.PathLike[str] | None, in_schema: str | None) -> None:
    """Raises a SettingsError unless just one of the two is given."""
    if (folder is None) == (in_schema is None) or folder == "":
        raise SettingsError(f"Give exactly one of {setting('output')} and {setting('output_schema')}.")


class Destination(ABC):
    """A folder, or a catalog schema where `folder` is None. Without `files`, Delta's own checks are the only ones."""

    def __init__(self, folder: str | os.PathLike[str] | None, files: Files | None) -> None:
        self.folder = None if folder is None else os.fspath(folder).rstrip("/") or "/"
        self.files = files
        if self.folder is not None:
            if "${" in self.folder:
                raise SettingsError(
                    f"{setting('output')} must not hold '${{', which Spark SQL would take as a variable."
                )
            self.folder = files.qualify(self.folder) if files else self.folder
        self.is_local = bool(files and self.folder and self.folder.startswith("file:"))
        self._versions: dict[str, int] = {}  # of the tables that are known to be ours

    @abstractmethod
    def properties(self, table: str) -> dict[str, str]:
        """The Delta properties of a table that exists."""

    @abstractmethod
    def columns(self, table: str) -> Columns:
        """The columns of a table that exists."""

    @abstractmethod
    def keys(self, run: Run) -> Keys:
        """The key columns as this engine would write them."""

    @abstractmethod
    def create(self, table: str, columns: Columns) -> None:
        """One commit that makes an empty table, unless it exists."""

    @abstractmethod
    def add_columns(self, table: str, columns: Columns) -> None:
        """One commit that appends columns, which are null in the rows that the table has."""

    @abstractmethod
    def set_property(self, table: str, name: str, value: str) -> None:
        """One commit that sets a Delta property."""

    @abstractmethod
    def write(self, table: str, run: Run, replacing: Selection | None) -> None:
        """One commit that adds the run's rows, and removes those that it is `replacing`."""

    @abstractmethod
    def delete(self, table: str, rows: Selection) -> None:
        """One commit that removes rows."""

    @abstractmethod
    def is_conflict(self, error: Exception) -> bool:
        """Whether a commit failed because another writer got in first."""

    @abstractmethod
    def published_fit(self, run_id: str) -> str | None:
        """The fit that `effects` holds under a run id."""

    @abstractmethod
    def latest_runs(self, most: int) -> list[str]:
        """The run ids in `effects`, the one written last first."""

    @abstractmethod
    def read(self, table: str, rows: Selection) -> Any:
        """Rows in the engine's own kind of frame."""

    def read_small(self, table: str, rows: Selection) -> pa.Table:
        """Rows of `models` or `diagnostics`, in this process."""
        return self.read(table, rows)

    def for_each(self, tables: Iterable[str], work: Callable[[str], None]) -> None:
        """Do some work on each table, in any order."""
        for table in tables:
            work(table)

    def address(self, table: str) -> str:
        """A table's place, for people."""
        return f"{self.folder}/{table}".removeprefix("file:")

    def exists(self, table: str) -> bool:
        """Whether there is a Delta table. Refuses a folder that holds anything else."""
        files, path = self.files, f"{self.folder}/{table}"
        assert files is not None and self.folder is not None, "an engine with no files must override this"
        for place in (self.folder, path):
            if not files.exists(place):
                return False
            if not files.is_folder(place):
                raise OutputError(f"{place} is a file. {_ANOTHER}")
            if place == self.folder and files.exists(f"{place}/_delta_log"):
                raise OutputError(
                    f"{place} is itself a Delta table. {setting('output')} names the folder above the tables."
                )
        # A job that was killed while creating the table leaves just a log folder with no commit. Files
        # are looked for first, since a concurrent job commits before it writes any.
        has_files = files.has_entry(path, r"(?!_delta_log$|\.).*")
        if files.has_entry(f"{path}/_delta_log", r"\d+\.(json|checkpoint\..*)"):
            return True
        if has_files:
            raise OutputError(f"{self.address(table)} holds files that are not ours. {_ANOTHER}")
        return False

    def has(self, table: str) -> bool:
        """Whether the table exists. Refuses one that this release must not touch."""
        if table not in self._versions:
            if not self.exists(table):
                return False
            found = self.properties(table)
            if found.get(schema.ROLE_PROPERTY) != table:
                raise OutputError(f"{self.address(table)} is not an aurora-spark table. Choose another output.")
            if (version := found.get(schema.VERSION_PROPERTY, "none")) not in KNOWN_VERSIONS:
                raise OutputError(
                    f"{self.address(table)} has format version {version}, and this release knows versions up to "
                    f"{schema.FORMAT_VERSION}. Upgrade aurora-spark, or choose another output."
                )
            self._versions[table] = int(version)
        return True

    def is_outdated(self, table: str) -> bool:
        """Whether the table exists, in an earlier format."""
        return self.has(table) and self._versions[table] < schema.FORMAT_VERSION

    def lacking(self, table: str, keys: Keys) -> Columns:
        """The columns of today's format that a table does not have."""
        found = self.columns(table)
        return {name: kind for name, kind in keys.columns(table).items() if name not in found}

    def check(self, keys: Keys, run_id: str, tables: Iterable[str] = schema.TABLES) -> list[str]:
        """Refuse what is not ours or has other keys, before a run is written. Returns the tables that are absent."""
        if any("${" in name for name in keys.by | keys.unit):
            raise SettingsError("A key column's name must not hold '${', which Spark SQL would substitute.")
        absent = []
        for table in tables:
            if self.has(table):
                self._require_same_keys(table, keys)
            else:
                absent.append(table)
        if absent and self.folder and self.is_local:
            path = Path(self.folder.removeprefix("file:"))
            nearest = next(place for place in (path, *path.parents) if place.exists())
            if not nearest.is_dir() or not os.access(nearest, os.W_OK):
                raise OutputError(f"{path} cannot be created or written. {_ANOTHER}")
        return absent

    def _require_same_keys(self, table: str, keys: Keys) -> None:
        found, wanted = (list(schema.keys_of(table, one).items()) for one in (self.columns(table), keys.columns(table)))
        if found != wanted:
            old, new = (", ".join(map(" ".join, pairs)) or "none" for pairs in (found, wanted))
            raise OutputError(
                f"{self.address(table)} has the keys ({old}), and this run has ({new}). "
                f"Match {setting('by')} and {setting('unit')} and their types, or choose another output."
            )

    def read_run(self, run_id: str | None) -> Run:
        """A published run: the one given, or else the one written last. Raises a DataError if there is none."""
        for table in schema.TABLES:
            if not self.has(table):
                raise DataError(f"{self.address(table)} does not exist. Name the output of an earlier run.")
        chosen = next(iter(self.latest_runs(1)), None) if run_id is None else run_id
        if chosen is None or (fit_id := self.published_fit(chosen)) is None:
            what, runs = "no run" if run_id is None else f"no run {run_id!r}", self.latest_runs(LISTED_RUNS)
            raise DataError(f"{self.address('effects')} holds {what}. Runs there: {listing(runs) or 'none'}.")
        fit = {"run_id": chosen, "fit_id": fit_id}
        by = tuple(schema.keys_of("models", self.columns("models")))
        models, diagnostics = (
            schema.from_arrow(self.read_small(table, fit), schema.own_columns(table, by))
            for table in ("models", "diagnostics")
        )
        unit = tuple(name for name in schema.keys_of("effects", self.columns("effects")) if name not in by)
        units = diagnostics["value"][(diagnostics["diagnostic"] == "input") & (diagnostics["subject"] == "units")]
        return Run(self.read("effects", fit), models, diagnostics, chosen, fit_id, by, unit, int(units.sum()))

    def cheapest_copy(self, run: Run) -> Run:
        """A run that has just been published, in the form that costs least to query."""
        return run

    @contextmanager
    def exclusively(self) -> Iterator[bool]:
        """Take turns with this machine's other jobs, of either engine, that write to a local folder.

        Yields whether it does. Delta's commits need a rename that fails if the target exists. Hadoop's local file
        system lacks one, so two processes could both believe that they had won a version.
        """
        if not (self.folder and self.is_local and os.name == "posix"):
            yield False
            return
        import fcntl

        path = self.folder.removeprefix("file:")
        try:
            os.makedirs(path, exist_ok=True)
        except OSError as error:
            raise OutputError(f"{path} cannot be a folder ({error.strerror}). {_ANOTHER}") from None
        handle = os.open(path, os.O_RDONLY)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX)
            yield True
        finally:
            os.close(handle)
