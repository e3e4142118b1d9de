"""Reads JSON, in lines or indented, into the types that Spark would find."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from aurora_spark.errors import DataError, NeedsSparkError
from aurora_spark.input.delimited.dialect import HEAD_BYTES
from aurora_spark.input.encoding import encoding_of
from aurora_spark.input.schemas import with_leaves
from aurora_spark.input.types import MAX_DIGITS

LARGEST_INTEGER = 2**63 - 1
# Spark keeps larger integers as decimals of at least this many digits.
LONG_DIGITS = 20
# Values inside more objects than this cannot be used. Parsers recurse, and Arrow's would crash the process.
DEEPEST = 50
_NOT_NESTING = bytes(set(range(256)) - set(b"[]{}\n"))
_SPACE = re.compile(r"\s*")


def _decoded(content: bytes) -> str:
    return content.decode(encoding_of(content), "replace")


def starts_as_json(head: bytes) -> bool:
    """Whether a file starts with an object, or with an array that is empty or holds objects."""
    return re.match(r"\s*(\{|\[\s*[{\]])", _decoded(head)) is not None


def is_in_lines(head: bytes) -> bool:
    """Whether a file that starts so has whole values on each line, in UTF-8, as Spark's own reader needs."""
    first, ends, _ = _decoded(head).lstrip().partition("\n")
    return encoding_of(head).startswith("utf-8") and (not ends or first.rstrip().endswith(("}", "]")))


def _may_be_too_deep(content: bytes) -> bool:
    """Says whether any line opens more than DEEPEST brackets at once. Those inside strings count too."""
    marks = np.frombuffer(content.translate(None, _NOT_NESTING), np.uint8)
    steps = np.isin(marks, [*b"[{"]).view(np.int8) - np.isin(marks, [*b"]}"]).view(np.int8)
    depths = np.cumsum(steps, dtype=np.int32)
    line_ends = np.flatnonzero(marks == ord("\n"))
    starts = np.append(0, line_ends)
    return bool(len(marks)) and (np.maximum.reduceat(depths, starts) - depths[starts]).max() > DEEPEST


def _quickly(content: bytes) -> pa.Table | None:
    """Returns the rows by Arrow's parser, or None if that refuses them, rounds an integer, or retypes a date."""
    if not is_in_lines(content[:HEAD_BYTES]) or _may_be_too_deep(content):
        return None
    try:
        table = arrow_json.read_json(io.BytesIO(content))
        # Arrow takes text that looks like a date for a time. Spark keeps it.
        if dated := [(field.name, pa.string()) for field in table.schema if pa.types.is_timestamp(field.type)]:
            options = arrow_json.ParseOptions(explicit_schema=pa.schema(dated))
            table = arrow_json.read_json(io.BytesIO(content), parse_options=options)
    except pa.ArrowInvalid:
        return None
    flat = with_leaves(table)
    if any(pa.types.is_timestamp(kind) for kind in flat.schema.types):
        return None
    doubles = (values for values in flat.columns if pa.types.is_floating(values.type))
    return None if any((pc.max(pc.abs(values)).as_py() or 0) >= LARGEST_INTEGER for values in doubles) else table


def _records(content: bytes, name: str) -> Iterator[dict[str, Any]]:
    """Yields the records in any number of objects and arrays of objects, however they are laid out."""
    text, decode, end = _decoded(content), json.JSONDecoder().raw_decode, 0
    while (start := _SPACE.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        fault = start
        try:
            parsed, end = decode(text, start)
        except RecursionError:
            raise DataError(f"{name} has values that are nested hundreds deep. Save it without them.") from None
        except json.JSONDecodeError as error:
            if text[start : start + 100].lstrip(" \t[").startswith("{'"):
                raise NeedsSparkError(f"{name} is JSON in single quotes") from None
            parsed, fault = None, start if is_in_lines(content[:HEAD_BYTES]) else error.pos
        records: list[Any] = parsed if isinstance(parsed, list) else [parsed]
        if not all(isinstance(record, dict) for record in records):
            number, line = text.count("\n", 0, fault) + 1, text[text.rfind("\n", 0, fault) + 1 :][:100].splitlines()[:1]
            raise DataError(
                f"Line {number:,} of {name} is malformed: {''.join(line)!r}. Each row must be a JSON object."
            )
        yield from records


def _columns(records: list[dict[str, Any]], depth: int = 0) -> dict[str, pa.Array]:
    names = dict.fromkeys(key for record in records for key in record)
    return {key: _column([record.get(key) for record in records], depth) for key in names}


def _column(values: list[Any], depth: int) -> pa.Array:
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {int} and (largest := max(abs(value or 0) for value in values)) < 10**MAX_DIGITS:
        digits = max(len(str(largest)), LONG_DIGITS)
        return pa.array(values, pa.int64() if largest <= LARGEST_INTEGER else pa.decimal128(digits, 0))
    if kinds and kinds <= {int, float}:
        return pa.array([None if value is None else float(value) for value in values])
    if kinds == {dict} and depth < DEEPEST and (fields := _columns([value or {} for value in values], depth + 1)):
        return pa.StructArray.from_arrays(list(fields.values()), list(fields))
    if kinds in ({dict}, {list}):
        # No run can use such a column, so only its kind is kept.
        return pa.nulls(len(values), pa.struct([]) if kinds == {dict} else pa.list_(pa.string()))
    if len(kinds) > 1:
        values = [value if isinstance(value, str | None) else json.dumps(value) for value in values]
    return pa.array(values)


def read_json(content: bytes, name: str, before_python: Callable[[], object] = lambda: None) -> pa.Table:
    """A file's rows. A column of mixed kinds is text. Raises a DataError that names a malformed line.

    `before_python` is called if the text must be parsed into Python's objects, which take far more memory.
    """
    if (table := _quickly(content)) is not None:
        return table
    before_python()
    return pa.table(_columns(list(_records(content, name))))
