"""What the commands and the library ask of an engine, and the engine that a caller's frame needs."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol

from aurora_spark.errors import SettingsError
from aurora_spark.libraries import require_libraries
from aurora_spark.packing.layout import Layout
from aurora_spark.pipeline.analysis import Analysis
from aurora_spark.pipeline.earlier import open_earlier
from aurora_spark.pipeline.packed import Source
from aurora_spark.read.files import Files
from aurora_spark.read.location import Location
from aurora_spark.report.content import Content
from aurora_spark.settings import Settings
from aurora_spark.simulate.ads import AdTraffic
from aurora_spark.tables.destination import Destination
from aurora_spark.tables.run import Run

# The modules with a DataFrame of Spark's. The second is not a kind of the first on every version.
SPARK_FRAMES = ("pyspark.sql", "pyspark.sql.connect.dataframe")


class Engine(Protocol):
    """Where a run reads, fits and writes. Its own frames are Spark DataFrames, or Arrow tables."""

    name: str

    def files(self) -> Files:
        """The file systems that it can reach."""

    def open(self, location: Location, settings: Settings) -> Source:
        """Files or a catalog table, ready to be packed."""

    def open_frame(self, frame: Any, settings: Settings) -> Source:
        """A caller's frame, ready to be packed."""

    def effects_like(self, run: Run, given: Any, layout: Layout) -> Any:
        """A run's `effects` as the kind of frame that the caller gave."""

    def own_effects(self, result: Run) -> Any:
        """The reverse of `effects_like`."""

    def destination(self, folder: str | os.PathLike[str] | None, in_schema: str | None) -> Destination:
        """The tables in a folder, or else in a catalog schema."""

    def content(self, run: Run) -> Content:
        """What the run's report shows."""

    def simulate(self, traffic: AdTraffic) -> tuple[Any, Any]:
        """The rows, and the true effects."""

    def save_traffic(self, traffic: AdTraffic, paths: Sequence[str], file_format: str) -> None:
        """Write the rows to the first path, and the true effects to the second if there is one."""


def engine_for(frame: Any) -> Engine:
    """Spark for its own DataFrames, and otherwise the local engine. Neither is imported unless it is used."""
    require_libraries()
    if any(name in sys.modules and isinstance(frame, sys.modules[name].DataFrame) for name in SPARK_FRAMES):
        from aurora_spark.engines.spark.engine import SparkEngine

        return SparkEngine(frame.sparkSession)
    from aurora_spark.engines.local.engine import LocalEngine

    return LocalEngine()


def analyse(frame: Any, settings: Settings, before: Any = None) -> Analysis:
    """Check and pack a caller's frame, and that of the earlier period if there is one."""
    engine = engine_for(frame)
    source = engine.open_frame(frame, settings)
    if before is None:
        return Analysis(source, settings)
    if engine_for(before).name != engine.name:
        raise SettingsError("df and before must both be Spark DataFrames, or neither.")
    return Analysis(source, settings, before=open_earlier(partial(engine.open_frame, before), source, settings))
