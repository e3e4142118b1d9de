"""Looks at files through Hadoop, so that any file system Spark can read will do."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from typing import Any

from pyspark.sql import SparkSession

from aurora_spark.errors import SettingsError
from aurora_spark.read.files import Entry, Files, has_scheme


def escape_glob(path: str) -> str:
    """The path as a glob that matches it alone."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


class HadoopFiles(Files):
    """Needs a classic session: Spark Connect offers no access to the file system."""

    def __init__(self, spark: SparkSession) -> None:
        self._jvm: Any = spark._jvm
        self._conf = spark._jsparkSession.sessionState().newHadoopConf()

    def require_spellable(self, name: str) -> None:
        """Raises a SettingsError if Java's locale cannot spell a path on this machine, or a part of one."""
        encoding = self._jvm.java.lang.System.getProperty("sun.jnu.encoding")
        if not name.isascii() and "UTF" not in encoding.upper():
            raise SettingsError(f"Java cannot open {name!r} in this locale ({encoding}). Set LC_ALL=C.UTF-8.")

    def _open(self, path: str) -> tuple[Any, Any]:
        if not has_scheme(path):
            self.require_spellable(path)
        location = self._jvm.org.apache.hadoop.fs.Path(path)
        return location.getFileSystem(self._conf), location

    def qualify(self, path: str) -> str:
        system, _ = self._open(path if has_scheme(path) else ".")
        if not has_scheme(path) and system.getScheme() == "file":
            # Hadoop would take the start of a relative name with a colon for a scheme.
            path = os.path.abspath(os.path.expanduser(path))
        system, location = self._open(path)
        return system.makeQualified(location).toString()

    def exists(self, path: str) -> bool:
        system, location = self._open(path)
        return system.exists(location)

    def is_folder(self, path: str) -> bool:
        system, location = self._open(path)
        return system.isDirectory(location)

    def glob(self, pattern: str) -> list[str]:
        system, location = self._open(pattern)
        return [status.getPath().toString() for status in system.globStatus(location) or ()]

    def entries(self, path: str) -> Iterator[Entry]:
        system, location = self._open(path)
        statuses = system.listStatusIterator(location)
        while statuses.hasNext():
            status = statuses.next()
            yield Entry(status.getPath().toString(), status.isDirectory(), status.getLen())

    def head(self, path: str, size: int) -> bytes:
        system, location = self._open(path)
        codec = self._jvm.org.apache.hadoop.io.compress.CompressionCodecFactory(self._conf).getCodec(location)
        stream = system.open(location)
        try:
            return self._read(stream if codec is None else codec.createInputStream(stream), size)
        finally:
            stream.close()

    def tail(self, path: str, size: int) -> bytes:
        """The last bytes of a file."""
        system, location = self._open(path)
        stream = system.open(location)
        try:
            stream.seek(max(system.getFileStatus(location).getLen() - size, 0))
            return self._read(stream, size)
        finally:
            stream.close()

    def _read(self, stream: Any, size: int) -> bytes:
        commons = self._jvm.org.apache.commons.io
        return bytes(commons.IOUtils.toByteArray(commons.input.BoundedInputStream(stream, size)))
