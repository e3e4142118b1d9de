"""Spark's `Relation`: a DataFrame. Its SQL runs in the JVM, and its array code in the Python workers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema

from aurora_spark.engines.interface import CLOCK, Merges, Packed, Relation, Schema, Summing
from aurora_spark.engines.spark import by_user
from aurora_spark.engines.spark.arrow_tables import Tables
from aurora_spark.engines.spark.conversion import converted
from aurora_spark.engines.spark.driver_rows import as_frame
from aurora_spark.engines.spark.faults import reading_rows
from aurora_spark.engines.spark.kept import cached, keep
from aurora_spark.engines.spark.overrides import temporarily
from aurora_spark.engines.spark.packed import PACKING_SETTINGS, SparkPacked
from aurora_spark.engines.spark.rows import plain_type
from aurora_spark.engines.spark.shuffle import packed_pieces, partitions_for
from aurora_spark.engines.spark.user_hashes import with_hashes
from aurora_spark.engines.spark.versions import collect_arrow
from aurora_spark.fit.source import KeyedAttributes, Source
from aurora_spark.packing.conversion import TIME, Conversion
from aurora_spark.packing.layout import Layout
from aurora_spark.settings import Settings
from aurora_spark.wording import setting


def _named(computed: Mapping[str, str]) -> list[Column]:
    return [F.expr(sql).alias(name) for name, sql in computed.items()]


@contextmanager
def _reading(rows: DataFrame) -> Iterator[None]:
    with reading_rows(f"Check it and {setting('where')}."), temporarily(rows.sparkSession, PACKING_SETTINGS):
        yield


@contextmanager
def _kept_tables(tables: Tables) -> Iterator[Tables]:
    with _reading(tables.frame):
        frame, n_partitions, release = keep(tables.frame)
    try:
        yield replace(tables, frame=frame, n_partitions=n_partitions)
    finally:
        release()


@dataclass(frozen=True, eq=False)
class SparkRelation:
    """A DataFrame whose columns have aliases. The rows that array code made are also `made`, as it gives them."""

    rows: DataFrame
    made: Tables | None = None

    @classmethod
    def of(cls, made: Tables) -> SparkRelation:
        """Returns the relation of the tables that array code makes."""
        return cls(made.as_rows(), made)

    @property
    def _tables(self) -> Tables:
        return self.made or Tables.of(self.rows)

    @property
    def types(self) -> Mapping[str, str]:
        return {field.name: plain_type(field.dataType).simpleString() for field in self.rows.schema.fields}

    def select(self, *kept: str, **computed: str) -> Relation:
        return SparkRelation(self.rows.select(*kept, *_named(computed)))

    def where(self, condition: str) -> Relation:
        return SparkRelation(self.rows.where(condition))

    def _frame(self, table: pa.Table) -> DataFrame:
        return as_frame(self.rows.sparkSession, table, from_arrow_schema(table.schema, prefer_timestamp_ntz=True))

    def join(self, other: Relation | pa.Table, on: Sequence[str], how: str = "inner") -> Relation:
        rows = F.broadcast(self._frame(other)) if isinstance(other, pa.Table) else other.rows
        return SparkRelation(self.rows.join(rows, [*on], how))

    def union(self, other: Relation | pa.Table) -> Relation:
        rows = self._frame(other) if isinstance(other, pa.Table) else other.rows
        return SparkRelation(self.rows.unionByName(rows, allowMissingColumns=True))

    def group(self, keys: Sequence[str], **aggregates: str) -> Relation:
        return SparkRelation(self.rows.groupBy(*keys).agg(*_named(aggregates)))

    def hashed(self, aliases: Mapping[str, str], respelt: bool = False) -> Relation:
        return SparkRelation(with_hashes(self.rows, aliases, respelt))

    def converted(self, conversion: Conversion) -> Relation:
        return SparkRelation(converted(self.rows, conversion))

    def with_clock(self, zone: str) -> Relation:
        clock = F.unix_micros(F.from_utc_timestamp(F.timestamp_micros(TIME), zone))
        return SparkRelation(self.rows.withColumn(CLOCK, clock))

    def _columns(self, schema: Schema) -> T.StructType:
        added = from_arrow_schema(schema.added, prefer_timestamp_ntz=True)
        return T.StructType([*(self.rows.schema[name] for name in schema.kept), *added])

    def mapped(self, function: Callable[[pa.Table], pa.Table], schema: Schema) -> Relation:
        return SparkRelation.of(self._tables.then(function, self._columns(schema)))

    def by_user(self, merges: Merges, function: Callable[[pa.Table], pa.Table], columns: pa.Schema) -> Relation:
        return SparkRelation.of(by_user.by_user(self._tables, merges, function).of_kind(0, from_arrow_schema(columns)))

    @contextmanager
    def summed(self, users: Relation, summing: Summing) -> Iterator[list[Relation]]:
        with _kept_tables(by_user.summed(self._tables, _tables_of(users), summing)) as sums:
            yield [SparkRelation.of(sums.of_kind(kind, self._columns(one))) for kind, one in enumerate(summing.schemas)]

    @contextmanager
    def kept(self) -> Iterator[Relation]:
        if self.made is not None:
            with _kept_tables(self.made) as tables:
                yield SparkRelation.of(tables)
            return
        with temporarily(self.rows.sparkSession, PACKING_SETTINGS):
            frame, release = cached(self.rows)
        try:
            yield SparkRelation(frame)
        finally:
            release()

    def totals(self, function: Callable[[pa.Table], pa.Table], merges: Merges) -> pa.Table:
        with _reading(self.rows):
            return self._tables.totals(function, merges)

    def to_arrow(self, most: int | None = None) -> pa.Table:
        with _reading(self.rows):
            return collect_arrow(self.rows if most is None else self.rows.limit(most))

    def pack(
        self, layout: Layout, settings: Settings, before: Source | None, attributes: KeyedAttributes | None
    ) -> Packed:
        earlier = None if before is None else (_tables_of(before.relation), before.layout)
        joined, partitions = None, settings.partitions
        if attributes is not None:
            joined = _tables_of(attributes.relation), attributes.key
            partitions = partitions_for(self.rows.sparkSession, attributes, partitions)
        pieces = packed_pieces(self._tables, layout, earlier, joined, partitions)
        return SparkPacked(pieces, layout, [self._tables.columns[alias] for alias in layout.key_aliases])


def _tables_of(relation: Relation) -> Tables:
    assert isinstance(relation, SparkRelation), "a run has one engine"
    return relation._tables
