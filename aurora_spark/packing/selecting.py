"""An input table with its layout, and the rows that a fit or the stage reads from it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import pyarrow as pa

from aurora_spark.engines.interface import InputTable, Relation, Selection
from aurora_spark.input import numbers, times
from aurora_spark.input.names import find, matches
from aurora_spark.packing import suspects
from aurora_spark.packing.conversion import TIME, Conversion
from aurora_spark.packing.layout import Layout, resolve
from aurora_spark.settings import Settings
from aurora_spark.warehouse import precision
from aurora_spark.warehouse.precision import Precision

# The slot of a user's id as it is written.
RAW_ID = "raw_id"


@dataclass(frozen=True)
class Input:
    """A table of rows to be summed, and the roles that the settings give its columns."""

    table: InputTable
    layout: Layout
    settings: Settings

    @classmethod
    def of(
        cls,
        table: InputTable,
        settings: Settings,
        assignments: InputTable | None = None,
        attributes: InputTable | None = None,
    ) -> Input:
        """Raises a DataError for a column that is absent. A covariate or a segment is first sought in `attributes`."""
        labelled = []
        for name in settings.covariates:
            holder = attributes if attributes is not None and matches(name, attributes.names) else table
            labelled += [found for found in matches(name, holder.names)[:1] if holder.holds_labels(found)]
        others = (None if other is None else other.names for other in (assignments, attributes))
        layout = resolve(settings, table.names, labelled, numbers.PLAIN, *others)
        numeric = [one.name for one in layout.measures]
        numeric += [one.source for one in layout.attributes if not (one.categorical or one.joined)]
        found = {"decimal": table.decimal(numeric, settings), "suspects": suspects.of_measures(table, layout.measures)}
        return cls(table, replace(layout, **found), settings)  # type: ignore[arg-type]

    @property
    def end(self) -> int | None:
        """The last moment that counts."""
        return None if self.settings.until is None else times.end_of(self.settings.until, self.settings.time_zone)

    @property
    def time(self) -> times.TimeColumn | None:
        """The column of the rows' times, if they have one."""
        name, zone = self.settings.time, self.settings.time_zone
        return (
            None
            if name is None
            else times.TimeColumn.of_past(find(name, self.table.names, "time"), zone, ends_day=True)
        )

    @property
    def shared_groups(self) -> dict[str, str]:
        """The `by` columns that this table has itself, under the groups' slots."""
        found = zip(self.layout.group_slots, (matches(name, self.table.names) for name in self.layout.by), strict=True)
        return {slot: names[0] for slot, names in found if len(names) == 1}

    def times(self, start: int | None = None, also: Mapping[str, str] | None = None) -> Relation:
        """Returns just the time of each row that passes the filter, from `start` on, and `also` these columns."""
        time, columns = self.time, dict(also or {})
        columns |= {} if time is None else {TIME: time.name}
        since = None if time is None or start is None else (time, start)
        rows = self.table.select(Selection(columns, {}, (), self.settings.where, True, [*columns], since))
        return rows.converted(Conversion({}, self.layout.decimal, time, start))

    def head(self, with_ids: bool, start: int | None = None) -> tuple[pa.Table, Precision]:
        """Returns the first rows from `start` on, with their times and if asked their RAW_ID, and their precision."""
        if self.time is None and not with_ids:
            return pa.table({}), Precision()
        head = self.times(start, {RAW_ID: self.layout.bucket} if with_ids else {}).to_arrow(precision.SAMPLED_ROWS)
        return head, Precision() if self.time is None else precision.of_rows(self.times(start), head, self.time.zone)

    def _select(
        self,
        without: Collection[str],
        floats: Mapping[str, str],
        start: int | None,
        hashed: Mapping[str, str],
        respelt: bool = False,
    ) -> Relation:
        layout, settings, time = self.layout, self.settings, self.time
        aggregates = {f"m{i}": one.aggregate for i, one in enumerate(layout.measures) if one.aggregate}
        absent = {*without, *aggregates, *(f"a{i}" for i, one in enumerate(layout.attributes) if one.joined)}
        columns = {slot: name for slot, name in layout.sources.items() if slot not in absent}
        if time is not None:
            columns[TIME] = time.name
        columns |= hashed
        aggregates |= suspects.numbering(layout.suspects)
        ids = {"bucket": "bucket"} if layout.by_user else {}
        since = None if time is None or start is None else (time, start)
        selection = Selection(
            columns, aggregates, layout.key_slots, settings.where, layout.by_user, [*ids, *hashed], since
        )
        rows = self.table.select(selection).hashed(ids, respelt).hashed({slot: slot for slot in hashed}, respelt=True)
        return rows.converted(Conversion(floats, layout.decimal, time, start, self.end))

    def rows(self) -> Relation:
        """Returns the rows of an input that carries its arms, for packing as they are."""
        return self._select((), {}, None, {})

    def events(self, own_groups: bool, own_arms: bool, start: int | None = None, respelt: bool = False) -> Relation:
        """Returns the stage's rows from `start` on, with float measures, and their groups and arms if asked.

        Rows without their own groups have the hash of each of the `shared_groups`, in the slot own_SLOT.
        """
        hashed = {} if own_groups else {f"own_{slot}": name for slot, name in self.shared_groups.items()}
        by = [] if own_groups else self.layout.group_slots
        floats = {f"m{i}": one.name for i, one in enumerate(self.layout.measures) if one.source is not None}
        return self._select(by + ["arm"] * (not own_arms), floats, start, hashed, respelt)
