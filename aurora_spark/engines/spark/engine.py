"""Spark behind the interface that the commands and the library use."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from aurora_spark.engines.interface import Files, InputTable
from aurora_spark.engines.spark.cell_table import SparkCellTable
from aurora_spark.engines.spark.destination import SparkDestination
from aurora_spark.engines.spark.files import HadoopFiles
from aurora_spark.engines.spark.frames import SparkTable
from aurora_spark.engines.spark.report import run_query
from aurora_spark.engines.spark.simulate import simulate
from aurora_spark.engines.spark.sources import open_table
from aurora_spark.engines.spark.sql import has_key
from aurora_spark.engines.spark.versions import require_supported
from aurora_spark.input.files.location import Location
from aurora_spark.report.query import Query
from aurora_spark.settings import Settings
from aurora_spark.simulate.ads import AdTraffic
from aurora_spark.simulate.tables import Simulation
from aurora_spark.tables import schema
from aurora_spark.tables.destination import Destination
from aurora_spark.tables.run import Run
from aurora_spark.warehouse.cells.table import CellTable


class SparkEngine:
    """An `Engine` on a session. Its frames are Spark DataFrames."""

    name = "spark"

    def __init__(self, spark: SparkSession) -> None:
        require_supported(spark.version)
        self.spark = spark

    def files(self) -> Files:
        return HadoopFiles(self.spark)

    def open(self, location: Location, settings: Settings) -> InputTable:
        return open_table(self.spark, location, settings)

    def open_frame(self, frame: DataFrame, settings: Settings) -> InputTable:
        return SparkTable(frame, settings)

    def own_effects(self, result: Run) -> DataFrame:
        return result.effects

    def effects_like(self, run: Run, given: DataFrame, key_sources: Mapping[str, str]) -> DataFrame:
        return run.effects

    def destination(self, folder: str | os.PathLike[str] | None, in_schema: str | None) -> Destination:
        return SparkDestination(self.spark, folder, in_schema)

    def cell_table(self, path: str) -> CellTable:
        return SparkCellTable(self.spark, path)

    def query(self, effects: DataFrame, query: Query) -> pa.Table:
        return run_query(effects, query)

    def rows_with(self, frame: DataFrame, values: Mapping[str, object]) -> DataFrame:
        for name, value in values.items():
            frame = frame.where(has_key(name, frame.schema[name].dataType, value))
        return frame

    def stored_effects(self, run: Run) -> DataFrame:
        columns = schema.own_columns("effects", [*run.by, *run.unit_columns]).items()
        lacking = (F.lit(None).cast(kind).alias(name) for name, kind in columns if name not in run.effects.columns)
        return run.effects.select("*", *lacking)

    def simulate(self, traffic: AdTraffic) -> tuple[DataFrame, DataFrame]:
        return simulate(self.spark, traffic, 0), simulate(self.spark, traffic, 1)

    def save_traffic(self, traffic: Simulation, paths: Sequence[str], file_format: str) -> None:
        for which, path in enumerate(paths):
            writer = simulate(self.spark, traffic, which).write.format(file_format)
            writer.options(header=True, escape='"', timestampFormat="yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXX").save(path)
