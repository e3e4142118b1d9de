"""Evaluates a user's filter and the terms of aggregates in DuckDB, for those that it reads as Spark does."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa

from aurora_spark.engines.interface import InputTable
from aurora_spark.engines.local import database
from aurora_spark.errors import NeedsSparkError, SettingsError
from aurora_spark.input import types
from aurora_spark.input.formulas import COUNT_IF, SqlAggregate
from aurora_spark.input.sql.coercion import NotPortable
from aurora_spark.input.typed_column import TypedColumn
from aurora_spark.packing.keys import is_text
from aurora_spark.runtime.libraries import require_libraries
from aurora_spark.wording import first_line, setting


class Expression(NamedTuple):
    """DuckDB's `sql` over some of a chunk's `columns`. `described` is how a message quotes it."""

    sql: str
    columns: Sequence[TypedColumn]
    described: str


class Expressions:
    """Translates and evaluates expressions over a table's columns."""

    def __init__(self, table: InputTable) -> None:
        require_libraries("duckdb", "sqlglot")
        self._table = table

    def _translate(self, sql: str, is_condition: bool, keyword: str) -> Expression:
        from aurora_spark.input.sql.translation import translate

        typed = self._table.column_types.in_sql(sql, is_condition)

        def type_name(name: str) -> str:
            kind = typed.get(name, TypedColumn(name)).arrow_type(self._table.type_of(name))
            return types.type_name(types.as_in_sql(kind))

        try:
            found = translate(sql, self._table.names, type_name, is_condition)
        except NotPortable as error:
            raise NeedsSparkError(f"the SQL {sql!r} may not be read here as Spark reads it: {error}") from None
        except SettingsError as error:
            raise SettingsError(f"{setting(keyword)} {sql!r} is not valid here: {error}.") from None
        return Expression(found.sql, [typed.get(name, TypedColumn(name)) for name in found.columns], sql)

    def condition(self, sql: str) -> Expression:
        """Returns a filter, which is false where it is unknown."""
        found = self._translate(sql, True, "where")
        return found._replace(sql=f"coalesce({found.sql}, FALSE)")

    def term(self, aggregate: SqlAggregate) -> Expression:
        """Returns what each row adds to an aggregate."""
        found = self._translate(aggregate.sql, aggregate.function == COUNT_IF, "metrics")
        if aggregate.function == COUNT_IF:
            return found._replace(sql=f"CASE WHEN {found.sql} THEN 1e0 ELSE 0e0 END")
        return found

    def evaluate(self, expression: Expression, chunk: pa.Table) -> pa.ChunkedArray:
        """Returns the value in each row. Raises a NeedsSparkError if the engines may differ on any."""
        import duckdb

        columns = {f"c{i}": chunk[column.label] for i, column in enumerate(expression.columns)}
        columns = {alias: values.cast(types.as_in_sql(values.type), safe=False) for alias, values in columns.items()}
        try:
            # Chunks are already shared among threads.
            with database.in_this_thread() as cursor:
                cursor.register("chunk", pa.table(columns or {"c0": pa.repeat(True, len(chunk))}))
                result: pa.Table = cursor.sql(f"SELECT {expression.sql} FROM chunk").to_arrow_table()
                return result.column(0)
        except duckdb.Error as error:
            cause = first_line(error).partition(": ")[2]
            raise NeedsSparkError(f"the SQL {expression.described!r} fails here on some row: {cause}") from None

    def evaluate_all(self, expressions: Mapping[str, Expression], chunk: pa.Table) -> dict[str, pa.ChunkedArray]:
        """Returns `evaluate` for each. One over a single column of text is evaluated once for each value."""
        found, encoded = {}, {}
        for alias, expression in expressions.items():
            name, *others = {column.label for column in expression.columns} or [None]
            if others or name is None or not is_text(chunk[name].type):
                found[alias] = self.evaluate(expression, chunk)
                continue
            if name not in encoded:
                encoded[name] = chunk[name].combine_chunks().dictionary_encode(null_encoding="encode")
            found[alias] = self.evaluate(expression, pa.table({name: encoded[name].dictionary})).take(
                encoded[name].indices
            )
        return found
