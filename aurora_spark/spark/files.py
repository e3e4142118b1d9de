"""Looks at files through Hadoop, so that any file system Spark can read will do."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

from pyspark.sql import SparkSession

from aurora_spark.errors import SettingsError


def has_scheme(path: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", path) is not None


def escape_glob(path: str) -> str:
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


class Files:
    """Needs a classic session: Spark Connect offers no access to the file system."""

    def __init__(self, spark: SparkSession) -> None:
        self._jvm: Any = spark._jvm
        self._conf = spark._jsparkSession.sessionState().newHadoopConf()

    def _open(self, path: str) -> tuple[Any, Any]:
        encoding = self._jvm.java.lang.System.getProperty("sun.jnu.encoding")
        if not path.isascii() and not has_scheme(path) and "UTF" not in encoding.upper():
            raise SettingsError(f"Java cannot open {path!r} in this locale ({encoding}). Set LC_ALL=C.UTF-8.")
        location = self._jvm.org.apache.hadoop.fs.Path(path)
        return location.getFileSystem(self._conf), location

    def qualify(self, path: str) -> str:
        """An absolute path with its scheme."""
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

    def has_entry(self, folder: str, pattern: str) -> bool:
        """Whether the folder exists and holds a name that matches. Stops at the first."""
        system, location = self._open(folder)
        entries = system.listStatusIterator(location) if system.exists(location) else None
        while entries is not None and entries.hasNext():
            if re.fullmatch(pattern, entries.next().getPath().getName()):
                return True
        return False

    def glob(self, pattern: str) -> list[str]:
        system, location = self._open(pattern)
        return [status.getPath().toString() for status in system.globStatus(location) or ()]

    def data_files(self, path: str) -> Iterator[str]:
        """Files at or under a path, lazily, less the empty ones and those that Spark takes as hidden."""
        system, location = self._open(path)
        for status in system.listStatus(location):
            child = status.getPath()
            name = child.getName()
            if name.startswith(".") or (name.startswith("_") and "=" not in name):
                continue
            if status.isDirectory():
                yield from self.data_files(child.toString())
            elif status.getLen():
                yield child.toString()

    def head(self, path: str, size: int) -> bytes:
        """The first bytes of a file, decompressed if its name says that it is compressed."""
        system, location = self._open(path)
        codec = self._jvm.org.apache.hadoop.io.compress.CompressionCodecFactory(self._conf).getCodec(location)
        stream = system.open(location)
        try:
            source = stream if codec is None else codec.createInputStream(stream)
            commons = self._jvm.org.apache.commons.io
            return bytes(commons.IOUtils.toByteArray(commons.input.BoundedInputStream(source, size)))
        finally:
            stream.close()


def partition_values(uri: str) -> list[str]:
    """The values in a file's name=value folders."""
    return [unquote(unquote(part.partition("=")[2])) for part in uri.split("/")[:-1] if "=" in part]
