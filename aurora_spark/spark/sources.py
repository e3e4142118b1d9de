"""Opens the input: detects its format, and pins a Delta table to one version."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from delta.tables import DeltaTable
from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructField

from aurora_spark.core.records import Finding
from aurora_spark.engine.analysis import Analysis
from aurora_spark.errors import DataError, SettingsError
from aurora_spark.packing.layout import Layout
from aurora_spark.read.dialect import TextOptions
from aurora_spark.settings import Settings
from aurora_spark.spark.engine import SparkEngine, resolve_layout
from aurora_spark.spark.files import Files, escape_glob, partition_values
from aurora_spark.spark.sql import first_line, table_name, temporarily
from aurora_spark.spark.text_source import read_text


@dataclass(frozen=True)
class Location:
    """A path or a catalog table, and how to read it."""

    path: str | None = None
    table: str | None = None
    format: str | None = None
    version: int | None = None
    text: TextOptions = field(default_factory=TextOptions)


@dataclass(frozen=True)
class Source:
    """An opened input. `record` and `notes` go into the run's tables."""

    frame: DataFrame
    layout: Layout
    record: dict[str, Any]
    notes: tuple[Finding, ...] = ()

    def key_fields(self) -> list[StructField]:
        """The group and unit columns as the output will have them."""
        pairs = zip(self.layout.keys, self.layout.key_sources, strict=True)
        return [StructField(name, self.frame.schema[source].dataType) for name, source in pairs]

    def analyse(self, settings: Settings) -> Analysis:
        return Analysis(SparkEngine(self.frame, self.layout, settings), settings)


def detect_format(head: bytes) -> str:
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"ORC") and not head[:16].decode("latin-1").replace("\n", "").isprintable():
        return "orc"
    return "json" if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"{", b"[{")) else "csv"


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (PySparkException, Py4JJavaError) as error:
        cause = first_line(error.java_exception.toString() if isinstance(error, Py4JJavaError) else error)
        raise DataError(f"{name} cannot be read. Check it, and --format or --input-version. {cause}") from None


def _latest(table: DeltaTable) -> int:
    return table.history(1).select("version").collect()[0][0]


def _open_table(spark: SparkSession, given: str, version: int | None) -> tuple[DataFrame, dict[str, Any]]:
    name = table_name(given, "--input-table")
    frame = spark.table(name)
    try:
        latest = _latest(DeltaTable.forName(spark, name))
    except AnalysisException:
        if version is not None:
            raise SettingsError(f"--input-version needs a Delta table, and {given} is not one.") from None
        return frame, {"input": given}
    version = latest if version is None else version
    return spark.read.option("versionAsOf", version).table(name), {"input": given, "input_version": version}


def _folder_settings(paths: list[str]) -> dict[str, str]:
    """Spark would read the folder id=007 as 7. Such values keep all folder columns as text."""
    values = (value for path in paths for value in partition_values(path))
    altered = any(re.fullmatch(r"[+-]?(0\d+|\d*\.\d*|[\d.]+[eE][+-]?\d+|[\d.]+[dDfF])|\+\d+", v) for v in values)
    return {"spark.sql.sources.partitionColumnTypeInference.enabled": "false"} if altered else {}


def _open_path(spark: SparkSession, path: str, location: Location, settings: Settings) -> Source:
    files = Files(spark)
    path = files.qualify(path)
    roots = [path] if files.exists(path) else files.glob(path)
    if not roots:
        raise DataError(f"The input {path} does not exist. Check --input.")
    kind = location.format or ("delta" if files.is_folder(path) and files.exists(f"{path}/_delta_log") else None)
    if kind == "delta":
        version = _latest(DeltaTable.forPath(spark, path)) if location.version is None else location.version
        frame = spark.read.format("delta").option("versionAsOf", version).load(path)
        record = {"input": path, "input_format": kind, "input_version": version}
        return Source(frame, resolve_layout(frame, settings), record)
    if location.version is not None:
        raise SettingsError(f"--input-version needs a Delta table, and {path} is not one.")

    found = chain.from_iterable(map(files.data_files, roots))
    if (first := next(found, None)) is None:
        raise DataError(f"The input {path} is empty: it has no data. Names that start with _ or . are skipped.")
    kind = kind or detect_format(files.head(first, 64))
    record = {"input": path, "input_format": kind}
    if kind in ("csv", "tsv"):
        paths = sorted([first, *found])
        with temporarily(spark, _folder_settings(paths)):
            text = read_text(spark, paths, path if files.is_folder(path) else None, settings, location.text)
        layout = resolve_layout(text.frame, settings, text.decimal, text.numeric)
        return Source(text.frame, layout, record, tuple(text.notes))

    def load() -> DataFrame:
        # Merging schemas finds columns that only later files have. FAILFAST drops no malformed line.
        reader = spark.read.format(kind).options(mode="FAILFAST", mergeSchema="true")
        return reader.load([escape_glob(root) for root in roots])

    frame = load()
    if as_text := _folder_settings(frame.inputFiles()):
        with temporarily(spark, as_text):
            frame = load()
    return Source(frame, resolve_layout(frame, settings), record)


def open_source(spark: SparkSession, location: Location, settings: Settings) -> Source:
    with _reading(f"The input {location.path or location.table}"):
        if location.path is not None:
            return _open_path(spark, location.path, location, settings)
        frame, record = _open_table(spark, location.table or "", location.version)
        return Source(frame, resolve_layout(frame, settings), record)
