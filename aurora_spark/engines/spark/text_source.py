"""Delimited files as an input table on Spark, whose lines go to the shared parser on the executors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from aurora_spark.engines.interface import InputTable, Relation, Selection, Snapshot
from aurora_spark.engines.spark.fields import field_of
from aurora_spark.engines.spark.files import escape_glob
from aurora_spark.engines.spark.relation import SparkRelation
from aurora_spark.engines.spark.rows import aliased, expressions
from aurora_spark.engines.spark.shipping import ship_package
from aurora_spark.engines.spark.sql import arrow_schema, named
from aurora_spark.input import types
from aurora_spark.input.column_types import ColumnTypes
from aurora_spark.input.delimited.dialect import Dialect
from aurora_spark.input.delimited.parser import NOTE
from aurora_spark.input.delimited.text_files import TextFiles, folder_columns, parser_of, require_same_columns
from aurora_spark.input.files.location import Found
from aurora_spark.input.times import TimeColumn
from aurora_spark.input.typed_column import TypedColumn
from aurora_spark.settings import Settings


class _Lines(NamedTuple):
    """The files that have one dialect. `raw` has their lines or their whole contents, and then their `folders`."""

    dialect: Dialect
    raw: DataFrame
    folders: list[str]

    @classmethod
    def load(cls, spark: SparkSession, found: Found, dialect: Dialect, paths: list[str]) -> _Lines:
        reader = spark.read.format("binaryFile" if dialect.whole else "text")
        reader = reader.option("basePath", found.path) if found.files.is_folder(found.path) else reader
        raw = reader.load([escape_glob(path) for path in paths])
        own = ["path", "modificationTime", "length", "content"] if dialect.whole else ["value"]
        folders = folder_columns(dialect, [name for name in raw.columns if name not in own])
        return cls(dialect, raw.select(F.col(own[-1]).cast("binary"), *map(named, folders)), folders)


class SparkTextTable(InputTable):
    """Delimited files. A selection parses just the columns that it needs, each into the type that it needs."""

    def __init__(
        self,
        spark: SparkSession,
        found: Found,
        text: TextFiles,
        settings: Settings,
        snapshot: Callable[[ColumnTypes], Snapshot | None],
    ) -> None:
        ship_package(spark)
        self._lines = [_Lines.load(spark, found, *alike) for alike in text.by_dialect.items()]
        first, self._settings, self._snapshot = self._lines[0], settings, snapshot
        own = [pa.field(name, pa.string()) for name in first.dialect.columns]
        self._columns = pa.schema([*own, *[*arrow_schema(first.raw)][1:]])
        self.stored_names, self.text, self.column_types = self._columns.names, text, ColumnTypes(self, settings)
        self.record, self.notes, self.listing = found.record, found.notes, found.listing
        for lines, paths in zip(self._lines, text.by_dialect.values(), strict=True):
            require_same_columns(self.names, [*lines.dialect.columns, *lines.folders], paths[0], settings)

    def stored_type(self, name: str) -> pa.DataType:
        return self._columns.field(name).type

    def stores_numbers(self, name: str) -> bool:
        return types.is_numeric(self.stored_type(name))

    def snapshot(self, time: TimeColumn) -> Snapshot | None:
        return self._snapshot(self.column_types)

    def _parsed(self, wanted: Sequence[TypedColumn]) -> DataFrame:
        """Returns the wanted columns, named by their positions, and NOTE."""
        kinds = {f"f{i}": one.arrow_type(self._columns.field(one.name).type) for i, one in enumerate(wanted)}
        schema = from_arrow_schema(pa.schema(kinds | {NOTE: pa.string()}), prefer_timestamp_ntz=True)
        frames = (
            raw.mapInArrow(parser_of(dialect, folders, self._columns, wanted, self._settings), schema)
            for dialect, raw, folders in self._lines
        )
        return reduce(lambda left, right: left.union(right), frames)

    def select(self, selection: Selection) -> Relation:
        selection, fields = self.column_types.with_fields(selection)
        selected = self.column_types.selected(selection)
        in_sql = {one: self.column_types.in_sql(*one) for one in expressions(selection)}
        wanted = [one for columns in (selected, *in_sql.values()) for one in columns.values() if one.name not in fields]
        wanted = [*dict.fromkeys([*wanted, *(TypedColumn(field.column) for field in fields.values())])]
        # A user's SQL must not find these in place of a column that is absent.
        hidden = {column: f"_aurora_{position}" for position, column in enumerate(wanted)}
        frame = self._parsed(wanted).toDF(*hidden.values(), NOTE)
        for name, field in fields.items():
            frame = frame.withColumn(name, field_of(F.col(hidden[TypedColumn(field.column)]), field))
            hidden[TypedColumn(name)] = name
        views = {one: {name: F.col(hidden[own]) for name, own in columns.items()} for one, columns in in_sql.items()}
        selection = selection._replace(columns={alias: hidden[column] for alias, column in selected.items()})
        return SparkRelation(aliased(frame, self.names, selection, views))
