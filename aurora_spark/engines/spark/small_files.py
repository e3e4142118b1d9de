"""Small files on any file system that Spark can reach. They need a JVM, but no session."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from pyspark import SparkConf, SparkContext
from pyspark.sql import SparkSession

from aurora_spark.engines.spark import faults
from aurora_spark.engines.spark.files import read_stream
from aurora_spark.engines.spark.session import start_jvm
from aurora_spark.engines.spark.versions import is_connect
from aurora_spark.errors import SettingsError
from aurora_spark.tables.write_access import draft_name


@contextmanager
def _opened(doing: str, path: str) -> Iterator[tuple[Any, Any, Any]]:
    """Hadoop's Java package, the file system and the file's place in it."""
    if (spark := SparkSession.getActiveSession()) is not None and is_connect(spark):
        raise SettingsError(f"Spark Connect gives no access to {path!r}. Name a file on this machine.")
    jvm: Any = SparkContext._jvm or start_jvm()
    if spark is None:
        conf = jvm.org.apache.spark.deploy.SparkHadoopUtil.get().newConfiguration(SparkConf()._jconf)
    else:
        conf = spark._jsparkSession.sessionState().newHadoopConf()
    try:
        place = jvm.org.apache.hadoop.fs.Path(path)
        yield jvm.org.apache.hadoop.fs, place.getFileSystem(conf), place
    except faults.SPARK_ERRORS as error:
        if faults.would_recur(error):
            raise SettingsError(f"{doing} {path!r} is not possible. {faults.cause(error)}") from None
        raise faults.may_pass(f"{doing} {path!r}", error) from error


def read_bytes(path: str) -> bytes:
    """Raises a FileNotFoundError if there is no such file."""
    with _opened("Reading", path) as (_, system, place):
        if not system.isFile(place):
            raise FileNotFoundError("there is no such file")
        with closing(system.open(place)) as stream:
            jvm: Any = SparkContext._jvm
            return bytes(jvm.org.apache.commons.io.IOUtils.toByteArray(stream))


def read_head(path: str, size: int) -> bytes:
    """Returns the first bytes of a file, or none if the path is not that of a file."""
    with _opened("Reading", path) as (_, system, place):
        if not system.isFile(place):
            return b""
        with closing(system.open(place)) as stream:
            return read_stream(SparkContext._jvm, stream, size)


def remove(path: str) -> None:
    """Removes the file, if there is one."""
    with _opened("Writing", path) as (_, system, place):
        if system.isFile(place):
            recursive = False
            system.delete(place, recursive)


def is_writable(path: str) -> bool:
    """As far as can be told without writing. An object store refuses only the write itself."""
    with _opened("Writing", path) as (hadoop, system, place):
        if system.isDirectory(place):
            return False
        nearest = place.getParent()
        while nearest is not None and not system.exists(nearest):
            nearest = nearest.getParent()
        if nearest is None:
            return True
        if not system.isDirectory(nearest):
            return False
        system.access(nearest, hadoop.permission.FsAction.WRITE)
        return True


def write_bytes(path: str, content: bytes) -> None:
    """No reader sees half of the file, but one may find it absent: HDFS does not rename over a file."""
    with _opened("Writing", path) as (hadoop, system, place):
        draft, recursive = hadoop.Path(place.getParent(), draft_name()), False
        with closing(system.create(draft)) as stream:
            stream.write(bytearray(content))
        if system.isFile(place):
            system.delete(place, recursive)
        if not system.rename(draft, place):
            system.delete(draft, recursive)
            raise OSError(f"{path!r} could not be replaced.")
