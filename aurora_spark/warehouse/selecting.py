"""An input table with its layout, and the rows that a fit or the stage reads from it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from aurora_spark.packing.conversion import TIME, Conversion
from aurora_spark.packing.layout import Layout, resolve
from aurora_spark.pipeline.input_table import InputTable, Relation, Selection
from aurora_spark.read import numbers, times
from aurora_spark.read.names import find, matches
from aurora_spark.settings import Settings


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
        return cls(table, replace(layout, decimal=table.decimal(numeric, settings)), settings)

    @property
    def end(self) -> int | None:
        """The last moment that counts."""
        return None if self.settings.until is None else times.end_of(self.settings.until, self.settings.time_zone)

    @property
    def time(self) -> times.TimeColumn | None:
        """The column of the rows' times, if they have one."""
        name, zone = self.settings.time, self.settings.time_zone
        return None if name is None else times.TimeColumn(find(name, self.table.names, "time"), zone, ends_day=True)

    def _select(self, without: Collection[str], floats: Mapping[str, str], start: int | None) -> Relation:
        layout, settings, time = self.layout, self.settings, self.time
        aggregates = {f"m{i}": one.aggregate for i, one in enumerate(layout.measures) if one.aggregate}
        absent = {*without, *aggregates, *(f"a{i}" for i, one in enumerate(layout.attributes) if one.joined)}
        columns = {slot: name for slot, name in layout.sources.items() if slot not in absent}
        if time is not None:
            columns[TIME] = time.name
        ids = {"bucket": "bucket"} if layout.by_user else {}
        since = None if time is None or start is None else (time, start)
        selection = Selection(columns, aggregates, layout.key_slots, settings.where, layout.by_user, ids, since)
        rows = self.table.select(selection).hashed(ids)
        return rows.converted(Conversion(floats, layout.decimal, time, start, self.end))

    def rows(self) -> Relation:
        """Returns the rows of an input that carries its arms, for packing as they are."""
        return self._select((), {}, None)

    def events(self, own_groups: bool, own_arms: bool, start: int | None = None) -> Relation:
        """Returns the stage's rows from `start` on, with float measures, and their groups and arms if asked."""
        by = [] if own_groups else self.layout.group_slots
        floats = {f"m{i}": one.name for i, one in enumerate(self.layout.measures) if one.source is not None}
        return self._select(by + ["arm"] * (not own_arms), floats, start)
