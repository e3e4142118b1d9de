"""Looks at files through Hadoop, so that any file system Spark can read will do."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import cached_property
from typing import Any
from urllib.parse import unquote

from pyspark.sql import SparkSession

from aurora_spark.engines.interface import Files
from aurora_spark.engines.spark import faults
from aurora_spark.engines.spark.sql import identifier
from aurora_spark.errors import SettingsError
from aurora_spark.input.files.file_system import Entry, has_scheme, local_entries, local_head
from aurora_spark.tables.write_access import draft_name


def escape_glob(path: str) -> str:
    """The path as a glob that matches it alone."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def read_stream(jvm: Any, stream: Any, size: int) -> bytes:
    """Returns up to `size` bytes of a Java stream."""
    commons = jvm.org.apache.commons.io
    return bytes(commons.IOUtils.toByteArray(commons.input.BoundedInputStream(stream, size)))


class HadoopFiles(Files):
    """Needs a classic session: Spark Connect offers no access to the file system.

    Python looks at the files on this machine itself. It sees finer times than Java does, and saves calls to the JVM.
    """

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark
        self._jvm: Any = spark._jvm
        self._conf = spark._jsparkSession.sessionState().newHadoopConf()
        self._has_codec: dict[str, bool] = {}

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
        if path.startswith("file:"):
            yield from local_entries(path)
            return
        system, location = self._open(path)
        statuses = system.listStatusIterator(location)
        while statuses.hasNext():
            status = statuses.next()
            times = (status.getModificationTime(),)
            yield Entry(status.getPath().toString(), status.isDirectory(), status.getLen(), times)

    @cached_property
    def _codecs(self) -> Any:
        return self._jvm.org.apache.hadoop.io.compress.CompressionCodecFactory(self._conf)

    def _is_compressed(self, path: str) -> bool:
        """Says whether Hadoop has a codec for the path's ending. A cluster may add some, so it is asked."""
        if (ending := os.path.splitext(path)[1]) not in self._has_codec:
            self._has_codec[ending] = self._codecs.getCodec(self._open(path)[1]) is not None
        return self._has_codec[ending]

    def head(self, path: str, size: int) -> bytes:
        if path.startswith("file:") and not self._is_compressed(path):
            return self.stored_head(path, size)
        system, location = self._open(path)
        codec = self._codecs.getCodec(location)
        stream = system.open(location)
        try:
            return read_stream(self._jvm, stream if codec is None else codec.createInputStream(stream), size)
        finally:
            stream.close()

    def stored_head(self, path: str, size: int) -> bytes:
        if path.startswith("file:"):
            return local_head(path, size)
        system, location = self._open(path)
        with closing(system.open(location)) as stream:
            return read_stream(self._jvm, stream, size)

    def tail(self, path: str, size: int) -> bytes:
        """The last bytes of a file."""
        system, location = self._open(path)
        stream = system.open(location)
        try:
            stream.seek(max(system.getFileStatus(location).getLen() - size, 0))
            return read_stream(self._jvm, stream, size)
        finally:
            stream.close()

    def delta_files(self, table: str) -> set[str]:
        name = f"delta.{identifier(table)}"
        if "deletionVectors" in (self._spark.sql(f"DESCRIBE DETAIL {name}").collect()[0]["tableFeatures"] or ()):
            return set()
        return {unquote(uri.rpartition("/")[2]) for uri in self._spark.table(name).inputFiles()}

    def write_fault(self, folder: str) -> str | None:
        """Returns why no file can be made in a folder, or None if one can. It finds out by making one."""
        existed, recursive = self.exists(folder), False
        system, trial = self._open(f"{folder}/{draft_name()}")
        try:
            system.create(trial).close()
        except faults.SPARK_ERRORS as error:
            if faults.would_recur(error):
                return faults.cause(error)
            raise faults.may_pass(f"Writing to {folder}", error) from error
        # A job may be allowed to write and not to delete, and another job may be using the new folder by now.
        with suppress(*faults.SPARK_ERRORS):
            system.delete(trial, recursive)
            if not existed:
                system.delete(trial.getParent(), recursive)
        return None
