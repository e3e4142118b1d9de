"""Finds Delta's jars and puts them on a running JVM's class path.

Under spark-submit the JVM starts before any Python does, so `spark.jars.packages` comes too late. This is
the only module that leans on Spark's internals.
"""

from __future__ import annotations

import logging
import os
import tempfile
from pathlib import Path
from typing import Any

from py4j.protocol import Py4JError, Py4JJavaError
from pyspark import SparkConf
from pyspark.errors import PySparkException

from aurora_spark.errors import SetupError

log = logging.getLogger("aurora_spark")

DELTA_VERSION = "4.4.1"
EXTENSION = "io.delta.sql.DeltaSparkSessionExtension"
# Resolved without their dependencies, which are mostly second copies of libraries that Spark ships.
COORDINATES = [
    f"io.delta:delta-spark_4.2_2.13:{DELTA_VERSION}",
    f"io.delta:delta-storage:{DELTA_VERSION}",
    f"io.delta:delta-kernel-api:{DELTA_VERSION}",
    f"io.delta:delta-kernel-defaults:{DELTA_VERSION}",
    f"io.delta:delta-kernel-unitycatalog:{DELTA_VERSION}",
    "io.unitycatalog:unitycatalog-client:0.6.0",
    "io.unitycatalog:unitycatalog-hadoop:0.6.0",
]
FILE_NAMES = ["{}_{}-{}.jar".format(*coordinate.split(":")) for coordinate in COORDINATES]
# Spark's default settings also try a second repository, and print a page of errors where it is unreachable.
IVY_SETTINGS = """<ivysettings><settings defaultResolver="central"/>
<resolvers><ibiblio name="central" m2compatible="true"/></resolvers></ivysettings>"""
REMEDY = (
    "Run `aurora-spark jars DIR` on a machine with network access, copy DIR here, and pass --delta-jars DIR "
    "or set AURORA_DELTA_JARS=DIR. For a mirror, set spark.jars.ivySettings or spark.jars.repositories."
)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "aurora-spark" / "jars"


def has_delta(jvm: Any) -> bool:
    loader = jvm.java.lang.Thread.currentThread().getContextClassLoader()
    return loader.getResource(EXTENSION.replace(".", "/") + ".class") is not None


def locate(jvm: Any, conf: SparkConf, folder: str | None = None) -> list[Path]:
    """The jars in the user's folder, or else in the cache, which is filled on first use."""
    if folder := folder or os.environ.get("AURORA_DELTA_JARS"):
        found = sorted(Path(folder).resolve().glob("*.jar"))
        for needed in ("delta-spark", "delta-storage"):
            if not any(needed in jar.name for jar in found):
                raise SetupError(f"The folder {folder!r} has no {needed} jar. {REMEDY}")
        return found
    cached = [cache_folder() / name for name in FILE_NAMES]
    if not all(jar.is_file() for jar in cached):
        log.info("Downloading Delta's jars, once, to %s", cache_folder())
        try:
            _download(jvm, conf, cache_folder())
        except (Py4JError, PySparkException, OSError) as error:
            message = f"Could not download the jars of Delta {DELTA_VERSION} ({_cause(error)}). {REMEDY}"
            raise SetupError(message) from error
    return cached


def _download(jvm: Any, conf: SparkConf, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    # Each download has its own folder, and files arrive by rename, so concurrent first runs are safe.
    with tempfile.TemporaryDirectory(dir=folder) as name:
        work = Path(name)
        (work / "ivy.xml").write_text(IVY_SETTINGS)
        settings = conf.get("spark.jars.ivySettings") or str(work / "ivy.xml")
        _resolve(jvm, settings, conf.get("spark.jars.repositories"), work)
        for jar in FILE_NAMES:
            os.replace(work / "jars" / jar, folder / jar)


def _resolve(jvm: Any, settings_file: str, repositories: str | None, work: Path) -> None:
    """Spark's own resolver, which leaves the jars in `work`/jars."""
    maven, option = jvm.org.apache.spark.util.MavenUtils, jvm.scala.Option.apply
    # Ivy prints pages of progress. Spark sends them to the stream that it is given.
    quiet = jvm.java.io.PrintStream(jvm.java.io.ByteArrayOutputStream())
    settings = maven.loadIvySettings(settings_file, option(repositories), option(str(work)), quiet)
    transitive, exclusions, is_test = False, jvm.PythonUtils.toSeq([]), False
    maven.resolveMavenCoordinates(",".join(COORDINATES), settings, option(None), transitive, exclusions, is_test, quiet)


def _cause(error: Exception) -> str:
    """Ivy lists every jar that it could not get. The first is enough."""
    text = error.java_exception.toString() if isinstance(error, Py4JJavaError) else str(error)
    return text.partition("\n")[0].partition(", unresolved")[0].removeprefix("java.lang.RuntimeException: [")[:200]


def attach(jvm: Any, conf: SparkConf, jars: list[Path]) -> None:
    """Add jars to the driver's class loader, and list them for the executors. Call before the context starts."""
    loader = jvm.java.lang.Thread.currentThread().getContextClassLoader()
    for jar in jars:
        loader.addURL(jvm.java.io.File(str(jar)).toURI().toURL())
    conf.set("spark.jars", ",".join(filter(None, [conf.get("spark.jars"), *(jar.as_uri() for jar in jars)])))
