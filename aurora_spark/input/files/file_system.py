"""What reading and publishing ask of a file system. Each engine brings its own."""

from __future__ import annotations

import os
import re
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

# Both engines decompress a file by the ending of its name. These are Arrow's names for the codecs.
CODECS = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd"}
# Hadoop frames these in ways of its own.
HADOOP_CODECS = (".deflate", ".lz4", ".snappy")


def has_scheme(path: str) -> bool:
    """Whether the path starts as `s3a://` or `file:/` does."""
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", path) is not None


def on_disk(path: str) -> str:
    """Returns a qualified path on this machine as Python opens it."""
    return path.removeprefix("file:")


def is_hidden(path: str) -> bool:
    """Says whether a path ends in a name that Spark or Excel keeps hidden."""
    name = path.rpartition("/")[2]
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


class Entry(NamedTuple):
    """A file or a folder, by its qualified path. Any write to a file changes its `times`."""

    path: str
    is_folder: bool
    size: int
    times: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


def local_entries(path: str) -> Iterator[Entry]:
    """Yields what a folder on this machine holds, or a file itself."""
    is_folder = os.path.isdir(on_disk(path))
    for child in [f"{path}/{name}" for name in sorted(os.listdir(on_disk(path)))] if is_folder else [path]:
        # Another job's draft of a commit may be gone by now.
        with suppress(FileNotFoundError):
            found = os.stat(on_disk(child))
            # A copy can be given the old time of modification, but not the old time of its last change.
            yield Entry(child, stat.S_ISDIR(found.st_mode), found.st_size, (found.st_mtime_ns, found.st_ctime_ns))


def local_head(path: str, size: int) -> bytes:
    """Returns the first bytes of a file on this machine, as they are stored."""
    with open(on_disk(path), "rb") as file:
        return file.read(size)


class Files(ABC):
    """Paths are qualified as Hadoop writes them, such as `file:/data/traffic`, with nothing escaped."""

    @abstractmethod
    def qualify(self, path: str) -> str:
        """An absolute path with its scheme."""

    @abstractmethod
    def exists(self, path: str) -> bool: ...

    @abstractmethod
    def is_folder(self, path: str) -> bool: ...

    @abstractmethod
    def glob(self, pattern: str) -> list[str]:
        """The paths that match, where `{a,b}` gives alternatives."""

    @abstractmethod
    def entries(self, path: str) -> Iterator[Entry]:
        """What a folder holds, or a file itself."""

    @abstractmethod
    def head(self, path: str, size: int) -> bytes:
        """The first bytes of a file, decompressed if its name says that it is compressed."""

    @abstractmethod
    def stored_head(self, path: str, size: int) -> bytes:
        """Returns the first bytes of a file as they are stored."""

    @abstractmethod
    def delta_files(self, table: str) -> set[str]:
        """Returns the names of a Delta table's current files, or none if any may hold rows that are marked deleted."""

    def has_entry(self, folder: str, pattern: str) -> bool:
        """Whether the folder exists and holds a name that matches. Stops at the first."""
        return self.exists(folder) and any(re.fullmatch(pattern, entry.name) for entry in self.entries(folder))

    def walk(self, path: str, listed: dict[str, set[str]] | None = None) -> Iterator[Entry]:
        """Yields the files at or under a path, less the empty ones and those that Spark or Excel keeps hidden.

        `listed` gains every name in each folder on the way, hidden or not.
        """
        for entry in self.entries(path):
            if listed is not None and entry.path != path:
                listed.setdefault(path, set()).add(entry.name)
            if is_hidden(entry.path):
                continue
            if entry.is_folder:
                yield from self.walk(entry.path, listed)
            elif entry.size:
                yield entry
