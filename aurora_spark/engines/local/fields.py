"""Takes fields out of a chunk's columns, with DuckDB's functions."""

from __future__ import annotations

from collections.abc import Mapping

import pyarrow as pa

from aurora_spark.engines.local import database
from aurora_spark.input.fields import Field, Holder, Step
from aurora_spark.input.sql.coercion import quoted


def _inside(values: str, step: Step) -> str:
    key = step.keys[0]
    match step.holder:
        case Holder.STRUCT:
            return f"struct_extract({values}, {quoted(key)})"
        case Holder.MAP:
            return f"map_extract({values}, {quoted(key)})[1]"
        case Holder.PAIRS:
            return f"[pair['value'] FOR pair IN {values} IF pair['key'] = {quoted(key)}][1]"
        case Holder.JSON:
            pointer = quoted("/" + key.replace("~", "~0").replace("/", "~1"))
            is_object = f"json_valid({values}) AND NOT starts_with(ltrim({values}), '[')"
            return f"json_extract_string(CASE WHEN {is_object} THEN {values} END, {pointer})"
        case Holder.TYPED_VALUE:
            texts = {name: f"CAST(struct_extract({values}, {quoted(name)}) AS VARCHAR)" for name in step.keys}
            # pandas holds integers beside nulls as floats.
            options = (
                rf"regexp_replace({text}, '\.0$', '')" if name == "int_value" else text for name, text in texts.items()
            )
            return f"coalesce({', '.join(options)})"


def with_fields(fields: Mapping[str, Field], chunk: pa.Table) -> pa.Table:
    """Returns a chunk that has the fields' columns, with a column for each field."""
    with database.in_this_thread() as cursor:
        for name, field in fields.items():
            values = "holder"
            for step in field.steps:
                values = _inside(values, step)
            cursor.register("chunk", pa.table({"holder": chunk[field.column]}))
            found: pa.Table = cursor.sql(f"SELECT {values} FROM chunk").to_arrow_table()
            chunk = chunk.append_column(name, found.column(0).cast(field.type, safe=False))
    return chunk
