"""Joins the table of attributes to units as they are packed: once for each unit, however many rows it has."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.packing import user_ids
from aurora_spark.packing.keys import row_hashes, unit_ids
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.rows import column

# The column that holds a row's `JoinKey`.
JOIN_KEY = "join_key"


def _id_hashes(keys: pa.Array, respelt: bool) -> pa.Array:
    """Returns hashes that equal ids share, whatever their types."""
    encoded = keys.dictionary_encode()
    text = user_ids.hashed_text(user_ids.without_placeholders(encoded.dictionary), respelt)
    hashes = unit_ids([text.fill_null(b"")])
    # What is no user's id, such as NA, may still be a unit's key. It is joined as it is written, and to no id.
    if text.null_count:
        hashes[text.is_null().to_numpy(False)] = ~unit_ids([encoded.dictionary.filter(text.is_null())])
    return pa.array(hashes).take(encoded.indices)


def _comparable(keys: pa.Array) -> pa.Array:
    """Returns times as numbers, since two tables may hold one moment in different zones, or to different precisions."""
    if not pa.types.is_timestamp(keys.type):
        return keys
    return keys.cast(pa.timestamp("us", keys.type.tz), safe=False).cast(pa.int64())


class JoinKey(NamedTuple):
    """How the units' keys in two tables are compared.

    Those of the `aliases` that are `as_ids` are compared as users' ids are, and the others must be equal. If they are
    `respelt`, ids that differ only in spelling are the same.
    """

    aliases: Sequence[str]
    as_ids: Sequence[str]
    respelt: bool

    def of(self, rows: pa.Table) -> Array:
        """Returns a 64-bit hash (N,) of each row's unit. No key may be null."""
        keys = {alias: column(rows, alias) for alias in self.aliases}
        own = [
            _id_hashes(one, self.respelt) if alias in self.as_ids else _comparable(one) for alias, one in keys.items()
        ]
        return row_hashes(own, len(rows)).view(np.int64)

    def added_to(self, rows: pa.Table) -> pa.Table:
        """Returns the rows with the column JOIN_KEY."""
        return rows.append_column(JOIN_KEY, pa.array(self.of(rows)))


class AttributeIndex:
    """Some units' attributes, in memory. The `tables` have JOIN_KEY, of which no value comes twice."""

    def __init__(self, key: JoinKey, tables: Sequence[pa.Table], layout: Layout) -> None:
        self._key, joined = key, layout.attribute_aliases(joined=True)
        if not tables:
            kinds = {alias: pa.string() if one.categorical else pa.float64() for alias, one in joined.items()}
            tables = [pa.schema(kinds | {JOIN_KEY: pa.int64()}).empty_table()]
        rows = pa.concat_tables(tables)
        self._values, hashes = rows.select([*joined]).combine_chunks(), rows[JOIN_KEY].to_numpy()
        self._places = np.argsort(hashes)
        self._sorted = hashes[self._places]

    def added_to(self, units: pa.Table) -> pa.Table:
        """Returns the rows of some units with their attributes, which are null for a unit that the table lacks."""
        hashes, places = self._key.of(units), pa.nulls(len(units), pa.int64())
        if len(self._sorted):
            at = np.searchsorted(self._sorted, hashes).clip(max=len(self._sorted) - 1)
            places = pa.array(self._places[at], mask=self._sorted[at] != hashes)
        found = self._values.take(places)
        return pa.table([*units.columns, *found.columns], [*units.column_names, *found.column_names])
