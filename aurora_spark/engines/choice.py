"""Picks the engine that a caller's frame needs."""

from __future__ import annotations

import sys
from typing import Any

from aurora_spark.engines.interface import Engine
from aurora_spark.runtime.libraries import require_libraries

# The modules with a DataFrame of Spark's. The second is not a kind of the first on every version.
SPARK_FRAMES = ("pyspark.sql", "pyspark.sql.connect.dataframe")


def engine_for(frame: Any) -> Engine:
    """Spark for its own DataFrames, and otherwise the local engine. Neither is imported unless it is used."""
    require_libraries()
    if any(name in sys.modules and isinstance(frame, sys.modules[name].DataFrame) for name in SPARK_FRAMES):
        from aurora_spark.engines.spark.engine import SparkEngine

        return SparkEngine(frame.sparkSession)
    from aurora_spark.engines.local.engine import LocalEngine

    return LocalEngine()
