"""This machine's file system, with paths as Spark would record them."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress

import pyarrow as pa

from aurora_spark.errors import NeedsSparkError
from aurora_spark.read.files import Entry, Files, has_scheme

CODECS = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd"}
# Hadoop frames these in ways of its own.
HADOOP_CODECS = (".deflate", ".lz4", ".snappy")
# Tables of numbers seldom shrink less than this. If they shrink more, the limit is met while they are read.
COMPRESSION = 3


def on_disk(path: str) -> str:
    """A qualified path as Python opens it."""
    return path.removeprefix("file:")


def text_size(path: str) -> int:
    """The bytes in a text file, or an estimate of them if it is compressed."""
    return os.path.getsize(on_disk(path)) * (COMPRESSION if os.path.splitext(path)[1] in CODECS else 1)


def open_file(path: str) -> pa.NativeFile:
    """A stream of the file's bytes, decompressed if its name says that it is compressed."""
    suffix = os.path.splitext(path)[1]
    if suffix in HADOOP_CODECS:
        raise NeedsSparkError(f"{on_disk(path)} has Hadoop's {suffix} compression")
    return pa.input_stream(on_disk(path), compression=CODECS.get(suffix))


def _alternatives(pattern: str) -> Iterator[str]:
    """Hadoop's glob as Python's, which lack `{a,b}`."""
    if (choice := re.search(r"(?<!\\)\{([^{}]*)\}", pattern)) is None:
        yield re.sub(r"\\(.)|\[\^", lambda found: glob.escape(found[1]) if found[1] else "[!", pattern)
        return
    for one in choice[1].split(","):
        yield from _alternatives(pattern[: choice.start()] + one + pattern[choice.end() :])


class LocalFiles(Files):
    """Any other file system raises a NeedsSparkError."""

    def qualify(self, path: str) -> str:
        if has_scheme(path):
            if not re.match(r"file:(///|/(?!/))", path):
                raise NeedsSparkError(f"{path} is on remote storage")
            path = "/" + on_disk(path).lstrip("/")
        return "file:" + os.path.abspath(os.path.expanduser(path)).replace(os.sep, "/")

    def exists(self, path: str) -> bool:
        return os.path.exists(on_disk(path))

    def is_folder(self, path: str) -> bool:
        return os.path.isdir(on_disk(path))

    def glob(self, pattern: str) -> list[str]:
        return sorted({self.qualify(path) for one in _alternatives(on_disk(pattern)) for path in glob.glob(one)})

    def entries(self, path: str) -> Iterator[Entry]:
        children = [f"{path}/{name}" for name in sorted(os.listdir(on_disk(path)))] if self.is_folder(path) else [path]
        for child in children:
            # Another job's draft of a commit may be gone by now.
            with suppress(FileNotFoundError):
                yield Entry(child, self.is_folder(child), os.path.getsize(on_disk(child)))

    def head(self, path: str, size: int) -> bytes:
        with open_file(path) as stream:
            return stream.read(size)
