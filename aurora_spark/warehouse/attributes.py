"""Gives rows their units' columns from a table of attributes."""

from __future__ import annotations

from functools import partial

from aurora_spark.core.records import Finding
from aurora_spark.engines.interface import InputTable, Relation, Selection
from aurora_spark.errors import DataError
from aurora_spark.fit.earlier import naming
from aurora_spark.input.names import find
from aurora_spark.packing.conversion import Conversion
from aurora_spark.packing.intake import Intake
from aurora_spark.packing.layout import ATTRIBUTES, LISTED, Layout
from aurora_spark.packing.row_counts import of_other_table, row_counts
from aurora_spark.settings import Settings
from aurora_spark.warehouse.assignments import is_missing, notes_of, without_notes

PREFIX = f"In the {ATTRIBUTES}: "
naming_the_attributes = partial(naming, PREFIX, "where")


class Attributes:
    """The table's keys, under the units' slots, and those of its columns that the layout names."""

    def __init__(self, table: InputTable, layout: Layout, settings: Settings) -> None:
        self.table = table
        slots = layout.unit_slots
        self.keys = {
            slot: find(name, table.names, "unit", ATTRIBUTES) for slot, name in zip(slots, layout.unit, strict=True)
        }
        joined = {f"a{i}": one for i, one in enumerate(layout.attributes) if one.joined and one is not LISTED}
        self.values, self.marker = list(joined), f"a{layout.attributes.index(LISTED)}"
        floats = {slot: one.source for slot, one in joined.items() if not one.categorical}
        columns = self.keys | {slot: one.source for slot, one in joined.items()}
        with naming_the_attributes():
            rows = table.select(Selection(columns, {}, self.keys, None, summed=False))
            self.rows = rows.converted(Conversion(floats, table.decimal([*floats.values()], settings)))

    def _findings(self) -> list[Finding]:
        intake = Intake.empty()
        lacks_key = " OR ".join(is_missing(slot, self.rows) for slot in self.keys)
        notes = notes_of(self.rows)
        counts = self.rows.select(*notes, no_unit=lacks_key).group([*notes, "no_unit"], n_rows="count(*)")
        for row in without_notes(counts.to_arrow(), intake).to_pylist():
            intake.counts["no_unit" if row["no_unit"] else "rows", None] = row["n_rows"]
        return [*of_other_table([*(one for _, one in row_counts(intake)), *self.table.notes], "attributes", PREFIX)]

    def _repeated_unit(self, rows: Relation, on: list[str]) -> str | None:
        """Returns the message for a unit that has several rows, or None."""
        shown = {f"shown_{slot}": f"min({slot})" for slot in self.keys}
        repeated = rows.group(on, n_rows="count(*)", **shown).where("n_rows > 1")
        if not (found := repeated.to_arrow(1).to_pylist()):
            return None
        unit = ", ".join(f"{name}={found[0][f'shown_{slot}']!r}" for slot, name in self.keys.items())
        return f"The unit with {unit} has {found[0]['n_rows']:,} rows. Keep one row for each unit."

    def _keyed(self, rows: Relation, hashed: list[str], respelt: bool) -> tuple[Relation, list[str]]:
        """Returns rows with the columns on which they are joined: these slots' hashes, and the other keys."""
        on = [slot for slot in self.keys if slot not in hashed]
        # Text that gets no hash, such as NA, may still be a unit's key.
        texts = {
            f"text_{slot}": f"CASE WHEN id_{slot} IS NULL THEN CAST({slot} AS STRING) ELSE '' END" for slot in hashed
        }
        ids = {f"key_{slot}": f"coalesce(id_{slot}, 0)" for slot in hashed}
        keyed = rows.hashed({f"id_{slot}": slot for slot in hashed}, respelt)
        return keyed.select(*rows.types, **ids, **texts) if hashed else rows, [*ids, *texts, *on]

    def added_to(self, rows: Relation) -> tuple[Relation, list[Finding]]:
        """Returns the rows with their attributes, and what there is to say of the table.

        Keys match as users' ids do, whatever their spelling. Where that would merge rows of the table, a key that has
        one type in both tables must be equal.
        """
        own = self.rows.where(" AND ".join(f"NOT ({is_missing(slot, self.rows)})" for slot in self.keys))
        unlike = [slot for slot in self.keys if rows.types[slot] != own.types[slot]]
        spelt = [slot for slot in self.keys if slot in unlike or own.types[slot] == "string"]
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
