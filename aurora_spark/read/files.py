"""What reading and publishing ask of a file system. Each engine brings its own."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple


def has_scheme(path: str) -> bool:
    """Whether the path starts as `s3a://` or `file:/` does."""
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", path) is not None


class Entry(NamedTuple):
    """A file or a folder, by its qualified path."""

    path: str
    is_folder: bool
    size: int

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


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

    def has_entry(self, folder: str, pattern: str) -> bool:
        """Whether the folder exists and holds a name that matches. Stops at the first."""
        return self.exists(folder) and any(re.fullmatch(pattern, entry.name) for entry in self.entries(folder))

    def data_files(self, path: str) -> Iterator[str]:
        """Files at or under a path, lazily, less the empty ones and those that Spark or Excel keeps hidden."""
        for entry in self.entries(path):
            if entry.name.startswith((".", "~$")) or (entry.name.startswith("_") and "=" not in entry.name):
                continue
            if entry.is_folder:
                yield from self.data_files(entry.path)
            elif entry.size:
                yield entry.path
