"""How a report reads `effects`: with functions of Arrow tables, which each engine runs where the rows are."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.input import types
from aurora_spark.packing.grouping import number_rows
from aurora_spark.packing.keys import unit_ids
from aurora_spark.packing.rows import column
from aurora_spark.tables import schema

Tables = Iterable[pa.Table]


class Query(NamedTuple):
    """A query whose result is small enough for the driver, however large the run.

    Attributes:
        columns: The columns of `effects` that it reads, by the names that they take. A table may lack some.
        extract: Turns a chunk of those columns into rows of the `schema`.
        limit: Keeps a bounded number of extracted rows. It gives the same result if it is first applied to parts.
    """

    columns: dict[str, str]
    extract: Callable[[pa.Table], pa.Table]
    schema: pa.Schema
    limit: Callable[[Tables], Iterator[pa.Table]] | None = None

    def over(self, chunks: Tables) -> Iterator[pa.Table]:
        """Yields the result for some chunks."""
        rows = map(self.extract, chunks)
        return rows if self.limit is None else self.limit(rows)


# An engine's way to run a query on a run's `effects`.
Runner = Callable[[Any, Query], pa.Table]


def numbers(chunk: pa.Table, name: str) -> Array:
    """Returns a column of numbers with NaN for null, or all NaN if the table's format lacks it."""
    if name not in chunk.column_names:
        return np.full(len(chunk), np.nan)
    return column(chunk, name).cast(pa.float64()).to_numpy(False)


def texts(chunk: pa.Table, name: str) -> pa.Array:
    """Returns a column `as_text`, or all null if the table's format lacks it."""
    return as_text(column(chunk, name)) if name in chunk.column_names else pa.nulls(len(chunk), pa.string())


def as_text(values: pa.Array) -> pa.Array:
    """Returns values as the text that the page shows."""
    values = _as_stored(values)
    if pa.types.is_binary(values.type):
        return pa.array([value.hex() for value in values.to_pylist()], pa.string())
    return types.cast(values, pa.string())


def _as_stored(values: pa.Array) -> pa.Array:
    """Returns the values in the type that Delta gives them, so that a run reads the same before it is written."""
    kind = types.as_in_spark(values.type)
    return values.cast(kind, safe=False) if pa.types.is_timestamp(kind) else types.cast(values, kind)


def key_hashes(keys: Sequence[pa.Array]) -> Array:
    """Returns a hash of each unit's key, from the `texts` of its columns."""
    return unit_ids(keys).view(np.int64)


class Locator(NamedTuple):
    """Tells which comparison and which unit each row of `effects` is about."""

    by: tuple[str, ...]
    unit: tuple[str, ...]
    scopes: list[tuple[Any, ...]]  # the group, arm and metric of each comparison that is wanted

    @property
    def _scope_aliases(self) -> list[str]:
        return [*(f"by{place}" for place in range(len(self.by))), "arm", "metric"]

    @property
    def key_aliases(self) -> list[str]:
        """The names that the columns of the unit's key take, which no figure has."""
        return [f"key{place}" for place in range(len(self.unit))]

    def columns(self, names: Iterable[str]) -> dict[str, str]:
        """Returns the `columns` of a query that reads these too."""
        added = schema.added_names("effects", [*self.by, *self.unit])
        own = zip([*self._scope_aliases, *self.key_aliases], [*self.by, "arm", "metric", *self.unit], strict=True)
        return dict(own) | {name: added.get(name, name) for name in names}

    def locate(self, chunk: pa.Table) -> tuple[pa.Table, Array, Array]:
        """Returns the rows of the wanted comparisons, each one's position in `scopes`, and its `key_hashes`."""
        together = []
        for alias, wanted in zip(self._scope_aliases, zip(*self.scopes, strict=True), strict=True):
            values = column(chunk, alias)
            values = types.cast(values, types.plain(values.type))
            together.append(pa.concat_arrays([pa.array(wanted, values.type), values]))
        codes = number_rows(together, len(self.scopes) + len(chunk))
        places = np.full(codes.max() + 1, -1, dtype=np.int32)
        places[codes[: len(self.scopes)]] = np.arange(len(self.scopes))
        comparison = places[codes[len(self.scopes) :]]
        chunk = chunk.filter(comparison >= 0)
        return chunk, comparison[comparison >= 0], key_hashes([texts(chunk, alias) for alias in self.key_aliases])
