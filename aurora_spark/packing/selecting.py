"""An input table with its layout, and the rows that a fit or the stage reads from it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from aurora_spark.engines.interface import InputTable, Relation, Selection
from aurora_spark.input import numbers, times
from aurora_spark.input.names import find, matches
from aurora_spark.packing import suspects
from aurora_spark.packing.conversion import TIME, Conversion
from aurora_spark.packing.layout import Layout, resolve
from aurora_spark.packing.user_ids import USER_HASH
from aurora_spark.settings import Settings


def renamed(rows: Relation, old: str, new: str) -> Relation:
    """Returns the rows with one column under a new name, if they have it."""
    return rows.select(*(name for name in rows.types if name != old), **{new: old}) if old in rows.types else rows


@dataclass(frozen=True)
class MappedTable:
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
    ) -> MappedTable:
        """Raises a DataError for a column that is absent. A covariate or a segment is first sought in `attributes`."""
        labelled = []
        for name in settings.covariates:
            holder = attributes if attributes is not None and matches(name, attributes.names) else table
            labelled += [found for found in matches(name, holder.names)[:1] if holder.column_types.holds_labels(found)]
        others = (None if other is None else other.names for other in (assignments, attributes))
        layout = resolve(settings, table.names, labelled, numbers.PLAIN, *others)
        numeric = [one.name for one in layout.measures]
        numeric += [one.source for one in layout.attributes if not (one.categorical or one.joined)]
        decimal, doubtful = table.column_types.decimal(numeric), suspects.of_measures(table, layout.measures)
        return cls(table, replace(layout, decimal=decimal, suspects=doubtful), settings)

    @property
    def end(self) -> int | None:
        """The last moment that counts."""
        return None if self.settings.until is None else times.end_of(self.settings.until, self.settings.time_zone)

    @cached_property
    def time(self) -> times.TimeColumn | None:
        """The column of the rows' times, if they have one."""
        if (name := self.settings.time) is None:
            return None
        return self.table.column_types.of_times(find(name, self.table.names, "time"), ends_day=True).of_past()

    @property
    def shared_groups(self) -> dict[str, str]:
        """The `by` columns that this table has itself, under the groups' aliases."""
        found = zip(
            self.layout.group_aliases, (matches(name, self.table.names) for name in self.layout.by), strict=True
        )
        return {alias: names[0] for alias, names in found if len(names) == 1}

    def times(self, start: int | None = None, also: Mapping[str, str] | None = None) -> Relation:
        """Returns just the time of each row that passes the filter, from `start` on, and `also` these columns."""
        time, columns = self.time, dict(also or {})
        columns |= {} if time is None else {TIME: time.name}
        since = None if time is None or start is None else (time, start)
        rows = self.table.select(Selection(columns, {}, (), self.settings.where, True, [*columns], since))
        return rows.converted(Conversion({}, self.layout.decimal, time, start))

    def _select(
        self,
        without: Collection[str],
        floats: Mapping[str, str],
        start: int | None,
        hashed: Mapping[str, str],
        also: Mapping[str, str],
        respelt: bool = False,
    ) -> Relation:
        layout, settings, time = self.layout, self.settings, self.time
        aggregates = {f"m{i}": one.aggregate for i, one in enumerate(layout.measures) if one.aggregate}
        constants = {} if layout.unit else dict.fromkeys(layout.unit_aliases, "CAST(0 AS INTEGER)")
        absent = {*without, *aggregates, *constants, *layout.attribute_aliases(joined=True)}
        columns = {alias: name for alias, name in layout.sources.items() if alias not in absent}
        if time is not None:
            columns[TIME] = time.name
        columns |= {**hashed, **also}
        aggregates |= suspects.numbering(layout.suspects)
        ids = {"bucket": "bucket"} if layout.by_user else {}
        since = None if time is None or start is None else (time, start)
        numeric = [f"m{i}" for i in range(len(layout.measures))]
        numeric += [f"a{i}" for i, one in enumerate(layout.attributes) if not one.categorical]
        numeric = [alias for alias in numeric if alias in columns]
        selection = Selection(
            columns, aggregates, layout.key_aliases, settings.where, layout.by_user, [*ids, *hashed], since, numeric
        )
        rows = (
            self.table.select(selection).hashed(ids, respelt).hashed({alias: alias for alias in hashed}, respelt=True)
        )
        rows = rows.converted(Conversion(floats, layout.decimal, time, start, self.end))
        return rows.select(*rows.types, **constants) if constants else rows

    def rows(self) -> Relation:
        """Returns the rows of an input that carries its arms, for packing as they are."""
        return self._select((), {}, None, {}, {})

    def events(self, is_log: bool, start: int | None, respelt: bool, also: Mapping[str, str]) -> Relation:
        """Returns the stage's rows from `start` on, with USER_HASH, float measures, and `also` these columns.

        A log's have their groups and arms. Others have the hash of each of the `shared_groups`, in the alias own_ALIAS.
        """
        hashed = {} if is_log else {f"own_{alias}": name for alias, name in self.shared_groups.items()}
        floats = {f"m{i}": one.name for i, one in enumerate(self.layout.measures) if one.source is not None}
        rows = self._select([] if is_log else [*self.layout.group_aliases, "arm"], floats, start, hashed, also, respelt)
        return renamed(rows, "bucket", USER_HASH)
