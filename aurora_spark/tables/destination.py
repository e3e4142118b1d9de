"""Where the tables live, and whether a run may write there. An engine adds the Delta operations."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from aurora_spark.engines.interface import DeltaTables, Files
from aurora_spark.errors import OutputError, SettingsError
from aurora_spark.input.files.file_system import has_entry, on_disk
from aurora_spark.input.files.table_formats import DELTA_LOG
from aurora_spark.tables import lock, schema, write_access
from aurora_spark.tables.run import Run
from aurora_spark.tables.schema import Columns, Keys
from aurora_spark.wording import setting, without_secrets

# The rows of a table that have these values in some columns of text, such as `run_id` and `fit_id`.
RowFilter = dict[str, str]
APPEND_ONLY = "delta.appendOnly"
KNOWN_VERSIONS = [str(version) for version in range(1, schema.FORMAT_VERSION + 1)]
# The tables that describe a run. Their rows count only while `effects` holds the same fit.
SMALL_TABLES = ("models", "diagnostics")
# A search of a table's history reads a file for each commit, so it stops at this many, which is weeks of nightly runs.
RECENT_COMMITS = 100
# No run has this id, so a `check` with it is of the tables alone.
NO_RUN = ""
_ANOTHER = f"Choose another {setting('output')}."
_IN_THE_WAY = f"Choose another {setting('output')}, or move what is in the way."


class FitKey(NamedTuple):
    """The two ids that mark one fit's rows in each table."""

    run_id: str
    fit_id: str


class Commit(NamedTuple):
    """An entry in a table's history. Its time is in milliseconds."""

    version: int
    time: int
    is_delete: bool


def any_of(fits: Collection[FitKey], literal: Callable[[str], str]) -> str:
    """Returns the SQL condition for these fits' rows, in which `literal` quotes text as the engine needs.

    Flat lists take any number of fits, where a chain of ORs would exhaust a parser's stack. The first list picks the
    partitions. The second is exact, since no fit id holds a slash.
    """
    runs = ", ".join(map(literal, sorted({fit.run_id for fit in fits})))
    pairs = ", ".join(literal(f"{fit.fit_id}/{fit.run_id}") for fit in sorted(fits))
    return f"run_id IN ({runs}) AND concat(fit_id, '/', run_id) IN ({pairs})"


def one_place(folder: str | os.PathLike[str] | None, in_schema: str | None) -> None:
    """Raises a SettingsError unless either a folder or a schema is given, and not both."""
    if (folder is None) == (in_schema is None) or folder == "":
        raise SettingsError(f"Give exactly one of {setting('output')} and {setting('output_schema')}.")


class Destination(DeltaTables):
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
        self._properties: dict[str, dict[str, str]] = {}  # of the tables that are known to be ours

    def stream(self, table: str, rows: RowFilter) -> Any:
        """Returns rows for `Engine.query`, which reads them a chunk at a time."""
        return self.read(table, rows)

    def read_small(self, table: str, rows: RowFilter) -> pa.Table:
        """Returns rows of any table but `effects`, in this process."""
        return self.read(table, rows)

    def for_each(self, tables: Iterable[str], work: Callable[[str], None]) -> None:
        """Do some work on each table, in any order."""
        for table in tables:
            work(table)

    def address(self, table: str) -> str:
        """A table's place, for people."""
        return without_secrets(f"{self.folder}/{table}".removeprefix("file:"))

    def exists(self, table: str) -> bool:
        """Whether there is a Delta table. Refuses a folder that holds anything else."""
        files, path = self.files, f"{self.folder}/{table}"
        assert files is not None and self.folder is not None, "an engine with no files must override this"
        for place in (self.folder, path):
            if not files.exists(place):
                return False
            if not files.is_folder(place):
                raise OutputError(f"{place} is a file. {_IN_THE_WAY}")
            if place == self.folder and files.exists(f"{place}/_delta_log"):
                raise OutputError(
                    f"{place} is itself a Delta table. {setting('output')} names the folder above the tables."
                )
        # A job that was killed while creating the table leaves just a log folder with no commit. Files
        # are looked for first, since a concurrent job commits before it writes any.
        has_files = has_entry(files, path, r"(?!_delta_log$|\.).*")
        if has_entry(files, f"{path}/_delta_log", r"\d+\.(json|checkpoint\..*)"):
            return True
        if has_files:
            raise OutputError(f"{self.address(table)} holds files that are not ours. {_IN_THE_WAY}")
        return False

    def has(self, table: str) -> bool:
        """Whether the table exists. Refuses one that this release must not touch."""
        if table not in self._properties:
            if not self.exists(table):
                return False
            found = self.properties(table)
            if found.get(schema.ROLE_PROPERTY) != table:
                raise OutputError(f"{self.address(table)} is not an aurora-spark table. {_IN_THE_WAY}")
            if (version := found.get(schema.VERSION_PROPERTY, "none")) not in KNOWN_VERSIONS:
                raise OutputError(
                    f"{self.address(table)} has format version {version}, and this release knows versions up to "
                    f"{schema.FORMAT_VERSION}. Upgrade aurora-spark, or choose another output."
                )
            self._properties[table] = found
        return True

    def has_scorecard(self) -> bool:
        """Says whether `scorecard` exists. Beside tables of an earlier format, something else may bear that name."""
        try:
            return self.has("scorecard")
        except OutputError:
            if self.is_outdated("effects"):
                return False
            raise

    def present_tables(self) -> list[str]:
        """Returns the tables that exist."""
        return [table for table in schema.TABLES if (self.has_scorecard() if table == "scorecard" else self.has(table))]

    def stored_keys(self) -> Keys:
        """Returns the key columns of the tables, of which `effects` and `models` must exist."""
        by, every = (schema.keys_of(table, self.columns(table)) for table in ("models", "effects"))
        return Keys(by, {name: kind for name, kind in every.items() if name not in by})

    def is_outdated(self, table: str) -> bool:
        """Whether the table exists, in an earlier format."""
        return self.has(table) and int(self._properties[table][schema.VERSION_PROPERTY]) < schema.FORMAT_VERSION

    def is_append_only(self, table: str) -> bool:
        """Says whether the table exists, and its owner has forbidden the removal of rows."""
        return self.has(table) and self._properties[table].get(APPEND_ONLY, "").lower() == "true"

    def lacking(self, table: str, keys: Keys) -> Columns:
        """The columns of today's format that a table does not have."""
        found = self.columns(table)
        return {name: kind for name, kind in keys.columns(table).items() if name not in found}

    def check(self, keys: Keys, run_id: str, tables: Collection[str] = schema.TABLES) -> list[str]:
        """Refuses tables that this run cannot or must not be written to, and returns those that are absent."""
        if any("${" in name for name in keys.by | keys.unit):
            raise SettingsError("A key column's name must not hold '${', which Spark SQL would substitute.")
        absent = []
        for table in tables:
            if self.has(table):
                self._require_same_keys(table, keys)
            else:
                absent.append(table)
            self.require_writable(table)
        kept = [table for table in tables if table not in absent and self.is_append_only(table)]
        if kept and self.has("effects") and self.published_fit(run_id) is not None:
            raise OutputError(
                f"{self.address(kept[0])} is append-only, so the run {run_id!r} cannot be replaced. "
                f"Choose another {setting('run_id')}, or unset the table's property {APPEND_ONLY}."
            )
        return absent

    def local_targets(self, table: str) -> list[Path]:
        """Returns where a commit to a table puts a data file and a log entry, if that is on this machine."""
        folder = Path(on_disk(f"{self.folder}/{table}"))
        return [folder / "data", folder / DELTA_LOG / "entry"] if self.is_local else []

    def require_writable(self, table: str) -> None:
        """Raises an OutputError if files cannot be added to a table, or it cannot be created."""
        for target in self.local_targets(table):
            if fault := write_access.fault(target):
                raise OutputError(f"{self.address(table)} cannot be created or written ({fault}). {_ANOTHER}")

    def require_removable(self, table: str, run_ids: Collection[str]) -> None:
        """Raises an AuroraError if this engine cannot remove these runs' rows from a table."""
        if self.is_append_only(table):
            raise OutputError(
                f"{self.address(table)} is append-only, so nothing was removed. Unset its property {APPEND_ONLY}."
            )
        self.require_writable(table)

    def _require_same_keys(self, table: str, keys: Keys) -> None:
        found, wanted = (schema.keys_of(table, columns) for columns in (self.columns(table), keys.columns(table)))
        if list(found) != list(wanted) or not all(schema.holds(found[name], wanted[name]) for name in found):
            old, new = (", ".join(map(" ".join, columns.items())) or "none" for columns in (found, wanted))
            raise OutputError(
                f"{self.address(table)} has the keys ({old}), and this run has ({new}). "
                f"Match {setting('by')} and {setting('unit')} and their types, or choose another output."
            )

    def cheapest_copy(self, run: Run) -> Run:
        """A run that has just been published, in the form that costs least to query."""
        return run

    def _folder_to_lock(self) -> str | None:
        return on_disk(self.folder) if self.folder and self.is_local and os.name == "posix" else None

    def exclusively(self) -> AbstractContextManager[None]:
        """Returns a context in which no other job on this machine writes to the same local folder."""
        return lock.locked(folder) if (folder := self._folder_to_lock()) else nullcontext()

    def is_locked(self) -> bool:
        """Says whether a lock keeps this machine's jobs out. Within `exclusively`, that lock is the caller's own."""
        return (folder := self._folder_to_lock()) is not None and lock.is_held(folder)
