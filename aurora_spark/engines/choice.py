"""What the commands and the library ask of an engine, and the engine that a caller's frame needs."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import pyarrow as pa

from aurora_spark.engines.interface import InputTable
from aurora_spark.errors import SettingsError
from aurora_spark.input.files.file_system import Files
from aurora_spark.input.files.location import Location
from aurora_spark.packing.layout import Layout
from aurora_spark.report.query import Query
from aurora_spark.run.analysis import Analysis
from aurora_spark.run.inputs import Inputs, Openers
from aurora_spark.runtime.libraries import require_libraries
from aurora_spark.settings import Settings
from aurora_spark.simulate.ads import AdTraffic
from aurora_spark.simulate.tables import Simulation
from aurora_spark.tables.destination import Destination
from aurora_spark.tables.run import Run
from aurora_spark.warehouse.cells.table import CellTable

# The modules with a DataFrame of Spark's. The second is not a kind of the first on every version.
SPARK_FRAMES = ("pyspark.sql", "pyspark.sql.connect.dataframe")


class Engine(Protocol):
    """Where a run reads, fits and writes. Its own frames are Spark DataFrames, or Arrow tables."""

    name: str

    def files(self) -> Files:
        """The file systems that it can reach."""

    def open(self, location: Location, settings: Settings) -> InputTable:
        """Files or a catalog table. The settings tell which columns may be used."""

    def open_frame(self, frame: Any, settings: Settings) -> InputTable:
        """A caller's frame."""

    def effects_like(self, run: Run, given: Any, layout: Layout, assigned: bool) -> Any:
        """A run's `effects` as the kind of frame that the caller gave. If `assigned`, that frame lacks the groups."""

    def own_effects(self, result: Run) -> Any:
        """The reverse of `effects_like`."""

    def destination(self, folder: str | os.PathLike[str] | None, in_schema: str | None) -> Destination:
        """The tables in a folder, or else in a catalog schema."""

    def cell_table(self, path: str) -> CellTable:
        """The table of cells at a path, which need not exist yet."""

    def query(self, effects: Any, query: Query) -> pa.Table:
        """Returns the result of a report's query on `effects`, in its own frame or as `Destination.stream` gives it."""

    def rows_with(self, frame: Any, values: Mapping[str, object]) -> Any:
        """Returns the rows of a caller's frame that have these values in some key columns, as that kind of frame."""

    def stored_effects(self, run: Run) -> Any:
        """Returns a published run's `effects` as `load_run` gives it, with every column of today's format."""

    def simulate(self, traffic: AdTraffic) -> tuple[Any, Any]:
        """The rows, and the true effects."""

    def save_traffic(self, traffic: Simulation, paths: Sequence[str], file_format: str) -> None:
        """Writes the simulation's first tables, one to each path."""


def engine_for(frame: Any) -> Engine:
    """Spark for its own DataFrames, and otherwise the local engine. Neither is imported unless it is used."""
    require_libraries()
    if any(name in sys.modules and isinstance(frame, sys.modules[name].DataFrame) for name in SPARK_FRAMES):
        from aurora_spark.engines.spark.engine import SparkEngine

        return SparkEngine(frame.sparkSession)
    from aurora_spark.engines.local.engine import LocalEngine

    return LocalEngine()


def analyse(frame: Any, settings: Settings, **others: Any) -> Analysis:
    """Checks and packs a caller's frame, with any `others`, which have the names of the fields of `Openers`."""
    engine, openers = engine_for(frame), {}
    for name, other in others.items():
        if other is not None:
            if engine_for(other).name != engine.name:
                raise SettingsError(f"df and {name} must both be Spark DataFrames, or neither.")
            openers[name] = partial(engine.open_frame, other)
    return Inputs(Openers(partial(engine.open_frame, frame))._replace(**openers), settings).analyse()  # type: ignore[arg-type]
