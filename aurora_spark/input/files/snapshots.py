"""Makes the `Snapshot` of plain files or of a Delta table, in the same way for both engines."""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from hashlib import blake2b
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from aurora_spark.engines.interface import InputTable, Snapshot
from aurora_spark.errors import DataError
from aurora_spark.input.column_types import ColumnTypes
from aurora_spark.input.files.location import Found, Location
from aurora_spark.input.times import TimeColumn

# The types whose least value in a file is also its earliest time. That of text or of numbers need not be.
ORDERED_TYPES = ("timestamp", "timestamp_ntz", "date")
COLUMN_MAPPING = "delta.columnMapping.mode"


def _digest(*parts: object) -> str:
    """Returns a short name. The cells keep one for every file, and no path, which might hold a password."""
    return blake2b(json.dumps(parts, default=str).encode(), digest_size=8).hexdigest()


def of_files(
    found: Found, location: Location, column_types: ColumnTypes, open_found: Callable[[Found], InputTable]
) -> Snapshot | None:
    """Returns the snapshot of plain files, each of which is known by its path, its size and its times."""
    if (listing := found.listing) is None:
        return None
    entries = {_digest(*entry): entry for entry in found.entries}

    def only(names: Collection[str]) -> InputTable:
        table = open_found(replace(found, listing=replace(listing, entries=sorted(entries[name] for name in names))))
        # A few files may not show what all do, such as whether the day comes first.
        table.column_types = column_types
        return table

    return Snapshot(_digest(found.format, location.text), dict.fromkeys(entries), only=only)


def delta_identity(table_id: str, schema: str) -> str:
    """Returns the `table` of a Delta table with this schema in JSON. Renaming a column changes no file."""
    return _digest(table_id, [(field["name"], field["type"]) for field in json.loads(schema)["fields"]])


def has_earliest_times(schema: str, properties: Mapping[str, str], time: TimeColumn) -> bool:
    """Says whether a Delta log's least value under the column's name is the earliest time in a file."""
    kinds = {field["name"]: field["type"] for field in json.loads(schema)["fields"]}
    return kinds.get(time.name) in ORDERED_TYPES and properties.get(COLUMN_MAPPING, "none") == "none"


def delta_files(files: Iterable[tuple[str, Any, Any]], least: pa.Array, time: TimeColumn) -> dict[str, int | None]:
    """Returns the `files` from each one's path and its deletion vector's place and offset, and their `least` times."""
    names = [_digest(unquote(unquote(path)), vector, offset) for path, vector, offset in files]
    try:
        return dict(zip(names, time._replace(ends_day=False).micros(least).to_pylist(), strict=True))
    except DataError:
        return dict.fromkeys(names)
