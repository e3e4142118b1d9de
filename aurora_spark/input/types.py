"""Arrow's types as Spark would read them, so that both engines give a key column the same type."""

from __future__ import annotations

import re
from collections.abc import Iterable
from uuid import UUID

import pyarrow as pa
from pyarrow import parquet

_NAMED = {
    "boolean": pa.bool_(),
    "tinyint": pa.int8(),
    "smallint": pa.int16(),
    "int": pa.int32(),
    "bigint": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "string": pa.string(),
    "binary": pa.binary(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us", "UTC"),
    "timestamp_ntz": pa.timestamp("us"),
}
_NAMES = {kind: name for name, kind in _NAMED.items()}
# Spark lacks these types, and takes the smallest of its own that holds every value.
_WIDENED = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.float16(): pa.float32(),
    pa.large_string(): pa.string(),
    pa.date64(): pa.date32(),
}
# SQL sees these types as wider ones. Arithmetic in them would overflow or round, and differently by Spark's ANSI mode.
_IN_SQL = {pa.int8(): pa.int32(), pa.int16(): pa.int32(), pa.float32(): pa.float64()}
# The most digits in one of Spark's decimals.
MAX_DIGITS = 38
_VIEWS = (pa.types.is_string_view, pa.types.is_binary_view)


def is_uuid(kind: pa.DataType) -> bool:
    """Whether it is Arrow's extension type for UUIDs."""
    return getattr(kind, "extension_name", None) == "arrow.uuid"


def plain(kind: pa.DataType) -> pa.DataType:
    """The type without its encoding: dictionaries, views and extensions are undone, and a UUID is its usual text."""
    if is_uuid(kind):
        return pa.string()
    if pa.types.is_dictionary(kind):
        return plain(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return plain(kind.storage_type)
    if pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind) or pa.types.is_fixed_size_binary(kind):
        return pa.binary()
    return pa.large_string() if pa.types.is_string_view(kind) else pa.string() if pa.types.is_null(kind) else kind


def as_in_spark(kind: pa.DataType) -> pa.DataType:
    """The type in which Spark, and so a Delta table, holds these values."""
    kind = plain(kind)
    if pa.types.is_timestamp(kind):
        return _NAMED["timestamp" if kind.tz else "timestamp_ntz"]
    if pa.types.is_decimal(kind) and kind.precision <= MAX_DIGITS:
        return pa.decimal128(kind.precision, kind.scale)
    return _WIDENED.get(kind, kind)


def as_in_sql(kind: pa.DataType) -> pa.DataType:
    """Returns the type in which a user's SQL sees these values."""
    return _IN_SQL.get(kind := as_in_spark(kind), kind)


def type_name(kind: pa.DataType) -> str:
    """Returns a type's name in Spark SQL, or Arrow's name for a type that Delta lacks."""
    kind = as_in_spark(kind)
    return f"decimal({kind.precision},{kind.scale})" if pa.types.is_decimal128(kind) else _NAMES.get(kind, str(kind))


def named_type(name: str) -> pa.DataType | None:
    """Returns the Arrow type that has this name in Spark SQL, or None for a type that Delta lacks."""
    decimal = re.fullmatch(r"decimal\((\d+),(\d+)\)", name)
    return pa.decimal128(int(decimal[1]), int(decimal[2])) if decimal else _NAMED.get(name)


def common(kinds: Iterable[pa.DataType]) -> pa.DataType:
    """A type that holds the values of all these. Failing any other, that is text."""
    schemas = [pa.schema([("values", as_in_spark(kind))]) for kind in set(kinds) if not pa.types.is_null(kind)]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive")[0].type if schemas else pa.string()
    except pa.ArrowException:
        return pa.string()


def is_numeric(kind: pa.DataType) -> bool:
    """Whether the values are quantities."""
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def parquet_schema(file: parquet.ParquetFile) -> pa.Schema:
    """A Parquet file's columns. INT96 is how Spark stores an instant, which Arrow would take for a time in no zone."""
    instants = {column.path for column in file.schema if column.physical_type == "INT96"}

    def zoned(field: pa.Field, path: str) -> pa.Field:
        if pa.types.is_struct(field.type):
            return field.with_type(pa.struct([zoned(inner, f"{path}.{inner.name}") for inner in field.type]))
        return field.with_type(_NAMED["timestamp"]) if path in instants else field

    return pa.schema(zoned(field, field.name) for field in file.schema_arrow)


def cast(values: pa.Array | pa.ChunkedArray, kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    """Arrow's cast, with the cases that it lacks. Raises an ArrowInvalid where a value would change."""
    if is_uuid(values.type):
        values = pa.array([None if one is None else str(one) for one in values.to_pylist()], pa.string())
    if is_uuid(kind):
        return pa.array([UUID(one).bytes for one in values.to_pylist()], kind.storage_type).cast(kind)
    if pa.types.is_dictionary(values.type) and pa.types.is_string_view(values.type.value_type):
        values = values.cast(pa.dictionary(values.type.index_type, pa.large_string()))
    if pa.types.is_dictionary(kind):
        values = values.dictionary_encode()
    try:
        return values.cast(kind)
    except pa.ArrowNotImplementedError:
        if not any(is_view(one) for one in (values.type, kind) for is_view in _VIEWS):
            raise
    # Before 18, PyArrow has no casts to or from views, which are how deltalake and Polars give text.
    copy = pa.array(values.to_numpy(zero_copy_only=False), plain(values.type))
    return pa.array(copy.to_pylist(), kind) if any(is_view(kind) for is_view in _VIEWS) else copy.cast(kind)
