"""A quiet Spark session with Delta, whether or not spark-submit started the JVM."""

from __future__ import annotations

import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyspark import SparkConf, SparkContext
from pyspark.sql import SparkSession

from aurora_spark.engines.spark import jars, java, versions
from aurora_spark.engines.spark.configuration import under_spark_submit
from aurora_spark.errors import SetupError, VersionError
from aurora_spark.runtime.libraries import Version, as_text, parse

DEFAULTS = {
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
    "spark.log.level": "FATAL",
}
LOCAL_DEFAULTS = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
    # Delta otherwise replays its log in 50 tasks, which takes seconds on a few cores.
    "spark.databricks.delta.snapshotPartitions": "1",
    # Tasks stream, so more partitions than cores would only cut each group into more pieces.
    "spark.sql.shuffle.partitions": str(os.cpu_count() or 1),
}
# A Unix socket's path may have 104 bytes, of which Spark's name for it takes 43.
LONGEST_SOCKET_FOLDER = 60


def _unix_sockets(jvm: Any) -> dict[str, str]:
    """Returns the settings with which Spark 4.1 and later reach their Python workers without TCP.

    Over loopback TCP, some kernels drop data while a worker is too busy to read, and the job can then hang. Spark asks
    for no secret on a Unix socket, so the sockets lie in a private folder.
    """
    folder = tempfile.mkdtemp(prefix="", dir=jvm.java.lang.System.getProperty("java.io.tmpdir"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if os.name != "posix" or len(os.fsencode(folder)) > LONGEST_SOCKET_FOLDER:
        return {}
    return {"spark.python.unix.domain.socket.enabled": "true", "spark.python.unix.domain.socket.dir": folder}


def _require_java(found: int | None, spark: Version) -> None:
    if advice := java.advice(found, *versions.java_range(spark)):
        raise SetupError(advice) if found is None else VersionError(advice)


def _require_running_java(jvm: Any) -> None:
    """Checks the Java that spark-submit started. A vendor's Spark, whose version has a suffix, may suit others."""
    spark, _ = jars.running_versions(jvm)
    if spark == as_text(parse(spark)):
        specification = jvm.java.lang.System.getProperty("java.specification.version")
        _require_java(int(specification.removeprefix("1.")), parse(spark))


def start_jvm(verbose: bool = False) -> Any:
    if SparkContext._jvm is None and not under_spark_submit():
        _require_java(java.installed(), versions.PYSPARK)
        # Spark's scripts and workers must use this interpreter even if its environment is not activated.
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        # In the C locale, as under cron, Java cannot open a file with a non-ASCII name.
        if os.environ.get("LC_ALL") in ("C", "POSIX"):
            os.environ["LC_ALL"] = "C.UTF-8"
        if "PYSPARK_SUBMIT_ARGS" not in os.environ and "SPARK_HOME" not in os.environ:
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            os.environ.setdefault("SPARK_DRIVER_MEMORY", "4g")
    SparkContext._ensure_initialized()
    jvm: Any = SparkContext._jvm
    _require_running_java(jvm)
    if not verbose:
        # Spark sets logging up on first use, which would undo the level set here. Asking for a logger is not
        # enough: where the host's name is a loopback address, spark-submit has already made this one.
        utilities = getattr(getattr(jvm.org.apache.spark.util, "Utils$"), "MODULE$")
        interactive, silent = False, True
        utilities.initializeLogIfNecessary(interactive, silent)
        utilities.setLogLevel(jvm.org.apache.logging.log4j.Level.FATAL)
    return jvm


def start_session(
    delta_jars: str | None = None,
    *,
    catalog: bool = False,
    verbose: bool = False,
    settings: Mapping[str, str] | None = None,
) -> SparkSession:
    """The active session, or a new one. The user's own Spark settings always win over the defaults here.

    With `catalog`, tables are kept in a Hive metastore unless another catalog is configured, since
    Spark's default one forgets them at exit.
    """
    if (active := SparkSession.getActiveSession()) is not None:
        return active
    jvm = start_jvm(verbose)
    versions.require_supported(jars.running_versions(jvm)[0])
    conf = SparkConf().setAll(list((settings or {}).items()))
    if not jars.has_delta(jvm):
        jars.attach(jvm, conf, jars.locate(jvm, conf, delta_jars))
    extensions = [name.strip() for name in (conf.get("spark.sql.extensions") or "").split(",")]
    conf.set("spark.sql.extensions", ",".join(filter(None, dict.fromkeys([*extensions, jars.EXTENSION]))))

    local = (conf.get("spark.master") or "local").startswith("local")
    defaults = DEFAULTS | (LOCAL_DEFAULTS | _unix_sockets(jvm) if local else {})
    if verbose:
        defaults["spark.log.level"] = "INFO"
    if catalog:
        defaults["spark.sql.catalogImplementation"] = "hive"
    for key, value in defaults.items():
        conf.setIfMissing(key, value)
    if not under_spark_submit():
        conf.set("spark.ui.showConsoleProgress", str(sys.stderr.isatty()).lower())
    elif sys.stderr.isatty():
        conf.setIfMissing("spark.ui.showConsoleProgress", "true")
    if conf.get("spark.app.name") in (None, "pyspark-shell"):
        conf.setAppName("aurora-spark")
    return SparkSession.builder.config(conf=conf).getOrCreate()


def file_name_encoding() -> str:
    """The encoding in which the JVM received its arguments."""
    return start_jvm().java.lang.System.getProperty("sun.jnu.encoding")


def driver_is_on_the_cluster() -> bool:
    """Whether this process runs in cluster deploy mode. Kubernetes starts such a driver as a client, in its own pod."""
    if SparkContext._jvm is None:
        start_jvm()
    conf = SparkConf()
    return conf.get("spark.submit.deployMode") == "cluster" or conf.get("spark.kubernetes.submitInDriver") == "true"


def delta_jar_paths(folder: str | None = None) -> list[Path]:
    return jars.locate(start_jvm(), SparkConf(), folder)
