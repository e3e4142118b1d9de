"""The Delta operations on a table of cells, on Spark."""

from __future__ import annotations

from functools import partial

from pyspark.sql import SparkSession

from aurora_spark.engines.interface import Relation
from aurora_spark.engines.spark import faults, versions
from aurora_spark.engines.spark.destination import SparkDestination
from aurora_spark.engines.spark.files import HadoopFiles
from aurora_spark.engines.spark.overrides import temporarily
from aurora_spark.engines.spark.relation import SparkRelation
from aurora_spark.engines.spark.sources import latest_version
from aurora_spark.engines.spark.sql import identifier
from aurora_spark.warehouse.cells.table import COLUMNS, DAY_NUMBER, PROPERTIES, CellTable

WRITING_SETTINGS = {
    # A night's few days are then written side by side. With fewer writers, Spark first sorts all the rows by day.
    "spark.sql.maxConcurrentOutputFileWriters": "8",
}


class SparkCellTable(CellTable):
    """A table of cells on any file system that Spark can reach."""

    def __init__(self, spark: SparkSession, path: str) -> None:
        self._spark = spark
        qualified = path if versions.is_connect(spark) else HadoopFiles(spark).qualify(path)
        super().__init__(partial(SparkDestination, spark, in_schema=None), qualified.rstrip("/"))
        self._table = f"delta.{identifier(self.path)}"

    def _read(self) -> Relation:
        version = latest_version(self._spark, self._table)
        return SparkRelation(self._spark.read.format("delta").option("versionAsOf", version).load(self.path))

    def _create(self) -> None:
        columns = ", ".join(f"{name} {kind}" for name, kind in COLUMNS.items())
        properties = ", ".join(f"'{key}' = '{value}'" for key, value in PROPERTIES.items())
        self._spark.sql(
            f"CREATE TABLE IF NOT EXISTS {self._table} ({columns}) USING delta "
            f"PARTITIONED BY ({DAY_NUMBER}) TBLPROPERTIES ({properties})"
        )

    def _write(self, rows: Relation, first_day: int | None) -> None:
        versions.activate(self._spark)
        writer = rows.rows.write.format("delta").mode("overwrite").partitionBy(DAY_NUMBER)
        scope = {"overwriteSchema": "true"} if first_day is None else {"replaceWhere": f"{DAY_NUMBER} >= {first_day}"}
        with faults.reading_rows(), temporarily(self._spark, WRITING_SETTINGS):
            writer.options(partitionOverwriteMode="static", **scope).save(self.path)
