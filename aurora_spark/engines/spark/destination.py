"""The Delta operations of publishing, on Spark."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial, reduce
from operator import and_
from urllib.parse import quote

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from aurora_spark.engines.spark import faults, versions
from aurora_spark.engines.spark.driver_rows import as_frame
from aurora_spark.engines.spark.files import HadoopFiles
from aurora_spark.engines.spark.overrides import setting_of, temporarily
from aurora_spark.engines.spark.sql import identifier, literal, named, struct_fields, table_name
from aurora_spark.errors import OutputError, SettingsError
from aurora_spark.tables import schema
from aurora_spark.tables.destination import RECENT_COMMITS, Commit, Destination, FitKey, RowFilter, any_of
from aurora_spark.tables.run import Run
from aurora_spark.tables.schema import Columns, Keys
from aurora_spark.wording import first_line, setting

log = logging.getLogger("aurora_spark")

WRITING_SETTINGS = {
    # With one writer at a time, Spark first sorts all of the rows on the run id, which they share.
    "spark.sql.maxConcurrentOutputFileWriters": "2",
    # These values seldom repeat, so Parquet's dictionaries of them cost time and save little space.
    **{
        f"parquet.enable.dictionary#{name}": "false"
        for name, kind in schema.own_columns("effects", ()).items()
        if kind == "double"
    },
}
VACUUM_SETTINGS = {
    # The caller has chosen which files are old enough.
    "spark.databricks.delta.retentionDurationCheck.enabled": "false",
    # Delta would list a table's few folders in 10,000 tasks, which takes a minute on a small machine.
    "spark.sql.sources.parallelPartitionDiscovery.parallelism": "16",
}
# Under column mapping, a partition's folder begins with `col-`, a UUID and `=`.
LONGEST_RUN_ID = schema.LONGEST_FILE_NAME - 41
S3_SCHEMES = ("s3", "s3a", "s3n")
# On S3, none of the log stores that Delta itself ships keeps two drivers from taking the same version. The empty name
# stands for the default.
ONE_DRIVER_STORES = {
    "",
    *(f"{name}LogStore" for name in ("S3SingleDriver", "Delegating", "HDFS", "Local", "Azure", "GCS")),
}
CONFLICT = re.compile(
    r"DELTA_CONCURRENT|DELTA_PROTOCOL_CHANGED|DELTA_METADATA_CHANGED|TABLE_OR_VIEW_ALREADY_EXISTS"
    r"|DELTA_(TABLE|LOG)_ALREADY_EXISTS|Concurrent(Append|Delete\w+|Write|Transaction)Exception"
    r"|(Protocol|Metadata)ChangedException"
    # Raised to the loser when two jobs create a table at once.
    r"|DELTA_CREATE_TABLE_WITH_NON_EMPTY_LOCATION"
)


def _condition(rows: RowFilter) -> str:
    return " AND ".join(f"{name} = {literal(value)}" for name, value in rows.items())


def _types(frame: DataFrame) -> Columns:
    return {field.name: field.dataType.simpleString() for field in frame.schema}


def _definitions(columns: Columns) -> str:
    return ", ".join(f"{identifier(name)} {kind}" for name, kind in columns.items())


def lone_writer_warning(folder: str | None, conf: Callable[[str], str | None]) -> str | None:
    """On S3, Delta's default log store orders the commits of one driver only. Databricks has a service for that."""
    scheme = (folder or "").partition(":")[0]
    own_store = f"spark.delta.logStore.{scheme}.impl"
    store = conf(own_store) or conf("spark.delta.logStore.class") or ""
    if scheme not in S3_SCHEMES or store.strip().rpartition(".")[2] not in ONE_DRIVER_STORES:
        return None
    if "DATABRICKS_RUNTIME_VERSION" in os.environ:
        return None
    return (
        f"Run one job at a time on {folder}: with this log store on S3, two at once can lose data. "
        f"For more, set {own_store} to io.delta.storage.S3DynamoDBLogStore in every job."
    )


class SparkDestination(Destination):
    """A folder on any file system that Spark can reach, or a catalog schema."""

    def __init__(self, spark: SparkSession, folder: str | os.PathLike[str] | None, in_schema: str | None) -> None:
        self.spark = spark
        self.schema = None if in_schema is None else table_name(in_schema, "output_schema")
        # Under Spark Connect the server resolves paths.
        super().__init__(folder, None if versions.is_connect(spark) else HadoopFiles(spark))
        if warning := lone_writer_warning(self.folder, partial(setting_of, spark)):
            log.warning(warning)

    def address(self, table: str) -> str:
        return super().address(table) if self.folder else f"{self.schema}.{table}".replace("`", "")

    def _name(self, table: str) -> str:
        return f"delta.{identifier(f'{self.folder}/{table}')}" if self.folder else f"{self.schema}.{table}"

    def _table(self, table: str, version: int | None = None) -> DataFrame:
        if version is None:
            return self.spark.table(self._name(table))
        return self.spark.sql(f"SELECT * FROM {self._name(table)} VERSION AS OF {version}")

    def exists(self, table: str) -> bool:
        if self.folder is None:
            return self.spark.catalog.tableExists(self._name(table))
        if self.files is not None:
            return super().exists(table)
        try:
            return bool(self._table(table).columns)
        except AnalysisException:
            return False

    def properties(self, table: str) -> dict[str, str]:
        return {row[0]: row[1] for row in self.spark.sql(f"SHOW TBLPROPERTIES {self._name(table)}").collect()}

    def columns(self, table: str) -> Columns:
        return _types(self._table(table))

    def keys(self, run: Run) -> Keys:
        return Keys.among(_types(run.effects), run.by, run.unit_columns)

    def check(self, keys: Keys, run_id: str, tables: Collection[str] = schema.TABLES) -> list[str]:
        if versions.may_name_folders_after_partitions(self.spark):
            self._require_folder_name(run_id)
        return super().check(keys, run_id, tables)

    def require_writable(self, table: str) -> None:
        super().require_writable(table)
        if self.folder and not self.is_local and isinstance(self.files, HadoopFiles):
            place = f"{self.folder}/{table}"
            if fault := self.files.write_fault(place if self.files.exists(place) else self.folder):
                raise OutputError(
                    f"{place} cannot be created or written ({fault}). Choose another {setting('output')}."
                )

    def _require_folder_name(self, run_id: str) -> None:
        # Spark percent-encodes some of ASCII's punctuation, and nothing else.
        escaped = "".join(quote(letter, safe="") if letter.isascii() else letter for letter in run_id)
        if len(escaped.encode()) > LONGEST_RUN_ID:
            raise SettingsError(
                f"Spark {self.spark.version} may name a folder after {setting('run_id')}, so its limit is "
                f"{LONGEST_RUN_ID} bytes, with three for each punctuation mark or space. Choose a shorter one."
            )
        if self.is_local and isinstance(self.files, HadoopFiles):
            self.files.require_spellable(run_id)

    def create(self, table: str, columns: Columns) -> None:
        if self.schema is not None:
            try:
                if not self.spark.catalog.databaseExists(self.schema):
                    self.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {self.schema}")
            except AnalysisException as error:
                if not faults.would_recur(error):
                    raise
                raise OutputError(f"The schema {self.schema} cannot be created: {first_line(error)}") from None
        properties = ", ".join(f"'{key}' = '{value}'" for key, value in schema.properties(table, columns).items())
        self.spark.sql(
            f"CREATE TABLE IF NOT EXISTS {self._name(table)} ({_definitions(columns)}) USING delta "
            f"PARTITIONED BY ({schema.PARTITION_COLUMN}) TBLPROPERTIES ({properties})"
        )

    def add_columns(self, table: str, columns: Columns) -> None:
        self.spark.sql(f"ALTER TABLE {self._name(table)} ADD COLUMNS ({_definitions(columns)})")

    def set_property(self, table: str, name: str, value: str) -> None:
        self.spark.sql(f"ALTER TABLE {self._name(table)} SET TBLPROPERTIES ('{name}' = '{value}')")

    def _rows(self, table: str, run: Run) -> DataFrame:
        """Returns a run's rows in the types of the table, which may store a key in a wider one than the run's."""
        stored = self._table(table).schema
        if table == "effects":
            narrower = [one.name for one in run.effects.schema if one.dataType != stored[one.name].dataType]
            widened = {name: named(name).cast(stored[name].dataType) for name in narrower}
            return run.effects.withColumns(widened) if widened else run.effects
        by = [T.StructField(name, stored[name].dataType) for name in run.by]
        columns = T.StructType(struct_fields(schema.RUN) + by + struct_fields(schema.own_columns(table, run.by)))
        kinds = pa.schema((field.name, versions.arrow_type(field.dataType)) for field in columns.fields)
        rows = pa.Table.from_pandas(getattr(run, table), kinds, preserve_index=False)
        return as_frame(self.spark, rows.replace_schema_metadata(), columns)

    def write(self, table: str, run: Run, replacing: RowFilter | None) -> None:
        versions.activate(self.spark)
        self._save(table, self._rows(table, run), replacing)

    def _save(self, table: str, rows: DataFrame, replacing: RowFilter | None) -> None:
        writer = rows.write.format("delta").mode("append" if replacing is None else "overwrite")
        if replacing is not None:
            writer = writer.option("replaceWhere", _condition(replacing)).option("partitionOverwriteMode", "static")
        # Where the packed input was lost or released, predicting reads it again.
        with faults.reading_rows() if table == "effects" else nullcontext(), temporarily(self.spark, WRITING_SETTINGS):
            if self.folder is None:
                writer.saveAsTable(self._name(table))
            else:
                writer.save(f"{self.folder}/{table}")

    def delete(self, table: str, rows: RowFilter) -> None:
        self.spark.sql(f"DELETE FROM {self._name(table)} WHERE {_condition(rows)}")

    def delete_fits(self, table: str, fits: Collection[FitKey]) -> None:
        self.spark.sql(f"DELETE FROM {self._name(table)} WHERE {any_of(fits, literal)}")

    def restore(self, table: str, fit: FitKey, version: int) -> None:
        versions.activate(self.spark)
        self._save(table, self._table(table, version).where(_condition(fit._asdict())), fit._asdict())

    def vacuum(self, table: str, spared_hours: int, dry_run: bool) -> None:
        if not dry_run:
            with temporarily(self.spark, VACUUM_SETTINGS):
                self.spark.sql(f"VACUUM {self._name(table)} RETAIN {spared_hours} HOURS")

    def is_conflict(self, error: Exception) -> bool:
        return CONFLICT.search(f"{type(error).__name__} {error}") is not None

    def for_each(self, tables: Iterable[str], work: Callable[[str], None]) -> None:
        # A small commit is mostly waiting on the driver, so the tables go side by side.
        with ThreadPoolExecutor() as pool:
            list(pool.map(versions.inheriting(self.spark, work), tables))

    def published_fit(self, run_id: str) -> str | None:
        return next((row.fit_id for row in self.read("effects", {"run_id": run_id}).select("fit_id").take(1)), None)

    def fits(self, table: str, version: int | None = None) -> set[FitKey]:
        return {FitKey(*row) for row in self._table(table, version).select(*schema.RUN).distinct().collect()}

    def history(self, table: str) -> list[Commit]:
        commits = self.spark.sql(f"DESCRIBE HISTORY {self._name(table)} LIMIT {RECENT_COMMITS}")
        rows = commits.select("version", F.unix_millis("timestamp"), F.col("operation") == "DELETE").collect()
        return [Commit(*row) for row in rows]

    def select(self, table: str, columns: list[str], condition: str) -> pa.Table:
        return versions.collect_arrow(self._table(table).where(condition).select(*columns))

    def holds(self, table: str, fit: FitKey) -> bool:
        return bool(self.read(table, fit._asdict()).select("fit_id").take(1))

    def file_times(self, table: str) -> dict[str, int]:
        files = self._table(table).select("run_id", F.unix_millis("_metadata.file_modification_time").alias("written"))
        return {row[0]: row[1] for row in files.groupBy("run_id").agg(F.max("written")).collect()}

    def read(self, table: str, rows: RowFilter) -> DataFrame:
        return self._table(table).where(reduce(and_, (F.col(name) == value for name, value in rows.items())))

    def read_small(self, table: str, rows: RowFilter) -> pa.Table:
        return versions.collect_arrow(self.read(table, rows))

    def cheapest_copy(self, run: Run) -> Run:
        # The run's own `effects` would predict every unit again for each query.
        return replace(run, effects=self.read("effects", {"run_id": run.run_id, "fit_id": run.fit_id}))
