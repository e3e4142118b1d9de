"""Opens the input on Spark, and pins a Delta table to one version."""

from __future__ import annotations

from functools import partial

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from aurora_spark.engines.interface import InputTable
from aurora_spark.engines.spark import delta_log, faults
from aurora_spark.engines.spark.files import HadoopFiles
from aurora_spark.engines.spark.frames import SparkTable
from aurora_spark.engines.spark.overrides import temporarily
from aurora_spark.engines.spark.sql import identifier, named, table_name
from aurora_spark.engines.spark.text_source import SparkTextTable
from aurora_spark.engines.spark.typed_source import folder_settings, read_typed
from aurora_spark.errors import SettingsError
from aurora_spark.input.delimited.text_files import TextFiles
from aurora_spark.input.files import snapshots
from aurora_spark.input.files.listing import blaming_changes
from aurora_spark.input.files.location import DELIMITED, Found, Location, find_input, unreadable
from aurora_spark.settings import Settings


def latest_version(spark: SparkSession, name: str) -> int:
    """Returns the version of a Delta table, whose name is given as SQL."""
    # A path may hold "${", which is no variable.
    with temporarily(spark, {"spark.sql.variable.substitute": "false"} if "${" in name else {}):
        return spark.sql(f"DESCRIBE HISTORY {name} LIMIT 1").collect()[0]["version"]


def _open_in_catalog(spark: SparkSession, given: str, version: int | None, settings: Settings) -> SparkTable:
    name = table_name(given, "input_table")
    frame = spark.table(name)
    try:
        latest = latest_version(spark, name)
    except AnalysisException as error:
        if not faults.would_recur(error):
            raise
        if version is not None:
            raise SettingsError(f"--input-version needs a Delta table, and {given} is not one.") from None
        return SparkTable(frame, settings, {"input": given})
    version = latest if version is None else version
    frame, record = spark.read.option("versionAsOf", version).table(name), {"input": given, "input_version": version}
    return SparkTable(frame, settings, record, snapshot=lambda time, _: delta_log.snapshot(frame, name, time))


def _open_delta(spark: SparkSession, found: Found, version: int | None, settings: Settings) -> SparkTable:
    table = f"delta.{identifier(found.path)}"
    version = latest_version(spark, table) if version is None else version
    frame = spark.read.format("delta").option("versionAsOf", version).load(found.path)
    snapshot = partial(delta_log.snapshot, frame, table)
    for name, value in found.partition.items():
        frame = frame.where(named(name).eqNullSafe(F.lit(value).cast(frame.select(named(name)).schema[0].dataType)))
    return SparkTable(
        frame, settings, found.record | {"input_version": version}, snapshot=lambda time, _: snapshot(time)
    )


def _open_found(spark: SparkSession, location: Location, settings: Settings, found: Found) -> InputTable:
    if found.format == "delta":
        return _open_delta(spark, found, location.version, settings)
    snapshot = partial(snapshots.of_files, found, location, open_found=partial(_open_found, spark, location, settings))
    with blaming_changes(found.listing):
        if found.format not in DELIMITED:
            frame = read_typed(spark, found, settings)
            return SparkTable(frame, settings, found.record, found, lambda _, column_types: snapshot(column_types))
        text = TextFiles.sniff(found, settings, location.text)
        with temporarily(spark, folder_settings(text.paths, settings)):
            return SparkTextTable(spark, found, text, settings, snapshot)


def open_table(spark: SparkSession, location: Location, settings: Settings) -> InputTable:
    """Opens a table. It reads no rows, apart from JSON's for its schema and the first of each delimited file."""
    try:
        if location.path is not None:
            return _open_found(spark, location, settings, find_input(HadoopFiles(spark), location.path, location))
        return _open_in_catalog(spark, location.table or "", location.version, settings)
    except faults.SPARK_ERRORS as error:
        name = str(location.path or location.table)
        if faults.would_recur(error):
            raise unreadable(name, faults.cause(error)) from None
        raise faults.may_pass(f"Reading {name}", error) from error
