"""Keeps users' text out of Spark's parser, and gives our columns their Spark types."""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import datetime

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from aurora_spark.engines.spark.versions import arrow_type
from aurora_spark.errors import SettingsError
from aurora_spark.input.keys import as_scalar
from aurora_spark.wording import setting

_TYPES = {
    "string": T.StringType(),
    "double": T.DoubleType(),
    "int": T.IntegerType(),
    "bigint": T.LongType(),
    "boolean": T.BooleanType(),
}


def identifier(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def table_name(given: str, keyword: str) -> str:
    """A dotted name with every part quoted. A part that holds a dot must come in backticks."""
    part = r"`(?:[^`]|``)+`|[^.`]+"
    if not re.fullmatch(rf"(?:{part})(?:\.(?:{part}))*", given) or "${" in given:
        raise SettingsError(f"{setting(keyword)} must be a name such as catalog.schema or `odd.name`, not {given!r}.")
    return ".".join(one if one.startswith("`") else identifier(one) for one in re.findall(part, given))


def named(name: str) -> Column:
    """The column with exactly this name, dots and all."""
    return F.col(identifier(name))


def has_key(name: str, kind: T.DataType, value: object) -> Column:
    """Returns the condition that a key column of this type has a caller's value."""
    typed = as_scalar(value, arrow_type(kind)).as_py()
    # A constant made from Python's own time would depend on this machine's zone.
    return named(name) == F.lit(typed.isoformat() if isinstance(typed, datetime) else typed).cast(kind)


def literal(text: str) -> str:
    """A string constant in hexadecimal, which no quoting rule or ${variable} substitution can alter."""
    return f"CAST(X'{text.encode().hex()}' AS STRING)"


def struct_fields(columns: Mapping[str, str]) -> list[T.StructField]:
    """Spark fields for one of the column lists in `schema`."""
    return [T.StructField(name, _TYPES[kind]) for name, kind in columns.items()]


def arrow_schema(frame: DataFrame) -> pa.Schema:
    """The frame's columns in Arrow's types."""
    return pa.schema((field.name, arrow_type(field.dataType)) for field in frame.schema.fields)
