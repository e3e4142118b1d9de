"""The columns of files that have types: the fields of their structs, and one schema for files that differ."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.input import types

# A column, and then the fields that lead from it to a value.
Route = tuple[str, ...]


def _below(route: Route, kind: pa.DataType) -> Iterator[tuple[Route, pa.DataType]]:
    if not pa.types.is_struct(kind):
        yield route, kind
        return
    for field in kind:
        yield from _below((*route, field.name), field.type)


def leaves(columns: pa.Schema) -> dict[str, tuple[Route, pa.DataType]]:
    """The values inside structs, under names such as `metrics.clicks`. A real column keeps its name."""
    found = (leaf for field in columns if pa.types.is_struct(field.type) for leaf in _below((field.name,), field.type))
    return {name: (route, kind) for route, kind in found if (name := ".".join(route)) not in columns.names}


def with_leaves(table: pa.Table | pa.RecordBatch) -> pa.Table | pa.RecordBatch:
    """Returns the table with a column for each of its `leaves`."""
    for name, ((column, *fields), _) in leaves(table.schema).items():
        table = table.append_column(name, pc.struct_field(table[column], fields))
    return table


def spelling(name: str, names: Sequence[str]) -> str | None:
    """As in Spark, files may differ in the case of a column's name."""
    return name if name in names else next((other for other in names if other.lower() == name.lower()), None)


def merged(schemas: Iterable[pa.Schema]) -> pa.Schema:
    """Every column that any of them has, in a type that holds all of its values."""
    kinds: dict[str, list[pa.DataType]] = {}
    for columns in schemas:
        earlier = [name for name in kinds if name not in columns.names]
        for field in columns:
            kinds.setdefault(spelling(field.name, earlier) or field.name, []).append(field.type)
    return pa.schema((name, types.common(found)) for name, found in kinds.items())
