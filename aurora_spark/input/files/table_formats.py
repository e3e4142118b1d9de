"""Knows the folders of table formats, which keep replaced and unfinished files beside the current ones."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from aurora_spark.engines.interface import Files
from aurora_spark.errors import DataError
from aurora_spark.input.files.file_system import has_entry, on_disk

DELTA_LOG = "_delta_log"
# The folders in which a transactional Hive table keeps each write and each compaction.
_HIVE_WRITE = re.compile(r"(base|(delete_)?delta)_\d{7,}(_v?\d+)*")


class TableFormat(NamedTuple):
    """A table in this format has the subfolder `marker`, and that holds a name which matches `proof`."""

    name: str
    marker: str
    proof: str


DELTA = TableFormat("Delta", DELTA_LOG, r"\d+\..*")
HIVE = TableFormat("transactional Hive", "", "")
_MARKED = (
    DELTA,
    TableFormat("Iceberg", "metadata", r"v?\d.*\.metadata\.json(\.gz)?|version-hint\.text"),
    TableFormat("Hudi", ".hoodie", r".*"),
    TableFormat("Paimon", "snapshot", r"snapshot-\d+"),
    TableFormat("Lance", "_versions", r".*\.manifest"),
)


class Table(NamedTuple):
    """A table's folder, and its format."""

    path: str
    format: TableFormat


class Folders:
    """Looks into folders through the names that a walk has `listed`, and through the file system for the rest."""

    def __init__(self, files: Files, listed: dict[str, set[str]]) -> None:
        self.files, self.listed = files, listed

    def _ask(self, folder: str, question: Callable[[], bool]) -> bool:
        try:
            return question()
        except Exception:
            # A user may be allowed to read a folder, and not those above it. Each file system refuses in its own way.
            if folder in self.listed:
                raise
            return False

    def has(self, folder: str, name: str, proof: str = ".*") -> bool:
        """Says whether the folder has a subfolder of this name, with a name in it that matches `proof`."""
        if folder in self.listed and name not in self.listed[folder]:
            return False
        return self._ask(folder, lambda: has_entry(self.files, f"{folder}/{name}", proof))

    def table_format(self, folder: str) -> TableFormat | None:
        """Returns the format of the table that is this very folder, if it is one."""
        if any(map(_HIVE_WRITE.fullmatch, [folder.rpartition("/")[2], *self.listed.get(folder, ())])):
            return HIVE
        return next((one for one in _MARKED if self.has(folder, one.marker, one.proof)), None)

    def tables_around(self, paths: Iterable[str]) -> Iterator[Table]:
        """Yields each table that one of these files lies in, at any depth."""
        folders = (folder for path in paths for spelling in _spellings(path) for folder in ancestors(spelling))
        for folder in dict.fromkeys(folders):
            if found := self.table_format(folder):
                yield Table(folder, found)


def _spellings(path: str) -> list[str]:
    """Returns the path, and on this machine also the one that its links lead to."""
    return [path, "file:" + os.path.realpath(on_disk(path))] if path.startswith("file:") else [path]


def ancestors(path: str) -> Iterator[str]:
    """Yields the folders above a qualified path, the nearest first, without the root of its file system."""
    while not re.fullmatch(r"([^/]*:)?(//[^/]*|/)?", path := path.rpartition("/")[0]):
        yield path


def refusal(table: Table) -> DataError:
    """Returns the error for files that must be read through their table, with the way to do that."""
    if table.format == DELTA:
        remedy = "Give --input the table's own folder, or one partition's, and no other --format."
    else:
        remedy = (
            f"Read it through a Spark catalog that knows {table.format.name}, with --input-table, or load it yourself "
            "and pass the frame to estimate_effects."
        )
    return DataError(
        f"The input's files belong to the {table.format.name} table {on_disk(table.path)}. Read as plain files, they "
        f"could include rows that it has replaced or deleted. {remedy}"
    )
