"""Gives rows their units' columns from a table of attributes."""

from __future__ import annotations

from functools import partial

from aurora_spark.core.records import Finding
from aurora_spark.engines.interface import InputTable, Relation, Selection
from aurora_spark.errors import DataError
from aurora_spark.fit.earlier import naming
from aurora_spark.input.names import find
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
        joined = {f"a{i}": one for i, one in enumerate(layout.attributes) if one.joined and one is not LISTED}
        self.values, self.marker = list(joined), f"a{layout.attributes.index(LISTED)}"
        floats = {alias: one.source for alias, one in joined.items() if not one.categorical}
        columns = self.keys | {alias: one.source for alias, one in joined.items()}
        with naming_the_attributes():
            rows = table.select(Selection(columns, {}, self.keys, None, summed=False, numbers=floats))
            self.rows = rows.converted(Conversion(floats, table.column_types.decimal([*floats.values()])))

    def _findings(self) -> list[Finding]:
        row_stats = RowStats.empty()
        lacks_key = " OR ".join(is_missing(alias, self.rows) for alias in self.keys)
        notes = notes_of(self.rows)
        counts = self.rows.select(*notes, no_unit=lacks_key).group([*notes, "no_unit"], n_rows="count(*)")
        for row in without_notes(counts.to_arrow(), row_stats).to_pylist():
            row_stats.counts["no_unit" if row["no_unit"] else "rows", None] = row["n_rows"]
        return [*of_other_table([*(one for _, one in row_counts(row_stats)), *self.table.notes], "attributes", PREFIX)]

    def _repeated_unit(self, rows: Relation, on: list[str]) -> str | None:
        """Returns the message for a unit that has several rows, or None."""
        shown = {f"shown_{alias}": f"min({alias})" for alias in self.keys}
        repeated = rows.group(on, n_rows="count(*)", **shown).where("n_rows > 1")
        if not (found := repeated.to_arrow(1).to_pylist()):
            return None
        unit = ", ".join(f"{name}={found[0][f'shown_{alias}']!r}" for alias, name in self.keys.items())
        return f"The unit with {unit} has {found[0]['n_rows']:,} rows. Keep one row for each unit."

    def _keyed(self, rows: Relation, hashed: list[str], respelt: bool) -> tuple[Relation, list[str]]:
        """Returns rows with the columns on which they are joined: these aliases' hashes, and the other keys."""
        on = [alias for alias in self.keys if alias not in hashed]
        # Text that gets no hash, such as NA, may still be a unit's key.
        texts = {
            f"text_{alias}": f"CASE WHEN id_{alias} IS NULL THEN CAST({alias} AS STRING) ELSE '' END"
            for alias in hashed
        }
        ids = {f"key_{alias}": f"coalesce(id_{alias}, 0)" for alias in hashed}
        keyed = rows.hashed({f"id_{alias}": alias for alias in hashed}, respelt)
        return keyed.select(*rows.types, **ids, **texts) if hashed else rows, [*ids, *texts, *on]

    def added_to(self, rows: Relation) -> tuple[Relation, list[Finding]]:
        """Returns the rows with their attributes, and what there is to say of the table.

        Keys match as users' ids do, whatever their spelling. Where that would merge rows of the table, a key that has
        one type in both tables must be equal.
        """
        own = self.rows.where(" AND ".join(f"NOT ({is_missing(alias, self.rows)})" for alias in self.keys))
        unlike = [alias for alias in self.keys if rows.types[alias] != own.types[alias]]
        spelt = [alias for alias in self.keys if alias in unlike or own.types[alias] == "string"]
        with naming_the_attributes():
            findings = self._findings()
            for matching in [(spelt, True), (unlike, False)][: 1 + bool(spelt)]:
                keyed, on = self._keyed(own, *matching)
                if (fault := self._repeated_unit(keyed, on)) is None:
                    break
            else:
                raise DataError(fault)
        keyed = keyed.select(*on, *self.values, **{self.marker: "1e0"})
        joined = self._keyed(rows, *matching)[0].join(keyed, on, "left")
        return joined.select(*rows.types, *self.values, self.marker), findings
