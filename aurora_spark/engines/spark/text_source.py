"""Hands the lines of delimited files to the shared parser, on the executors."""

from __future__ import annotations

from functools import partial, reduce

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from aurora_spark.engines.spark.files import escape_glob
from aurora_spark.engines.spark.shipping import ship_package
from aurora_spark.engines.spark.sql import named
from aurora_spark.input.delimited import parser
from aurora_spark.input.delimited.dialect import Dialect
from aurora_spark.input.delimited.parser import NOTE
from aurora_spark.input.delimited.text_files import TextFiles, folder_columns, positions_of, roles
from aurora_spark.settings import Settings


def _read(spark: SparkSession, paths: list[str], base: str | None, dialect: Dialect, settings: Settings) -> DataFrame:
    reader = spark.read.format("binaryFile" if dialect.whole else "text")
    raw = (reader.option("basePath", base) if base else reader).load([escape_glob(path) for path in paths])
    own = ["path", "modificationTime", "length", "content"] if dialect.whole else ["value"]
    folders = folder_columns(dialect, [name for name in raw.columns if name not in own])
    types = [T.StringType()] * len(dialect.columns) + [raw.schema[name].dataType for name in folders]
    raw = raw.select(F.col(own[-1]).cast("binary"), *map(named, folders))
    aliases = [f"f{i}" for i in range(len(types))]
    schema = T.StructType([*map(T.StructField, aliases, types), T.StructField(NOTE, T.StringType())])
    parsed = raw.mapInArrow(partial(parser.parse, dialect, roles(dialect, settings), aliases), schema)
    return parsed.toDF(*dialect.columns, *folders, NOTE)


def _align(frame: DataFrame, first: DataFrame, path: str, settings: Settings) -> DataFrame:
    """A later file's columns in the order of the first's. An unused one that it lacks is null."""
    order = positions_of(first.columns[:-1], frame.columns[:-1], path, settings)
    # By position, since unused columns may share a name.
    aliases = [f"f{i}" for i in range(len(frame.columns) - 1)]
    chosen = frame.toDF(*aliases, NOTE).select(*(F.lit(None) if i is None else F.col(aliases[i]) for i in order), NOTE)
    return chosen.toDF(*first.columns)


def read_text(spark: SparkSession, text: TextFiles, base: str | None, settings: Settings) -> DataFrame:
    """The files' fields as text, the columns of the folders below `base`, and NOTE."""
    ship_package(spark)
    frames = {paths[0]: _read(spark, paths, base, dialect, settings) for dialect, paths in text.by_dialect.items()}
    first = next(iter(frames.values()))
    return reduce(
        lambda left, right: left.union(right), (_align(frame, first, path, settings) for path, frame in frames.items())
    )
