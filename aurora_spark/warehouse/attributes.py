"""Checks a table of attributes, and settles how its keys are compared with the units'."""

from __future__ import annotations

from functools import partial

import pyarrow as pa

from aurora_spark.core.records import Finding
from aurora_spark.engines.interface import InputTable, Relation, Schema, Selection
from aurora_spark.errors import DataError
from aurora_spark.fit.earlier import naming
from aurora_spark.fit.source import KeyedAttributes
from aurora_spark.input.names import find
from aurora_spark.packing.attribute_join import JOIN_KEY, JoinKey
from aurora_spark.packing.conversion import Conversion
from aurora_spark.packing.layout import ATTRIBUTES, LISTED, Layout
from aurora_spark.packing.row_counts import of_other_table, row_counts
from aurora_spark.packing.row_stats import RowStats
from aurora_spark.warehouse.assignments import is_missing, notes_of, without_notes

PREFIX = f"In the {ATTRIBUTES}: "
naming_the_attributes = partial(naming, PREFIX, "where")


class Attributes:
    """The table's keys, under the units' aliases, and those of its columns that the layout names."""

    def __init__(self, table: InputTable, layout: Layout) -> None:
        self.table = table
        aliases = layout.unit_aliases
        self.keys = {
            alias: find(name, table.names, "unit", ATTRIBUTES) for alias, name in zip(aliases, layout.unit, strict=True)
        }
        joined = {alias: one for alias, one in layout.attribute_aliases(joined=True).items() if one is not LISTED}
        self.values, self.marker = list(joined), f"a{layout.attributes.index(LISTED)}"
        floats = {alias: one.source for alias, one in joined.items() if not one.categorical}
        columns = self.keys | {alias: one.source for alias, one in joined.items()}
        with naming_the_attributes():
            rows = table.select(Selection(columns, {}, self.keys, None, summed=False, numbers=floats))
            self.rows = rows.converted(Conversion(floats, table.column_types.decimal([*floats.values()])))

    def _row_stats(self) -> RowStats:
        row_stats = RowStats.empty()
        lacks_key = " OR ".join(is_missing(alias, self.rows) for alias in self.keys)
        notes = notes_of(self.rows)
        counts = self.rows.select(*notes, no_unit=lacks_key).group([*notes, "no_unit"], n_rows="count(*)")
        for row in without_notes(counts.to_arrow(), row_stats).to_pylist():
            row_stats.counts["no_unit" if row["no_unit"] else "rows", None] = row["n_rows"]
        return row_stats

    def _repeated_unit(self, rows: Relation, key: JoinKey) -> str | None:
        """Returns the message for a unit that has several rows, or None."""
        keyed = rows.select(*self.keys).mapped(key.added_to, Schema([*self.keys], pa.schema({JOIN_KEY: pa.int64()})))
        shown = {f"shown_{alias}": f"min({alias})" for alias in self.keys}
        repeated = keyed.group([JOIN_KEY], n_rows="count(*)", **shown).where("n_rows > 1")
        if not (found := repeated.to_arrow(1).to_pylist()):
            return None
        unit = ", ".join(f"{name}={found[0][f'shown_{alias}']!r}" for alias, name in self.keys.items())
        return f"The unit with {unit} has {found[0]['n_rows']:,} rows. Keep one row for each unit."

    def keyed_for(self, rows: Relation) -> tuple[KeyedAttributes, list[Finding]]:
        """Returns the attributes as they are to be joined to these rows' units, and what there is to say of the table.

        Keys match as users' ids do, whatever their spelling. Where that would merge rows of the table, a key that has
        one type in both tables must be equal.
        """
        own = self.rows.where(" AND ".join(f"NOT ({is_missing(alias, self.rows)})" for alias in self.keys))
        unlike = [alias for alias in self.keys if rows.types[alias] != own.types[alias]]
        spelt = [alias for alias in self.keys if alias in unlike or own.types[alias] == "string"]
        with naming_the_attributes():
            row_stats = self._row_stats()
            for key in [JoinKey([*self.keys], spelt, True), JoinKey([*self.keys], unlike, False)][: 1 + bool(spelt)]:
                if (fault := self._repeated_unit(own, key)) is None:
                    break
            else:
                raise DataError(fault)
        findings = of_other_table([*(one for _, one in row_counts(row_stats)), *self.table.notes], "attributes", PREFIX)
        own = own.select(*self.keys, *self.values, **{self.marker: "1e0"})
        return KeyedAttributes(own, key, row_stats.counts.get(("rows", None), 0)), [*findings]
