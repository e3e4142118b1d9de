"""This machine's file system, with paths as Spark would record them."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator

import pyarrow as pa

from aurora_spark.engines.interface import Files
from aurora_spark.errors import NeedsSparkError
from aurora_spark.input.files import whole_files
from aurora_spark.input.files.file_system import (
    CODECS,
    HADOOP_CODECS,
    Entry,
    has_scheme,
    local_entries,
    local_head,
    on_disk,
)
from aurora_spark.runtime.libraries import require_libraries


def open_file(path: str) -> pa.NativeFile:
    """A stream of the file's bytes, decompressed if its name says that it is compressed."""
    suffix = os.path.splitext(path)[1]
    if suffix in HADOOP_CODECS:
        raise NeedsSparkError(f"{on_disk(path)} has Hadoop's {suffix} compression")
    return pa.input_stream(on_disk(path), compression=CODECS.get(suffix))


def glob_alternatives(pattern: str) -> Iterator[str]:
    """Hadoop's glob as Python's, which lack `{a,b}`."""
    if (choice := re.search(r"(?<!\\)\{([^{}]*)\}", pattern)) is None:
        yield re.sub(r"\\(.)|\[\^", lambda found: glob.escape(found[1]) if found[1] else "[!", pattern)
        return
    for one in choice[1].split(","):
        yield from glob_alternatives(pattern[: choice.start()] + one + pattern[choice.end() :])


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
        return sorted({self.qualify(path) for one in glob_alternatives(on_disk(pattern)) for path in glob.glob(one)})

    def entries(self, path: str) -> Iterator[Entry]:
        return local_entries(path)

    def head(self, path: str, size: int) -> bytes:
        with open_file(path) as stream:
            return stream.read(size)

    def stored_head(self, path: str, size: int) -> bytes:
        return local_head(path, size)

    def delta_files(self, table: str) -> set[str]:
        # `deltalake` is slow to import, and a fit that reads and writes no table does without it.
        require_libraries("deltalake")
        from aurora_spark.engines.local.delta import whole_files

        return whole_files(table)


def text_size(entry: Entry) -> float:
    """Returns a file's size once decompressed. It is exact, unless it is plainly too large to be held whole."""
    files = LocalFiles()
    estimate = whole_files.estimated_size(files, entry)
    if entry.size <= whole_files.SAMPLED_BYTES or estimate > whole_files.LARGEST_BYTES:
        return estimate
    if (codec := whole_files.codec_of(files.stored_head(entry.path, whole_files.SAMPLED_BYTES))) is None:
        return entry.size
    with pa.input_stream(on_disk(entry.path), compression=codec) as stream:
        return whole_files.count_bytes(stream)
