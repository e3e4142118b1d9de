"""A Spark DataFrame as an input table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from pyspark.sql import Column as SparkColumn
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from aurora_spark.engines.interface import InputTable, Relation, Selection, Snapshot
from aurora_spark.engines.spark.relation import SparkRelation
from aurora_spark.engines.spark.rows import aliased, plain_type
from aurora_spark.engines.spark.sql import named
from aurora_spark.errors import SettingsError
from aurora_spark.input.delimited.parser import NOTE
from aurora_spark.input.delimited.text_files import TextFiles
from aurora_spark.input.files.location import Found
from aurora_spark.input.sql.values import NotPortable
from aurora_spark.input.times import TimeColumn
from aurora_spark.packing.layout import Column
from aurora_spark.runtime.libraries import require_libraries


def _column(field: T.StructField) -> Column:
    kind = plain_type(field.dataType)
    nested = isinstance(kind, T.ArrayType | T.MapType | T.StructType) or kind.typeName() == "variant"
    return Column(field.name, kind.simpleString(), isinstance(kind, T.NumericType), nested)


def _leaves(name: str, values: SparkColumn, kind: T.DataType) -> Iterator[tuple[str, SparkColumn]]:
    if not isinstance(kind, T.StructType):
        yield name, values
        return
    names = [field.name.lower() for field in kind.fields]
    # Spark cannot tell apart two fields that differ only in case.
    for field in (field for field in kind.fields if names.count(field.name.lower()) == 1):
        yield from _leaves(f"{name}.{field.name}", values.getField(field.name), field.dataType)


def with_leaves(frame: DataFrame) -> DataFrame:
    """With a column such as `metrics.clicks` for each value inside a struct. A real column keeps its name."""
    names = [name.lower() for name in frame.columns]
    fields = (field for field in frame.schema.fields if names.count(field.name.lower()) == 1)
    found = (leaf for field in fields for leaf in _leaves(field.name, named(field.name), field.dataType))
    added = [values.alias(name) for name, values in found if name.lower() not in names]
    return frame.select("*", *added) if added else frame


class SparkTable(InputTable):
    """It reads no rows. `text` describes the delimited files that the frame comes from, and `found` any files."""

    def __init__(
        self,
        frame: DataFrame,
        record: Mapping[str, Any] | None = None,
        text: TextFiles | None = None,
        found: Found | None = None,
        snapshot: Callable[[TimeColumn], Snapshot | None] = lambda _: None,
    ) -> None:
        self._snapshot = snapshot
        self._frame, self.record, self.text = with_leaves(frame), record or {}, text
        columns = [_column(field) for field in self._frame.schema.fields if field.name != NOTE]
        self.names, self._columns = [one.name for one in columns], {one.name: one for one in columns}
        self.notes = (found.notes if found else ()) + (text.notes if text else ())
        self.listing = found.listing if found else None

    def is_numeric(self, name: str) -> bool:
        return self._columns[name].numeric

    def holds_text(self, name: str) -> bool:
        return self._columns[name].type == "string"

    def snapshot(self, time: TimeColumn) -> Snapshot | None:
        return self._snapshot(time)

    def _as_read(self, sql: str, is_condition: bool) -> str:
        """Returns the SQL with the casts that the local engine makes of a delimited file's text."""
        if self.text is None:
            return sql
        require_libraries("sqlglot")
        from aurora_spark.input.sql.translation import translate

        try:
            return translate(sql, self.names, lambda name: self._columns[name].type, True, is_condition).spark
        except (NotPortable, SettingsError):
            return sql

    def select(self, selection: Selection) -> Relation:
        for name in selection.columns.values():
            self._columns[name].require_plain()
        return SparkRelation(aliased(self._frame, selection, self._as_read))
