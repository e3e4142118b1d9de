"""Makes columns of the fields inside maps, JSON text, and lists of keys and values.

No schema lists such fields. So a table gets those that the settings name, as in `properties.page`, and some row has.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import pyarrow as pa

from aurora_spark.engines.interface import InputTable, Selection
from aurora_spark.input import formulas, names, types
from aurora_spark.input.schemas import spelling
from aurora_spark.settings import Settings

# In SQL, a name with dots, or any name in backticks.
_IN_SQL = r"(?<![\w.`])(?P<dotted>[^\W\d]\w*(?:\.\w+)+)(?![\w.]|\s*\()|`(?P<whole>[^`]+)`"
# A typed value, as GA4 and OpenTelemetry keep one, is a struct with a field such as int_value for each type.
_OF_ONE_TYPE = "_value"


class Holder(Enum):
    """What a step goes into."""

    STRUCT = auto()
    MAP = auto()
    PAIRS = auto()  # a list of structs that have a key and a value
    JSON = auto()
    TYPED_VALUE = auto()


class Step(NamedTuple):
    """One step towards a field. A typed value has several `keys`, of which the first with a value counts, as text."""

    holder: Holder
    keys: tuple[str, ...]


class Field(NamedTuple):
    """The values of one type that some steps reach from a stored column. They are null where a step finds nothing."""

    column: str
    steps: tuple[Step, ...]
    type: pa.DataType


def _is_text(kind: pa.DataType) -> bool:
    return types.as_in_spark(kind) == pa.string()


def _names_in(kind: pa.DataType) -> list[str]:
    return [field.name for field in kind] if pa.types.is_struct(kind) else []


def _step(kind: pa.DataType, key: str) -> tuple[Step, pa.DataType] | None:
    """Returns the step to a key and the type that it reaches, or None if values of this type have no such key."""
    if name := spelling(key, _names_in(kind)):
        return Step(Holder.STRUCT, (name,)), kind.field(name).type
    if pa.types.is_map(kind):
        return (Step(Holder.MAP, (key,)), kind.item_type) if _is_text(kind.key_type) else None
    if (pa.types.is_list(kind) or pa.types.is_large_list(kind)) and {"key", "value"} <= {*_names_in(kind.value_type)}:
        pair = kind.value_type
        return (Step(Holder.PAIRS, (key,)), pair.field("value").type) if _is_text(pair.field("key").type) else None
    return (Step(Holder.JSON, (key,)), pa.string()) if _is_text(kind) else None


def _field(column: str, kind: pa.DataType, keys: Sequence[str]) -> Field | None:
    steps = []
    for key in keys:
        if (found := _step(kind, key)) is None:
            return None
        steps.append(found[0])
        kind = found[1]
    if typed := [name for name in _names_in(kind) if name.endswith(_OF_ONE_TYPE)]:
        return Field(column, (*steps, Step(Holder.TYPED_VALUE, (*typed,))), pa.string())
    return None if pa.types.is_nested(kind) else Field(column, (*steps,), types.as_in_spark(kind))


def _named(settings: Settings) -> Iterator[str]:
    yield from (*settings.by, *settings.unit, *names.identifying_names(settings), *names.other_names(settings))
    for text in filter(None, (*settings.metrics.values(), settings.exposure, settings.value)):
        yield from sorted(name for name in formulas.possible_names(text) if not re.search(r"[*/()]", name))
    for sql in names.sql_texts(settings):
        yield from names_in_sql(sql)


def names_in_sql(sql: str) -> list[str]:
    """Returns the names in SQL that may be those of fields."""
    return [found["dotted"] or found["whole"] for found in formulas.outside_quotes(_IN_SQL, sql)]


def with_names_replaced(sql: str, replacements: dict[str, str]) -> str:
    """Returns SQL with other text in place of some of its `names_in_sql`."""
    return formulas.substituted(
        _IN_SQL, lambda found: replacements.get(found["dotted"] or found["whole"], found[0]), sql
    )


def _possible(table: InputTable, settings: Settings) -> Iterator[tuple[str, Field]]:
    for name in dict.fromkeys(name for name in _named(settings) if not names.matches(name, table.names)):
        parts = name.split(".")
        for n_parts in range(len(parts) - 1, 0, -1):
            if len(holders := names.matches(".".join(parts[:n_parts]), table.names)) == 1:
                if field := _field(holders[0], table.stored_type(holders[0]), parts[n_parts:]):
                    yield name, field
                break


def add_fields(table: InputTable, settings: Settings) -> InputTable:
    """Gives a table the fields that the settings name. It reads rows until it has seen each, or to the end."""
    possible = dict(_possible(table, settings))
    table.fields, unseen = possible, {f"k{position}": name for position, name in enumerate(possible)}
    while unseen:
        rows = table.select(Selection(unseen, {}, (), None, summed=True))
        if not len(found := rows.where(" OR ".join(f"{alias} IS NOT NULL" for alias in unseen)).to_arrow(1)):
            break
        unseen = {alias: name for alias, name in unseen.items() if found[alias].null_count}
    table.fields = {name: field for name, field in possible.items() if name not in unseen.values()}
    return table
