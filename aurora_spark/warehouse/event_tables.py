"""A run's tables of events, whose rows the stage reads as those of one table. Each measure is from one of them."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce

import pyarrow as pa

from aurora_spark.engines.interface import InputTable, Relation, Schema
from aurora_spark.errors import DataError
from aurora_spark.fit.earlier import naming
from aurora_spark.input import types
from aurora_spark.input.names import find, matches
from aurora_spark.input.sql.records import Suspect
from aurora_spark.packing import labels
from aurora_spark.packing.layout import SUSPECT, Dimension, Layout, resolve
from aurora_spark.packing.rows import column
from aurora_spark.packing.selecting import MappedTable
from aurora_spark.settings import Settings
from aurora_spark.warehouse import table_names
from aurora_spark.warehouse.event_arrays import TABLE, carried_aliases
from aurora_spark.wording import setting

# The name of the one table of a run that has just an input.
INPUT = ""


def prefix(name: str) -> str:
    """Returns what a message about one of the tables starts with."""
    return f"In the table {name!r}: " * (name != INPUT)


@contextmanager
def naming_the_table(name: str) -> Iterator[None]:
    """Makes an error say which of several tables it is about, and which setting gives that its own filter or names."""
    if name == INPUT:
        yield
        return
    with naming(prefix(name), "events_where"):
        try:
            yield
        except DataError as error:
            remedy = rf"Name one with ({'|'.join(map(setting, ('user', 'unit', 'time')))})"
            raise DataError(
                re.sub(remedy, f"Give the table's own name with {setting('events_columns')}", error.template)
            ) from None


def _as_labels(aliases: Sequence[str], rows: pa.Table) -> pa.Table:
    texts = {alias: labels.as_text_or_null(column(rows, alias)) for alias in aliases}
    return pa.table({name: rows[name] for name in rows.column_names if name not in texts} | texts)


def stacked(parts: Sequence[Relation]) -> Relation:
    """Returns the rows of all parts."""
    return reduce(lambda one, other: one.union(other), parts)


def in_one_type(parts: Sequence[Relation], aliases: Collection[str]) -> list[Relation]:
    """Returns the parts. Those of these aliases that differ in type among them become integers, or else labels."""
    kinds = {alias: {part.types[alias] for part in parts if alias in part.types} for alias in aliases}
    mixed = {alias: [*map(types.named_type, own)] for alias, own in kinds.items() if len(own) > 1}

    def alike(rows: Relation) -> Relation:
        unlike = [alias for alias in mixed if alias in rows.types]
        whole = [alias for alias in unlike if all(kind and pa.types.is_integer(kind) for kind in mixed[alias])]
        if texts := [alias for alias in unlike if alias not in whole]:
            schema = Schema(
                [name for name in rows.types if name not in texts], pa.schema(dict.fromkeys(texts, pa.string()))
            )
            rows = rows.mapped(partial(_as_labels, texts), schema)
        casts = {alias: f"CAST({alias} AS BIGINT)" for alias in whole}
        return rows.select(*(name for name in rows.types if name not in casts), **casts) if casts else rows

    return [*map(alike, parts)]


@dataclass(frozen=True)
class EventTables:
    """The tables by name, each with its own layout, and the `layout` of all their rows together.

    `measures` gives, for each named table, the position in its own layout of each of the run's measures that it has.
    """

    tables: Mapping[str, MappedTable]
    layout: Layout
    settings: Settings
    measures: Mapping[str, Mapping[int, int]]

    @classmethod
    def of_input(cls, table: MappedTable) -> EventTables:
        """Returns the tables of a run that has just this one."""
        return cls({INPUT: table}, table.layout, table.settings, {})

    @classmethod
    def of(
        cls,
        opened: Mapping[str, InputTable],
        settings: Settings,
        assignments: InputTable | None,
        attributes: InputTable | None,
    ) -> EventTables:
        """Returns the opened tables with their roles. Raises a DataError or a SettingsError if a column is absent."""
        if INPUT in opened:
            return cls.of_input(MappedTable.of(opened[INPUT], settings, assignments, attributes))
        columns = {name: table.names for name, table in opened.items()}
        others = (None if other is None else other.names for other in (assignments, attributes))
        layout = resolve(settings, table_names.all_columns(settings, columns), (), "", *others)
        placed = [table_names.placed(measure, columns) for measure in layout.measures]
        tables, measures = {}, {}
        for name, table in opened.items():
            formulas = {i: formula for i, (measure, formula) in enumerate(placed) if measure.table == name}
            own = replace(
                table_names.own_settings(settings, name),
                metrics={str(i): formula for i, formula in formulas.items()} or {"rows": "count(*)"},
                **{"exposure": None, "goals": {}, "guardrails": {}, "caps": {}, "windows": {}, "dimensions": ()},  # type: ignore[arg-type]
            )
            with naming_the_table(name):
                tables[name] = MappedTable.of(table, own, assignments, attributes)
            measures[name] = {i: one.numerator for i, one in zip(formulas, tables[name].layout.metrics, strict=False)}

        def located(one: Dimension) -> Dimension:
            has = (matches(table_names.own_name(settings, name, one.name), own) for name, own in columns.items())
            return one._replace(
                lacking=tuple(name for name, found in zip(columns, has, strict=True) if not (found or one.of_users))
            )

        found, first = cls(tables, layout, settings, measures), next(iter(tables.values())).layout
        layout = replace(layout, measures=tuple(measure for measure, _ in placed), covariates=first.covariates)
        layout = replace(layout, decimal=first.decimal, dimensions=tuple(map(located, layout.dimensions)))
        return replace(found, layout=replace(layout, suspects=tuple(found._suspects())))

    def _suspects(self) -> Iterator[Suspect]:
        """Yields each table's suspects in turn, with the SQL as the run's metrics write it."""
        for name, table in self.tables.items():
            terms = [
                (table.layout.measures[own].aggregate, self.layout.measures[i].aggregate)
                for i, own in self.measures[name].items()
            ]
            for one in table.layout.suspects:
                texts = frozenset(given.sql for own, given in terms if own and given and own.sql in one.texts)
                yield one._replace(message=prefix(name) + one.message, texts=texts)

    @property
    def names(self) -> list[str]:
        """The names of the tables, in the order of their numbers. A run with just an input has none."""
        return [name for name in self.tables if name != INPUT]

    def dimensions(self, name: str) -> dict[str, str]:
        """Returns a table's columns that are dimensions, by their aliases."""
        own = {alias: one for alias, one in self.layout.dimension_aliases(False).items() if name not in one.lacking}
        columns = self.tables[name].table.names
        return {
            alias: find(table_names.own_name(self.settings, name, one.name), columns, "dimensions")
            for alias, one in own.items()
        }

    @property
    def shared_groups(self) -> dict[str, str]:
        """The `by` columns that any table has itself, under the groups' aliases."""
        return {alias: name for table in self.tables.values() for alias, name in table.shared_groups.items()}

    def _rows(self, name: str, is_log: bool, start: int | None, respelt: bool, with_dimensions: bool) -> Relation:
        """Returns one table's rows under the aliases of the run's layout."""
        table = self.tables[name]
        with naming_the_table(name):
            rows = table.events(is_log, start, respelt, self.dimensions(name) if with_dimensions else {})
        if name == INPUT:
            return rows
        number, own = self.names.index(name), [f"m{i}" for i in range(len(table.layout.measures))]
        computed = {f"m{i}": own[j] if own[j] in rows.types else "1e0" for i, j in self.measures[name].items()}
        computed = {f"m{i}": "0e0" for i in range(len(self.layout.measures))} | computed
        if SUSPECT in rows.types:
            n_before = sum(len(self.tables[other].layout.suspects) for other in self.names[:number])
            computed[SUSPECT] = f"{SUSPECT} + {n_before}"
        kept = [alias for alias in rows.types if alias not in (*own, SUSPECT)]
        return rows.select(*kept, **computed, **{TABLE: f"CAST({number} AS SMALLINT)"})

    def events(
        self,
        is_log: bool,
        start: int | None = None,
        respelt: bool = False,
        with_dimensions: bool = False,
        only: Collection[str] | None = None,
    ) -> Relation:
        """Returns the rows of `MappedTable.events` for all tables, or `only` some. Named tables' rows have TABLE."""
        parts = {name: self._rows(name, is_log, start, respelt, with_dimensions) for name in self.tables}
        keys = [*self.layout.key_aliases, "arm", *carried_aliases(self.layout), *self.layout.dimension_aliases(False)]
        alike = in_one_type([*parts.values()], dict.fromkeys(keys))
        return stacked([rows for name, rows in zip(parts, alike, strict=True) if only is None or name in only])
