"""Sends this package to the executors, which need only its dependencies installed."""

from __future__ import annotations

import atexit
import hashlib
import io
import logging
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Iterator
from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from aurora_spark.engines.spark.versions import add_python_file

log = logging.getLogger("aurora_spark")
_served: weakref.WeakSet[SparkSession] = weakref.WeakSet()


def _modules(folder: Traversable, prefix: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from _modules(entry, f"{prefix}/{entry.name}")
        elif entry.name.endswith(".py"):
            yield f"{prefix}/{entry.name}", entry.read_bytes()


@cache
def _archive() -> Path:
    """A zip of the sources, named by its content, since Spark refuses two files under one name."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, source in _modules(resources.files("aurora_spark"), "aurora_spark"):
            archive.writestr(zipfile.ZipInfo(name), source)
    folder = tempfile.mkdtemp(prefix="aurora-spark-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = Path(folder, f"aurora_spark-{hashlib.sha256(buffer.getvalue()).hexdigest()[:12]}.zip")
    path.write_bytes(buffer.getvalue())
    return path


def ship_package(spark: SparkSession) -> None:
    if spark in _served:
        return
    try:
        add_python_file(spark, str(_archive()))
    except PySparkException as error:
        log.warning("Could not send aurora_spark to the executors, so it must be installed there: %s", error)
    _served.add(spark)
