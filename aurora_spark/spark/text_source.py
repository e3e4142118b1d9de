"""Reads delimited files with Spark. Files saved in different ways may share a folder."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from aurora_spark.core.records import Finding
from aurora_spark.errors import DataError
from aurora_spark.packing import layout as columns
from aurora_spark.packing.layout import NOTE, Layout, listing, simplify
from aurora_spark.read import delimited, numbers
from aurora_spark.read.dialect import HEAD_BYTES, Dialect, TextOptions, sniff
from aurora_spark.settings import Settings
from aurora_spark.spark.files import Files, escape_glob
from aurora_spark.spark.shipping import ship_package
from aurora_spark.spark.sql import named

SAMPLE_ROWS = 20_000


class TextInput(NamedTuple):
    frame: DataFrame
    decimal: str
    numeric: list[str]
    notes: list[Finding]


def key_positions(dialect: Dialect, settings: Settings) -> list[int]:
    """The `keys` of `delimited.parse`. A key that is absent is reported when the columns are resolved."""
    simple = [simplify(name) for name in dialect.columns]
    wanted = [settings.bucket] + ([settings.arm] if settings.value is None else [])
    unit = next((simple.index(name) for name in map(simplify, settings.unit) if name in simple), 0)
    return [unit] + [simple.index(name) for name in map(simplify, wanted) if name in simple]


def number_reading(sample: dict[str, list[str]], layout: Layout, dialects: Sequence[Dialect]) -> str:
    used = [m.source for m in layout.measures] + [a.source for a in layout.attributes if not a.categorical]
    values = pa.array([value for name in used for value in sample.get(simplify(name), [])], pa.string())
    return numbers.detect(values, all(dialect.delimiter == "," for dialect in dialects))


def _read(spark: SparkSession, paths: list[str], base: str | None, dialect: Dialect, settings: Settings) -> DataFrame:
    reader = spark.read.format("binaryFile" if dialect.whole else "text")
    raw = (reader.option("basePath", base) if base else reader).load([escape_glob(path) for path in paths])
    own = ["path", "modificationTime", "length", "content"] if dialect.whole else ["value"]
    folders = [field for field in raw.schema.fields if field.name not in own]
    in_file = {simplify(name) for name in dialect.columns}
    folders = [field for field in folders if simplify(field.name) not in in_file]
    raw = raw.select(F.col(own[-1]).cast("binary"), *(named(field.name) for field in folders))
    types = [T.StringType()] * len(dialect.columns) + [field.dataType for field in folders]
    slots = [f"f{i}" for i in range(len(types))]
    schema = T.StructType([*map(T.StructField, slots, types), T.StructField(NOTE, T.StringType())])
    parsed = raw.mapInArrow(partial(delimited.parse, dialect, key_positions(dialect, settings), slots), schema)
    return parsed.toDF(*dialect.columns, *(field.name for field in folders), NOTE)


def _align(frame: DataFrame, first: DataFrame, path: str) -> DataFrame:
    """A later file's columns in the order of the first's."""
    own, wanted = ([simplify(name) for name in one.columns] for one in (frame, first))
    if own == wanted:
        return frame
    if sorted(own) != sorted(wanted) or len(set(own)) < len(own):
        raise DataError(
            f"{path} has the columns {listing(frame.columns[:-1])}, and an earlier file has "
            f"{listing(first.columns[:-1])}. Keep files with other columns out of the input."
        )
    return frame.select(*(named(frame.columns[own.index(name)]) for name in wanted))


def read_text(
    spark: SparkSession, paths: list[str], base: str | None, settings: Settings, options: TextOptions
) -> TextInput:
    files, expected = Files(spark), columns.expected_names(settings)
    by_dialect: dict[Dialect, list[str]] = {}
    sample: dict[str, list[str]] = {}
    for path in paths:
        dialect, rows = sniff(files.head(path, HEAD_BYTES), path, expected, options)
        by_dialect.setdefault(dialect, []).append(path)
        for name, values in zip(dialect.columns, zip(*rows, strict=True), strict=False):
            held = sample.setdefault(simplify(name), [])
            held += values[: SAMPLE_ROWS - len(held)]

    ship_package(spark)
    frames = [_read(spark, group, base, dialect, settings) for dialect, group in by_dialect.items()]
    aligned = [_align(frame, frames[0], group[0]) for frame, group in zip(frames, by_dialect.values(), strict=True)]
    frame = reduce(lambda left, right: left.union(right), aligned)

    names = frame.columns[:-1]
    covariates = [columns.find(name, names, "--covariate") for name in settings.covariates]
    numeric = [n for n in covariates if numbers.all_numbers(pa.array(sample.get(simplify(n), []), pa.string()))]
    layout = columns.resolve(settings, names, set(covariates) - set(numeric), numbers.PLAIN)
    message = "The input is not UTF-8, and was read as Windows-1252. Confirm or change that with --encoding."
    guessed = any(dialect.guessed_encoding for dialect in by_dialect)
    notes = [Finding("input", "encoding", warning=True, message=message)] if guessed else []
    return TextInput(frame, number_reading(sample, layout, list(by_dialect)), numeric, notes)
