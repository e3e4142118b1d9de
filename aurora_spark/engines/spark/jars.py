"""Finds the jars of the Delta that suits the running Spark, and puts them on its JVM's class path.

Under spark-submit the JVM starts before any Python does, so `spark.jars.packages` comes too late.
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

from aurora_spark.engines.spark import versions
from aurora_spark.errors import SetupError

log = logging.getLogger("aurora_spark")

EXTENSION = "io.delta.sql.DeltaSparkSessionExtension"
# Spark's default settings also try a second repository, and print a page of errors where it is unreachable.
IVY_SETTINGS = """<ivysettings><settings defaultResolver="central"/>
<resolvers><ibiblio name="central" m2compatible="true"/></resolvers></ivysettings>"""
REMEDY = (
    "Run `aurora-spark jars DIR` on a machine with network access, copy DIR here, and pass --delta-jars DIR "
    "or set AURORA_DELTA_JARS=DIR. For a mirror, set spark.jars.ivySettings or spark.jars.repositories."
)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "aurora-spark" / "jars"


def running_versions(jvm: Any) -> tuple[str, str]:
    """The JVM's Spark, such as 3.5.3, and its Scala, such as 2.12."""
    spark = getattr(getattr(jvm.org.apache.spark, "package$"), "MODULE$").SPARK_VERSION()
    return spark, jvm.scala.util.Properties.versionNumberString().rpartition(".")[0]


def coordinates(jvm: Any) -> list[str]:
    """Returns the Maven coordinates of the jars that suit the JVM. Raises a VersionError if there are none."""
    spark, scala = running_versions(jvm)
    return versions.pair_for(spark).coordinates(scala)


def file_name(coordinate: str) -> str:
    """As Spark's resolver names a jar."""
    return "{}_{}-{}.jar".format(*coordinate.split(":"))


def has_delta(jvm: Any) -> bool:
    """Whether Delta is on the class path. Raises a VersionError if it is built for another Spark."""
    loader = jvm.java.lang.Thread.currentThread().getContextClassLoader()
    if (found := loader.getResource(EXTENSION.replace(".", "/") + ".class")) is not None:
        versions.require_matching_delta(found.toString(), *running_versions(jvm))
    return found is not None


def _in_folder(jvm: Any, folder: str) -> list[Path]:
    found = sorted(Path(folder).resolve().glob("*.jar"))
    for needed in ("delta-spark", "delta-storage"):
        if not any(needed in jar.name for jar in found):
            raise SetupError(f"The folder {folder!r} has no {needed} jar. {REMEDY}")
    for jar in found:
        versions.require_matching_delta(jar.name, *running_versions(jvm))
    return found


def locate(jvm: Any, conf: SparkConf, folder: str | None = None) -> list[Path]:
    """The jars in the user's folder, or else in the cache, which is filled on first use."""
    if folder := folder or os.environ.get("AURORA_DELTA_JARS"):
        return _in_folder(jvm, folder)
    wanted = coordinates(jvm)
    cached = [cache_folder() / file_name(coordinate) for coordinate in wanted]
    if not all(jar.is_file() for jar in cached):
        log.info("Downloading Delta's jars, once, to %s", cache_folder())
        try:
            _download(jvm, conf, wanted, cache_folder())
        except (Py4JError, PySparkException, OSError) as error:
            message = f"Could not download the jars of Delta {wanted[0].rpartition(':')[2]} ({_cause(error)}). {REMEDY}"
            raise SetupError(message) from error
    return cached


def _download(jvm: Any, conf: SparkConf, wanted: list[str], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    # Each download has its own folder, and files arrive by rename, so concurrent first runs are safe.
    with tempfile.TemporaryDirectory(dir=folder) as name:
        work = Path(name)
        (work / "ivy.xml").write_text(IVY_SETTINGS)
        settings = conf.get("spark.jars.ivySettings") or str(work / "ivy.xml")
        _resolve(jvm, wanted, settings, conf.get("spark.jars.repositories"), work)
        for jar in map(file_name, wanted):
            os.replace(work / "jars" / jar, folder / jar)


def _resolve(jvm: Any, wanted: list[str], settings_file: str, repositories: str | None, work: Path) -> None:
    """Spark's own resolver, which leaves the jars in `work`/jars."""
    option = jvm.scala.Option.apply
    with versions.quiet_resolver(jvm) as (maven, rest):
        settings = maven.loadIvySettings(settings_file, option(repositories), option(str(work)), *rest)
        transitive, exclusions, is_test = False, jvm.PythonUtils.toSeq([]), False
        resolve, names = maven.resolveMavenCoordinates, ",".join(wanted)
        try:
            resolve(names, settings, option(None), transitive, exclusions, is_test, *rest)
        except Py4JJavaError:
            raise
        except Py4JError:
            # The first releases of 3.5 have no such method: theirs takes no second settings to fall back on.
            resolve(names, settings, transitive, exclusions, is_test, *rest)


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
