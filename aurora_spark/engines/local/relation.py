"""The local engine's `Relation`: a stream of Arrow chunks, or a DuckDB query over such streams."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain, count

import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import cached
from aurora_spark.engines.interface import CLOCK, Merges, Packed, Relation, Schema, Summing
from aurora_spark.engines.local import by_user, database
from aurora_spark.engines.local.limits import Limits
from aurora_spark.engines.local.packed import LocalPacked, RowStream
from aurora_spark.engines.local.threads import in_threads
from aurora_spark.fit.source import KeyedAttributes, Source
from aurora_spark.input.types import type_name
from aurora_spark.packing import user_ids
from aurora_spark.packing.conversion import TIME, Conversion
from aurora_spark.packing.keyed_sums import all_merged
from aurora_spark.packing.layout import Layout
from aurora_spark.settings import Settings

_numbers = count()


def _with_hashes(aliases: Mapping[str, str], respelt: bool, chunk: pa.Table) -> pa.Table:
    hashes = {
        alias: user_ids.hash_ids(user_ids.without_placeholders(chunk[ids]), respelt) for alias, ids in aliases.items()
    }
    return pa.table(dict(zip(chunk.column_names, chunk.columns, strict=True)) | hashes)


def _with_clock(zone: str, chunk: pa.Table) -> pa.Table:
    return chunk.append_column(CLOCK, pc.local_timestamp(chunk[TIME].cast(pa.timestamp("us", zone))).cast(pa.int64()))


def _listed(kept: Sequence[str], computed: Mapping[str, str]) -> str:
    return ", ".join([*kept, *(f"{sql} AS {name}" for name, sql in computed.items())])


@dataclass(frozen=True, eq=False)
class LocalRelation:
    """`sql` can follow FROM. It is a query over the named `streams`, or the name of the only one."""

    sql: str
    streams: Mapping[str, RowStream]
    limits: Limits

    @classmethod
    def of(cls, rows: RowStream, limits: Limits) -> LocalRelation:
        """Returns the relation of a stream, which needs no database."""
        name = f"stream_{next(_numbers)}"
        return cls(name, {name: rows}, limits)

    @cached
    def rows(self) -> RowStream:
        if self.sql in self.streams:
            return self.streams[self.sql]
        sql = f"SELECT * FROM {self.sql}"
        schema = database.schema(sql, {name: rows.schema for name, rows in self.streams.items()})
        return RowStream(schema, partial(database.query, sql, self.streams, self.limits))

    @property
    def types(self) -> Mapping[str, str]:
        return {field.name: type_name(field.type) for field in self.rows.schema}

    def _query(self, sql: str) -> LocalRelation:
        return LocalRelation(f"({sql})", self.streams, self.limits)

    def select(self, *kept: str, **computed: str) -> Relation:
        return self._query(f"SELECT {_listed(kept, computed)} FROM {self.sql}")

    def where(self, condition: str) -> Relation:
        return self._query(f"SELECT * FROM {self.sql} WHERE {condition}")

    def _own(self, other: Relation | pa.Table) -> LocalRelation:
        return other if isinstance(other, LocalRelation) else LocalRelation.of(RowStream.of(other), self.limits)

    def union(self, other: Relation | pa.Table) -> Relation:
        other = self._own(other)
        sql = f"(SELECT * FROM {self.sql} UNION ALL BY NAME SELECT * FROM {other.sql})"
        return LocalRelation(sql, {**self.streams, **other.streams}, self.limits)

    def join(self, other: Relation | pa.Table, on: Sequence[str], how: str = "inner") -> Relation:
        other = self._own(other)
        sql = f"(SELECT * FROM {self.sql} AS one {how} JOIN {other.sql} AS other USING ({', '.join(on)}))"
        return LocalRelation(sql, {**self.streams, **other.streams}, self.limits)

    def group(self, keys: Sequence[str], **aggregates: str) -> Relation:
        return self._query(f"SELECT {_listed(keys, aggregates)} FROM {self.sql} GROUP BY {', '.join(keys) or '()'}")

    def by_chunk(self, function: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> LocalRelation:
        """Returns the rows that a function makes of each chunk, in threads."""
        chunks = self.rows.chunks
        return LocalRelation.of(RowStream(schema, lambda: in_threads(function, filter(len, chunks()))), self.limits)

    def _columns(self, schema: Schema) -> pa.Schema:
        return pa.schema([*map(self.rows.schema.field, schema.kept), *schema.added])

    def mapped(self, function: Callable[[pa.Table], pa.Table], schema: Schema) -> Relation:
        return self.by_chunk(function, self._columns(schema))

    def hashed(self, aliases: Mapping[str, str], respelt: bool = False) -> Relation:
        if not aliases:
            return self
        kinds = {field.name: field.type for field in self.rows.schema} | dict.fromkeys(aliases, pa.int64())
        return self.by_chunk(partial(_with_hashes, aliases, respelt), pa.schema(kinds))

    def converted(self, conversion: Conversion) -> Relation:
        if not (conversion.floats or conversion.time):
            return self
        return self.by_chunk(conversion.apply, conversion.schema(self.rows.schema))

    def with_clock(self, zone: str) -> Relation:
        return self.by_chunk(partial(_with_clock, zone), self.rows.schema.append(pa.field(CLOCK, pa.int64())))

    def by_user(self, merges: Merges, function: Callable[[pa.Table], pa.Table], columns: pa.Schema) -> Relation:
        def chunks() -> Iterator[pa.Table]:
            return by_user.by_user(self._merged(self.rows.chunks(), self.rows.schema, merges), function)

        return LocalRelation.of(RowStream(columns, chunks), self.limits)

    def _merged(self, chunks: Iterable[pa.Table], columns: pa.Schema, merges: Merges) -> pa.Table:
        def check(n_bytes: int) -> None:
            self.limits.require_memory(by_user.MERGING_GROWTH * n_bytes, "the users and their sums")

        return next(all_merged(chunks, merges, check), columns.empty_table())

    def totals(self, function: Callable[[pa.Table], pa.Table], merges: Merges) -> pa.Table:
        rows = self.by_chunk(function, function(self.rows.schema.empty_table()).schema).rows
        return self._merged(rows.chunks(), rows.schema, merges)

    @contextmanager
    def summed(self, users: Relation, summing: Summing) -> Iterator[list[Relation]]:
        held = [[self._columns(schema).empty_table()] for schema in summing.schemas]
        for kind, sums in by_user.summed(self.rows.chunks(), users.to_arrow(), summing, self.limits):
            held[kind].append(sums.cast(held[kind][0].schema))
        yield [self._own(pa.concat_tables(own)) for own in held]

    @contextmanager
    def kept(self) -> Iterator[Relation]:
        yield self._own(self.to_arrow())

    def to_arrow(self, most: int | None = None) -> pa.Table:
        if (stream := self.streams.get(self.sql)) is not None:
            chunks: Iterable[pa.Table] = chain([stream.schema.empty_table()], stream.chunks())
        else:
            sql = f"SELECT * FROM {self.sql}{'' if most is None else f' LIMIT {most}'}"
            chunks = database.query(sql, self.streams, self.limits)
        held, n_bytes, n_rows = [], 0, 0
        for chunk in chunks:
            held.append(chunk)
            self.limits.require_memory(n_bytes := n_bytes + chunk.nbytes, "the users and their sums")
            if most is not None and (n_rows := n_rows + len(chunk)) >= most:
                break
        return pa.concat_tables(held)[:most]

    def pack(
        self, layout: Layout, settings: Settings, before: Source | None, attributes: KeyedAttributes | None
    ) -> Packed:
        return LocalPacked(self.rows, layout, self.limits, before, attributes)
