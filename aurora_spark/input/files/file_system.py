"""Paths and folders, on this machine or on any file system that an engine's `Files` can reach."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from aurora_spark.engines.interface import Files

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


def has_entry(files: Files, folder: str, pattern: str) -> bool:
    """Says whether a folder exists and holds a name that matches."""
    return files.exists(folder) and any(re.fullmatch(pattern, entry.name) for entry in files.entries(folder))


def walk(files: Files, path: str, listed: dict[str, set[str]] | None = None) -> Iterator[Entry]:
    """Yields the files at or under a path, less the empty ones and those that Spark or Excel keeps hidden.

    `listed` gains every name in each folder on the way, hidden or not.
    """
    for entry in files.entries(path):
        if listed is not None and entry.path != path:
            listed.setdefault(path, set()).add(entry.name)
        if is_hidden(entry.path):
            continue
        if entry.is_folder:
            yield from walk(files, entry.path, listed)
        elif entry.size:
            yield entry
