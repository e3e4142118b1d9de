"""All that differs between the supported versions of Spark: their Delta, their Java, and a few calls."""

from __future__ import annotations

import inspect
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa
import pyspark
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_type
from pyspark.sql.pandas.utils import require_minimum_pandas_version, require_minimum_pyarrow_version

from aurora_spark.errors import VersionError
from aurora_spark.runtime.libraries import Version, as_text, parse
from aurora_spark.wording import first_line

log = logging.getLogger("aurora_spark")
F = TypeVar("F", bound=Callable[..., Any])

# What Delta 4.4 needs beside its main jar. Its other dependencies are second copies of libraries that Spark ships.
_BESIDE_DELTA_4_4 = (
    "io.delta:delta-kernel-api:{delta}",
    "io.delta:delta-kernel-defaults:{delta}",
    "io.delta:delta-kernel-unitycatalog:{delta}",
    "io.unitycatalog:unitycatalog-client:0.6.0",
    "io.unitycatalog:unitycatalog-hadoop:0.6.0",
)


class Pair(NamedTuple):
    """The Delta for a minor version of Spark, from the patch release in `spark` on."""

    spark: Version
    delta: str
    artifact: str
    others: tuple[str, ...] = ()

    def coordinates(self, scala: str) -> list[str]:
        """Returns the Maven coordinates of Delta's jars, the main one first."""
        patterns = (f"io.delta:{self.artifact}_{scala}:{{delta}}", "io.delta:delta-storage:{delta}", *self.others)
        return [pattern.format(delta=self.delta) for pattern in patterns]


PAIRS = (
    Pair((3, 5, 0), "3.2.0", "delta-spark"),
    Pair((3, 5, 3), "3.3.3", "delta-spark"),
    Pair((4, 0, 0), "4.0.1", "delta-spark"),
    Pair((4, 1, 0), "4.4.1", "delta-spark_4.1", _BESIDE_DELTA_4_4),
    Pair((4, 2, 0), "4.4.1", "delta-spark_4.2", _BESIDE_DELTA_4_4),
)
MINORS = sorted({pair.spark[:2] for pair in PAIRS})
SUPPORTED = f"aurora-spark supports Spark {as_text(MINORS[0])} to {as_text(MINORS[-1])}"
# The oldest Delta for a minor version of Spark, from a patch release on that changed the internals which Delta uses.
_OLDEST_DELTA = {(4, 1, 2): (4, 3)}
# The main jar as Maven has it. A vendor's build has a suffix, and may be patched for another Spark.
_DELTA_JAR = re.compile(r"(?:^|[/_])delta-(?:spark|core)(?:_(\d\.\d+))?_(2\.1\d)-(\d+\.\d+\.\d+)\.jar")
PYSPARK = parse(pyspark.__version__)
# In Spark's error for a type of Parquet's that it lacks. Spark 3.5 has no error class for it.
ODD_PARQUET_TYPE = "PARQUET_TYPE_" if PYSPARK >= (4,) else "Parquet type"


def pair_for(spark: str) -> Pair:
    """Raises a VersionError if no Delta is known to work with this Spark."""
    version = parse(spark)
    if fitting := [pair for pair in PAIRS if pair.spark[:2] == version[:2] and pair.spark[2:] <= (*version[2:], 0)]:
        return fitting[-1]
    raise VersionError(
        f"{SUPPORTED}, and has no Delta for Spark {spark}. Use one of those, or put the Delta that is built for "
        "yours on its class path."
    )


def _is_built_for(spark: Version, named_spark: str | None, delta: Version) -> bool:
    if any(spark[:2] == since[:2] and spark >= since and delta < least for since, least in _OLDEST_DELTA.items()):
        return False
    if named_spark is not None:
        return parse(named_spark) == spark[:2]
    if delta < (4, 1):
        return spark[:2] == {3: (3, 5), 4: (4, 0)}.get(delta[0]) and not (delta >= (3, 3) and spark < (3, 5, 3))
    # From here on, the jar that names no Spark is for the newest that its release knows.
    return spark >= (4, 1) if delta >= (4, 4) else spark[:2] == (4, 1)


def require_matching_delta(jar: str, spark: str, scala: str) -> None:
    """Raises a VersionError if a jar's name shows that it is a Delta for another Spark or Scala."""
    if (found := _DELTA_JAR.search(jar)) is None:
        return
    named_spark, jar_scala, delta = found.groups()
    if jar_scala == scala and _is_built_for(parse(spark), named_spark, parse(delta)):
        return
    remedy = f"{SUPPORTED}."
    if parse(spark)[:2] in MINORS:
        remedy = f"Use {pair_for(spark).coordinates(scala)[0]}, or leave Delta out and the job fetches it."
    raise VersionError(f"{found[0].lstrip('/_')} is not built for Spark {spark} on Scala {scala}. {remedy}")


@cache
def require_supported(spark: str) -> None:
    """Raises a VersionError for a Spark that is too old, or whose own demands on Python's libraries are not met."""
    if parse(spark)[:2] < MINORS[0]:
        raise VersionError(f"{SUPPORTED}, and this is Spark {spark}. Upgrade Spark, or use the local engine.")
    if parse(spark)[:2] > MINORS[-1]:
        log.warning("%s. Spark %s is untested.", SUPPORTED, spark)
    try:
        require_minimum_pandas_version()
        require_minimum_pyarrow_version()
    except ImportError as error:
        # Python 3.12 dropped distutils, which Spark 3.5 imports and setuptools provides.
        remedy = "Install setuptools." if error.name == "distutils" else "Upgrade it."
        raise VersionError(f"pyspark {pyspark.__version__} lacks a library: {first_line(error)} {remedy}") from None


def java_range(spark: Version = PYSPARK) -> tuple[int, int | None]:
    """Returns the oldest and the newest Java for a version of Spark.

    The Arrow in Spark 3.5 fails on Java 21. The Hadoop in 4.0 and 4.1 calls a method that Java 23 refuses.
    """
    return (8, 17) if spark < (4,) else (17, 22) if spark < (4, 2) else (17, None)


def arrow_type(kind: T.DataType) -> pa.DataType:
    """Returns the Arrow type of one of Spark's, with instants in UTC."""
    takes_zone = "timezone" in inspect.signature(to_arrow_type).parameters
    return to_arrow_type(kind, timezone="UTC") if takes_zone else to_arrow_type(kind)


def collect_arrow(frame: DataFrame) -> pa.Table:
    """All of the rows, on the driver."""
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow()
    untyped: Any = frame
    columns = pa.schema((field.name, arrow_type(field.dataType)) for field in frame.schema.fields)
    batches = untyped._to_table()[0].to_batches() if is_connect(frame.sparkSession) else untyped._collect_as_arrow()
    return pa.Table.from_batches(batches).cast(columns) if batches else columns.empty_table()


def is_connect(spark: SparkSession) -> bool:
    """Whether the session is a client of Spark Connect, with no JVM of its own."""
    return ".connect." in type(spark).__module__


def may_name_folders_after_partitions(spark: SparkSession) -> bool:
    """Delta 4.0, and Delta 3 but for its last releases, do so even if a table asks for random prefixes."""
    return parse(spark.version) < (4, 1)


def add_python_file(spark: SparkSession, path: str) -> None:
    """Put a zip on the path of the executors' Python workers."""
    if PYSPARK >= (4,) or is_connect(spark):
        spark.addArtifacts(path, pyfile=True)
    else:
        spark.sparkContext.addPyFile(path)


def inheriting(spark: SparkSession, work: F) -> F:
    """`work` for another thread, where its jobs keep the caller's group and tags."""
    wrap: Any = pyspark.inheritable_thread_target
    # Only the form that takes a session passes tags on, and a classic session of Spark 3.5 lacks it.
    wrapped = wrap(spark) if PYSPARK >= (4,) or is_connect(spark) else wrap
    return work if wrapped is spark else wrapped(work)


def activate(spark: SparkSession) -> None:
    """In a thread with no active session, Spark 3.5's writers miss its settings, Delta's catalog among them."""
    if PYSPARK < (4,) and not is_connect(spark):
        session: Any = spark
        session._jvm.SparkSession.setActiveSession(session._jsparkSession)


def _is_not_from_py4j(record: logging.LogRecord) -> bool:
    return "py4j" not in record.pathname


def silence_handled_errors() -> None:
    """Quietens py4j, which logs a traceback for Ctrl-C, and pyspark 4, which logs each SQL error as a page of JSON."""
    logging.getLogger().addFilter(_is_not_from_py4j)
    if PYSPARK >= (4,):
        from pyspark.logger import PySparkLogger

        for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
            PySparkLogger.getLogger(name).disabled = True


@contextmanager
def quiet_resolver(jvm: Any) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Spark's Maven resolver, and the last arguments of its methods. Ivy's pages of progress go nowhere."""
    nowhere = jvm.java.io.PrintStream(jvm.java.io.ByteArrayOutputStream())
    if PYSPARK >= (4,):
        yield jvm.org.apache.spark.util.MavenUtils, (nowhere,)
        return
    utilities = getattr(getattr(jvm.org.apache.spark.deploy, "SparkSubmitUtils$"), "MODULE$")
    usual, set_stream = utilities.printStream(), getattr(utilities, "printStream_$eq")
    set_stream(nowhere)
    try:
        yield jvm.org.apache.spark.deploy.SparkSubmitUtils, ()
    finally:
        set_stream(usual)
