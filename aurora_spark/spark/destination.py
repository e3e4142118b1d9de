"""Where the three tables live, and whether a run may write there."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from aurora_spark.errors import OutputError, SettingsError
from aurora_spark.spark.files import Files
from aurora_spark.spark.sql import first_line, identifier, struct_fields, table_name
from aurora_spark.tables import schema

VERSION_PROPERTY = "aurora.formatVersion"
ROLE_PROPERTY = "aurora.table"


def table_schemas(by: Sequence[T.StructField], unit: Sequence[T.StructField]) -> dict[str, T.StructType]:
    def fields(name: str) -> list[T.StructField]:
        keys = [T.StructField(key.name, key.dataType) for key in ([*by, *unit] if name == "effects" else by)]
        return struct_fields(schema.RUN) + keys + struct_fields(schema.TABLES[name])

    return {name: T.StructType(fields(name)) for name in schema.TABLES}


def _keys(table: str, columns: T.StructType) -> list[tuple[str, str]]:
    own = {*schema.RUN, *schema.TABLES[table]}
    return [(field.name, field.dataType.simpleString()) for field in columns if field.name not in own]


class Destination:
    """A folder or a catalog schema."""

    def __init__(self, spark: SparkSession, folder: str | os.PathLike[str] | None, in_schema: str | None) -> None:
        if (folder is None) == (in_schema is None) or folder == "":
            raise SettingsError("Give exactly one of --output DIR and --output-schema NAME.")
        self.spark = spark
        self.schema = None if in_schema is None else table_name(in_schema, "--output-schema")
        self.folder = None if folder is None else os.fspath(folder).rstrip("/") or "/"
        # Under Spark Connect the server resolves paths, and Delta's own checks are the only ones.
        self._files = Files(spark) if hasattr(spark, "_jsparkSession") else None
        if self.folder is not None:
            if "${" in self.folder:
                raise SettingsError("--output must not hold '${', which Spark SQL would take as a variable.")
            self.folder = self._files.qualify(self.folder) if self._files else self.folder
        self.is_local = bool(self._files and self.folder and self.folder.startswith("file:"))
        self._found: dict[str, dict[str, str]] = {}

    def address(self, table: str) -> str:
        """For people."""
        if self.folder is None:
            return f"{self.schema}.{table}".replace("`", "")
        return f"{self.folder.removeprefix('file:')}/{table}"

    def name(self, table: str) -> str:
        """For SQL."""
        return f"delta.{identifier(f'{self.folder}/{table}')}" if self.folder else f"{self.schema}.{table}"

    def read(self, table: str) -> DataFrame:
        return self.spark.table(self.name(table))

    def _exists(self, table: str) -> bool:
        if self.folder is None:
            return self.spark.catalog.tableExists(self.name(table))
        if self._files is None:
            try:
                return bool(self.read(table).columns)
            except AnalysisException:
                return False
        path = f"{self.folder}/{table}"
        for place in (self.folder, path):
            if not self._files.exists(place):
                return False
            if not self._files.is_folder(place):
                raise OutputError(f"{place} is a file. Choose another --output.")
            if place == self.folder and self._files.exists(f"{place}/_delta_log"):
                raise OutputError(f"{place} is itself a Delta table. --output names the folder above the tables.")
        # A job that was killed while creating the table leaves just a log folder with no commit. Files
        # are looked for first, since a concurrent job commits before it writes any.
        has_files = self._files.has_entry(path, r"(?!_delta_log$|\.).*")
        if self._files.has_entry(f"{path}/_delta_log", r"\d+\.(json|checkpoint).*"):
            return True
        if has_files:
            raise OutputError(f"{self.address(table)} holds files that are not ours. Choose another --output.")
        return False

    def properties(self, table: str) -> dict[str, str] | None:
        """None if the table does not exist. Refuses one that this release must not touch."""
        if table not in self._found:
            if not self._exists(table):
                return None
            found = {row[0]: row[1] for row in self.spark.sql(f"SHOW TBLPROPERTIES {self.name(table)}").collect()}
            if found.get(ROLE_PROPERTY) != table:
                raise OutputError(f"{self.address(table)} is not an aurora-spark table. Choose another output.")
            if found.get(VERSION_PROPERTY) != str(schema.FORMAT_VERSION):
                raise OutputError(
                    f"{self.address(table)} has format version {found.get(VERSION_PROPERTY)}, and this release "
                    f"knows version {schema.FORMAT_VERSION}. Upgrade aurora-spark, or choose another output."
                )
            self._found[table] = found
        return self._found[table]

    def check(self, schemas: dict[str, T.StructType]) -> list[str]:
        """Refuse what is not ours or has other keys. Returns the tables that do not exist yet."""
        absent = []
        for table, wanted in schemas.items():
            if any("${" in name for name in wanted.names):
                raise SettingsError("A key column's name must not hold '${', which Spark SQL would substitute.")
            if self.properties(table) is None:
                absent.append(table)
            elif (found := _keys(table, self.read(table).schema)) != _keys(table, wanted):
                old, new = (", ".join(map(" ".join, keys)) or "none" for keys in (found, _keys(table, wanted)))
                raise OutputError(
                    f"{self.address(table)} has the keys ({old}), and this run has ({new}). "
                    "Match --by and --unit and their types, or choose another output."
                )
        if absent and self.folder and self.is_local:
            path = Path(self.folder.removeprefix("file:"))
            nearest = next(place for place in (path, *path.parents) if place.exists())
            if not nearest.is_dir() or not os.access(nearest, os.W_OK):
                raise OutputError(f"{path} cannot be created or written. Choose another --output.")
        return absent

    def create(self, table: str, columns: T.StructType) -> None:
        properties = {
            VERSION_PROPERTY: str(schema.FORMAT_VERSION),
            ROLE_PROPERTY: table,
            # Keeps run ids out of file names, which the C locale and the length limit would both break.
            "delta.randomizeFilePrefixes": "true",
            # Only the keys are clustered in files, so statistics on the values would cost time and skip nothing.
            "delta.dataSkippingNumIndexedCols": str(columns.names.index("metric")),
        }
        if any(re.search(r"[ ,;{}()\n\t=]", name) for name in columns.names):
            properties["delta.columnMapping.mode"] = "name"
        if self.schema is not None:
            try:
                if not self.spark.catalog.databaseExists(self.schema):
                    self.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {self.schema}")
            except AnalysisException as error:
                raise OutputError(f"The schema {self.schema} cannot be created: {first_line(error)}") from None
        fields = ", ".join(f"{identifier(field.name)} {field.dataType.simpleString()}" for field in columns)
        settings = ", ".join(f"'{key}' = '{value}'" for key, value in properties.items())
        self.spark.sql(
            f"CREATE TABLE IF NOT EXISTS {self.name(table)} ({fields}) USING delta "
            f"PARTITIONED BY (run_id) TBLPROPERTIES ({settings})"
        )

    @contextmanager
    def exclusively(self) -> Iterator[bool]:
        """Take turns with other jobs on this machine that write to a local folder. Yields whether it does.

        Delta's commits need a rename that fails if the target exists. Hadoop's local file system lacks
        one, so two processes could both believe that they had won a version.
        """
        if not (self.folder and self.is_local and os.name == "posix"):
            yield False
            return
        import fcntl

        path = self.folder.removeprefix("file:")
        try:
            os.makedirs(path, exist_ok=True)
        except OSError as error:
            raise OutputError(f"{path} cannot be a folder ({error.strerror}). Choose another --output.") from None
        handle = os.open(path, os.O_RDONLY)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX)
            yield True
        finally:
            os.close(handle)
