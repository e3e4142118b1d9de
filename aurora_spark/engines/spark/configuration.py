"""What this process's environment says of Spark. It imports no pyspark, so that `--engine auto` can ask."""

from __future__ import annotations

import os
import re
from importlib.util import find_spec
from pathlib import Path


def under_spark_submit() -> bool:
    """Whether spark-submit, or a platform like it, started this process."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def _defaults_file() -> Path | None:
    if folder := os.environ.get("SPARK_CONF_DIR"):
        return Path(folder, "spark-defaults.conf")
    if not (home := os.environ.get("SPARK_HOME")):
        package = find_spec("pyspark")
        home = os.path.dirname(package.origin) if package and package.origin else None
    return Path(home, "conf", "spark-defaults.conf") if home else None


def configured_cluster() -> str | None:
    """The sign that the user has set Spark or Hadoop up to run somewhere, or None."""
    if under_spark_submit():
        return "spark-submit started this job"
    if re.search(r"--master\b|--properties-file\b|spark\.master\b", os.environ.get("PYSPARK_SUBMIT_ARGS", "")):
        return "PYSPARK_SUBMIT_ARGS sets a master"
    if re.match(r"local|yarn|spark://|k8s://", os.environ.get("MASTER", "")):
        return "MASTER sets a master"
    defaults = _defaults_file()
    if defaults and os.access(defaults, os.R_OK) and re.search(rb"(?m)^\s*spark\.master[\s=:]", defaults.read_bytes()):
        return f"{defaults} sets a master"
    for name in ("HADOOP_CONF_DIR", "YARN_CONF_DIR"):
        if os.environ.get(name):
            return f"{name} is set, so a path with no scheme may not be local"
    return None
