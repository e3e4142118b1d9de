"""Reads JSON Lines into the types that Spark would find."""

from __future__ import annotations

import io
import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from aurora_spark.errors import DataError, NeedsSparkError
from aurora_spark.local.types import MAX_DIGITS

LARGEST_INTEGER = 2**63 - 1
# Spark keeps larger integers as decimals of at least this many digits.
LONG_DIGITS = 20


def _quickly(content: bytes) -> pa.Table | None:
    """With Arrow's parser. None if that refuses the text, or rounds an integer that is too large for it."""
    try:
        table = arrow_json.read_json(io.BytesIO(content))
        # Arrow takes text that looks like a date for a time. Spark keeps it.
        if dated := [(field.name, pa.string()) for field in table.schema if pa.types.is_timestamp(field.type)]:
            options = arrow_json.ParseOptions(explicit_schema=pa.schema(dated))
            table = arrow_json.read_json(io.BytesIO(content), parse_options=options)
    except pa.ArrowInvalid:
        return None
    doubles = (values for values in table.columns if pa.types.is_floating(values.type))
    return None if any((pc.max(pc.abs(values)).as_py() or 0) >= LARGEST_INTEGER for values in doubles) else table


def _records(content: bytes, name: str) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(content.splitlines(), 1):
        try:
            parsed = json.loads(line) if line.strip() else []
        except ValueError:
            if line.lstrip(b" \t[").startswith(b"{'"):
                raise NeedsSparkError(f"{name} is JSON in single quotes") from None
            parsed = None
        records: list[Any] = parsed if isinstance(parsed, list) else [parsed]
        if not all(isinstance(record, dict) for record in records):
            raise DataError(f"Line {number:,} of {name} is malformed: {line[:100]!r}. Each line must be a JSON object.")
        yield from records


def _column(values: list[Any]) -> pa.Array:
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {int} and (largest := max(abs(value or 0) for value in values)) < 10**MAX_DIGITS:
        digits = max(len(str(largest)), LONG_DIGITS)
        return pa.array(values, pa.int64() if largest <= LARGEST_INTEGER else pa.decimal128(digits, 0))
    if kinds and kinds <= {int, float}:
        return pa.array([None if value is None else float(value) for value in values])
    if kinds in ({dict}, {list}):
        # No run can use such a column, so only its kind is kept.
        return pa.nulls(len(values), pa.struct([]) if kinds == {dict} else pa.list_(pa.string()))
    if len(kinds) > 1:
        values = [value if isinstance(value, str | None) else json.dumps(value) for value in values]
    return pa.array(values)


def read_json(content: bytes, name: str) -> pa.Table:
    """A file's rows. A column of mixed kinds is text. Raises a DataError that names a malformed line."""
    if (table := _quickly(content)) is not None:
        return table
    records = list(_records(content, name))
    names = dict.fromkeys(key for record in records for key in record)
    return pa.table({key: _column([record.get(key) for record in records]) for key in names})
