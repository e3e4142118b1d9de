"""Reads Parquet, ORC and JSON files on Spark, also where Spark's own reader would refuse them."""

from __future__ import annotations

import struct
from collections.abc import Collection, Iterator
from functools import reduce

import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyarrow import parquet
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema, from_arrow_type

from aurora_spark.engines.spark import versions
from aurora_spark.engines.spark.driver_rows import as_frame
from aurora_spark.engines.spark.files import HadoopFiles, escape_glob
from aurora_spark.engines.spark.frames import with_leaves
from aurora_spark.engines.spark.overrides import temporarily
from aurora_spark.engines.spark.sql import arrow_schema, named
from aurora_spark.errors import DataError
from aurora_spark.input import schemas, types
from aurora_spark.input.delimited.dialect import HEAD_BYTES
from aurora_spark.input.files import folders, json_text
from aurora_spark.input.files.location import Found, unreadable
from aurora_spark.input.names import is_used
from aurora_spark.settings import Settings
from aurora_spark.wording import first_line

# Spark's errors for files that are sound, but have types that it lacks, or columns that it will not merge.
ODD_SCHEMAS = (
    "CANNOT_MERGE_",
    "COLUMN_ALREADY_EXISTS",
    "DECIMAL_PRECISION_EXCEEDS_MAX_PRECISION",
    "UNSUPPORTED_TIME_TYPE",
    versions.ODD_PARQUET_TYPE,
)
# A Parquet file ends with its footer, the footer's length, and four fixed bytes.
PARQUET_END = struct.Struct("<I4s")
# The text of JSON that is not in lines is parsed on the driver, where its values take several times this.
MOST_DRIVER_JSON = 256 << 20
# Times with and without a zone meet as text, from which a plain cast would drop the zone.
TIME_WITH_ZONE = "yyyy-MM-dd HH:mm:ss.SSSSSSXXX"
UUID_PARTS = "^(.{8})(.{4})(.{4})(.{4})"


def folder_settings(paths: Collection[str], given: Settings) -> dict[str, str]:
    """Spark's settings for loading these paths, under which the columns of their folders keep their values."""
    settings = {}
    if folders.stay_text(paths):
        settings["spark.sql.sources.partitionColumnTypeInference.enabled"] = "false"
    if folders.give_times(paths, given):
        settings["spark.sql.timestampType"] = "TIMESTAMP_NTZ"
    if all(path.startswith("file:") for path in paths):
        # Past 32 paths Spark lists each in a task of its own, which on a local disk costs far more than the listing.
        settings["spark.sql.sources.parallelPartitionDiscovery.threshold"] = str(2**31 - 1)
    return settings


def _footer(files: HadoopFiles, path: str) -> pa.Schema | None:
    """A Parquet file's columns, or None if it has no rows."""
    try:
        length, _ = PARQUET_END.unpack(files.tail(path, PARQUET_END.size))
        file = parquet.ParquetFile(pa.BufferReader(files.tail(path, length + PARQUET_END.size)))
    except (pa.ArrowException, OSError, struct.error) as error:
        raise unreadable(path, first_line(error)) from None
    return types.parquet_schema(file).remove_metadata() if file.metadata.num_rows else None


def _stored_type(kind: pa.DataType) -> T.DataType:
    """The type under which Spark can fetch a Parquet column. Raises a TypeError if there is none."""
    if pa.types.is_time(kind) or (pa.types.is_decimal(kind) and kind.precision > types.MAX_DIGITS):
        raise TypeError(kind)
    if types.is_uuid(kind):
        return T.BinaryType()
    if pa.types.is_timestamp(kind) and kind.unit == "ns":
        return T.LongType()
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return T.ArrayType(_stored_type(kind.value_type))
    if pa.types.is_struct(kind):
        return T.StructType([T.StructField(field.name, _stored_type(field.type)) for field in kind])
    return from_arrow_type(types.as_in_spark(kind), prefer_timestamp_ntz=True)


def _restored(values: Column, kind: pa.DataType) -> Column:
    """Returns a column that was fetched under its `_stored_type` in the type that the run uses."""
    if types.is_uuid(kind):
        return F.regexp_replace(F.lower(F.hex(values)), UUID_PARTS, "$1-$2-$3-$4-")
    if pa.types.is_timestamp(kind) and kind.unit == "ns":
        micros = F.call_function("div", values, F.lit(1000))
        # Spark has no function that counts from 1970 in no zone.
        since = micros.cast("decimal(20,0)") / 10**6
        epoch = F.lit("1970-01-01").cast("timestamp_ntz")
        return F.timestamp_micros(micros) if kind.tz else epoch + since.cast("interval second")
    return values


def _needed(columns: pa.Schema, settings: Settings) -> Iterator[pa.Field]:
    """Yields the columns that Spark can read. Raises a DataError if the run uses any other."""
    names = [name.lower() for name in columns.names]
    for field in columns:
        used = any(is_used(name, settings) for name in [field.name, *schemas.leaves(pa.schema([field]))])
        try:
            _stored_type(field.type)
        except TypeError:
            if used:
                raise DataError(f"The column {field.name!r} has the type {field.type}, which Spark lacks.") from None
            continue
        if used or (names.count(field.name.lower()) == 1 and not pa.types.is_nested(field.type)):
            yield field


def _read_alike(
    spark: SparkSession, found: Found, columns: pa.Schema, paths: list[str], settings: Settings
) -> DataFrame:
    """Files that all have these columns."""
    fields = [field for field in _needed(columns, settings) if not pa.types.is_null(field.type)]
    reader = spark.read.format(found.format).schema(_stored_type(pa.struct(fields)))  # type: ignore[arg-type]
    if found.files.is_folder(found.path):
        reader = reader.option("basePath", found.path)
    frame = with_leaves(reader.load([escape_glob(path) for path in paths]))
    kinds = {field.name: field.type for field in fields}
    kinds |= {name: kind for name, (_, kind) in schemas.leaves(pa.schema(fields)).items()}
    return frame.select(*(_restored(named(name), kinds.get(name, pa.null())).alias(name) for name in frame.columns))


def _by_schema(spark: SparkSession, found: Found, paths: list[str], settings: Settings) -> list[DataFrame]:
    """A frame for each set of columns among the files. The driver looks at every file."""
    files, alike = HadoopFiles(spark), dict[pa.Schema, list[str]]()
    for path in paths:
        is_parquet = found.format == "parquet"
        columns = _footer(files, path) if is_parquet else arrow_schema(spark.read.orc(escape_glob(path)))
        if columns is not None:
            alike.setdefault(columns, []).append(path)
    return [_read_alike(spark, found, columns, own, settings) for columns, own in alike.items()]


def _on_driver(spark: SparkSession, found: Found, paths: list[str], settings: Settings) -> list[DataFrame]:
    """A frame for each JSON file, by the local engine's parser."""
    frames, room = [], MOST_DRIVER_JSON
    for path, constants in zip(paths, folders.folder_rows(paths, found.roots, settings), strict=True):
        content = found.files.head(path, room + 1)
        if (room := room - len(content)) < 0:
            raise DataError(
                f"The input {found.path} is over {MOST_DRIVER_JSON >> 20} MB of JSON that Spark cannot split. "
                "Save it as UTF-8 with one object on each line, or use --engine local."
            )
        table = schemas.with_leaves(json_text.read_json(content, path))
        plain = pa.schema(field for field in table.schema if not pa.types.is_nested(field.type))
        columns = {f.name: table[f.name] for f in _needed(plain, settings) if not pa.types.is_null(f.type)}
        if len(table):
            rows = pa.table(columns | {name: pa.repeat(value, len(table)) for name, value in constants.items()})
            frames.append(as_frame(spark, rows, from_arrow_schema(rows.schema)))
    return frames


def _union(frames: list[DataFrame], found: Found) -> DataFrame:
    """In the types that the local engine would give. Structs are left out, since their leaves are columns by now."""
    if not frames:
        raise DataError(f"The input {found.path} has no rows. Check the input.")
    plain = [pa.schema(f for f in arrow_schema(frame) if not pa.types.is_nested(f.type)) for frame in frames]
    columns = schemas.merged(plain)

    def as_merged(frame: DataFrame, field: pa.Field) -> Column:
        name, kind = schemas.spelling(field.name, frame.columns), _stored_type(field.type)
        if name and isinstance(frame.schema[name].dataType, T.TimestampType) and isinstance(kind, T.StringType):
            return F.date_format(named(name), TIME_WITH_ZONE)
        return (named(name) if name else F.lit(None)).cast(kind)

    def conform(frame: DataFrame) -> DataFrame:
        return frame.select(*(as_merged(frame, field).alias(field.name) for field in columns))

    return reduce(lambda left, right: left.union(right), map(conform, frames))


def _natively(spark: SparkSession, found: Found) -> DataFrame:
    # Merging schemas finds columns that only later files have. FAILFAST drops no malformed line.
    reader = spark.read.format(found.format).options(mode="FAILFAST", mergeSchema="true")
    # Spark lists a folder faster than it checks each of its files.
    if found.listing and found.listing.is_whole:
        return reader.load([*map(escape_glob, found.roots)])
    if found.files.is_folder(found.path):
        reader = reader.option("basePath", found.path)
    return reader.load([*map(escape_glob, found.paths)])


def read_typed(spark: SparkSession, found: Found, settings: Settings) -> DataFrame:
    """Spark's own reader is tried first, since it looks at the files in parallel."""
    is_json, paths = found.format == "json", found.paths
    with temporarily(spark, folder_settings(paths, settings)):
        if not is_json or all(json_text.is_in_lines(found.files.head(path, HEAD_BYTES)) for path in paths):
            try:
                return _natively(spark, found)
            except (PySparkException, Py4JJavaError) as error:
                if not any(mark in str(error) for mark in ODD_SCHEMAS):
                    raise
        return _union((_on_driver if is_json else _by_schema)(spark, found, paths, settings), found)
