"""A run's tables, opened together. They go straight to packing, or through the stage if they need it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from aurora_spark.engines.interface import InputTable, Relation
from aurora_spark.errors import SettingsError
from aurora_spark.fit import earlier
from aurora_spark.fit.pairing import Exposures
from aurora_spark.fit.source import Source
from aurora_spark.input.column_types import SAMPLED_ROWS
from aurora_spark.input.files.listing import blaming_changes
from aurora_spark.packing import suspects
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.selecting import MappedTable
from aurora_spark.run.analysis import Analysis
from aurora_spark.settings import Settings
from aurora_spark.tables.schema import Keys
from aurora_spark.warehouse.attributes import Attributes, naming_the_attributes
from aurora_spark.warehouse.cells.store import CellStore
from aurora_spark.warehouse.experiments import END, START, naming_the_experiments
from aurora_spark.warehouse.stage import Stage, naming_the_assignments
from aurora_spark.wording import Spelling, as_keyword, setting

# A reader is given settings, which tell it the columns that may be used.
Opener = Callable[[Settings], InputTable]


class Openers(NamedTuple):
    """What opens each of a run's tables, and the filters of those that have their own."""

    events: Opener
    before: Opener | None = None
    assignments: Opener | None = None
    attributes: Opener | None = None
    before_where: str | None = None
    assignments_where: str | None = None
    experiments: Opener | None = None


def _check(openers: Openers, settings: Settings) -> None:
    if openers.assignments is not None and settings.user is None:
        raise SettingsError(f"{setting('assignments')} is joined by user. Name that column with {setting('user')}.")
    if openers.experiments is not None and not (settings.user and settings.time):
        raise SettingsError(
            f"{setting('experiments')} says when users' events count, so it needs {setting('user')} and "
            f"{setting('time')}. Pick the days of rows that are already summed with {setting('where')}."
        )
    if openers.before is not None and settings.before_days is not None:
        raise SettingsError(
            f"{setting('before_days')} takes the earlier period from the events. Give only one such period."
        )


def _keyed_by(settings: Settings, unit: tuple[str, ...], where: str | None) -> Settings:
    """Returns the settings by which a reader opens a table that has this key and no metrics."""
    return replace(settings, unit=unit, where=where, metrics={}, exposure=None)


class Inputs:
    """Checked tables of which no rows are read yet. `keys` and `record` are as in a `Source`."""

    def __init__(self, openers: Openers, settings: Settings) -> None:
        _check(openers, settings)
        self.settings, self._before_where = settings, openers.before_where
        table, assignments, attributes, self._earlier = openers.events(settings), None, None, None
        if openers.assignments is not None:
            with naming_the_assignments():
                own = _keyed_by(settings.without_attributes(), (str(settings.user),), openers.assignments_where)
                assignments = openers.assignments(own)
        if openers.attributes is not None:
            with naming_the_attributes():
                attributes = openers.attributes(_keyed_by(settings, settings.unit, None))
        experiments = None
        if openers.experiments is not None:
            with naming_the_experiments():
                # A row with no end is still a row, so the reader is given the groups' columns for its key.
                own = replace(settings.without_attributes(), time=END, exposed_at=START)
                experiments = openers.experiments(_keyed_by(own, (*settings.by, END), None))
        self._events = MappedTable.of(table, settings, assignments, attributes)
        self._attributes = None if attributes is None else Attributes(attributes, self.layout, settings)
        if openers.before is not None or settings.before_days:
            own = earlier.earlier_settings(settings, self.layout, openers.before_where)
        if openers.before is not None:
            with earlier.naming_the_period():
                self._earlier = MappedTable.of(openers.before(own), own, assignments)
                earlier.require_same_metrics(self.layout, self._earlier.layout)

        named = {"assignments_": assignments, "attributes_": attributes, "experiments_": experiments, "": table}
        tables = {prefix: one for prefix, one in named.items() if one is not None}
        self.record: dict[str, Any] = {
            prefix + name: value for prefix, one in tables.items() for name, value in one.record.items()
        }
        if openers.assignments_where is not None:
            self.record["assignments_where"] = openers.assignments_where
        self._listings = tuple(one.listing for one in tables.values() if one.listing is not None)

        counts_users = any(metric.per_user for metric in self.layout.metrics)
        self._stage: Stage | None = None
        if assignments is not None or counts_users or (settings.user and settings.time):
            self._stage = Stage(self._events, self._earlier, assignments, openers.assignments_where, experiments)
            types = {**self._events.events(False, False).types, **self._stage.assigned().types}
        else:
            self._rows = self._events.rows()
            types = dict(self._rows.types)
        by_name = {name: types[alias] for name, alias in zip(self.layout.keys, self.layout.key_aliases, strict=True)}
        self.keys = Keys.among(by_name, self.layout.by, self.layout.unit)

    @property
    def layout(self) -> Layout:
        """The roles of the columns."""
        return self._events.layout

    def _source(self, rows: Relation, layout: Layout, exposures: Exposures | None = None) -> Source:
        rows, notes = (rows, []) if self._attributes is None else self._attributes.added_to(rows)
        table, column = self._events.table, self.layout.key_sources[-1]
        notes = [*table.notes, *notes, *suspects.of_filter(table, self.settings.where, column, SAMPLED_ROWS)]
        pack = partial(rows.pack, layout, self.settings)
        return Source(self.keys, layout, rows.rows, pack, self.record, tuple(notes), self._listings, exposures)

    def _before(self, rows: Relation, layout: Layout, exposures: Exposures | None = None) -> Source:
        source = Source(self.keys, layout, rows.rows, partial(rows.pack, layout, self.settings), exposures=exposures)
        if self._earlier is None:
            return source
        table = self._earlier.table
        listings = () if table.listing is None else (table.listing,)
        return replace(
            source, record={**table.record, "where": self._before_where}, notes=table.notes, listings=listings
        )

    @contextmanager
    def sources(self, cells: CellStore | None = None) -> Iterator[tuple[Source, Source | None]]:
        """Gives the experiment's source and any earlier period's, which must be packed within this context."""
        if self._stage is not None:
            with self._stage.run(cells) as (now, summed):
                yield self._source(*now), summed and self._before(*summed)
            return
        before = None
        if self._earlier is not None:
            with earlier.naming_the_period():
                untimed = replace(self._earlier, settings=replace(self._earlier.settings, time=None, until=None))
                before = self._before(untimed.rows(), untimed.layout)
        yield self._source(self._rows, self.layout), before

    def analyse(self, spelling: Spelling = as_keyword, cells: CellStore | None = None) -> Analysis:
        """Reads, checks and packs the rows. Any `cells` stand for the first days of the events.

        A run that keeps cells is one of many looks, so it is sequential unless the settings say otherwise.
        """
        is_repeated = cells is not None and self.settings.sequential is None
        settings = replace(self.settings, sequential=True) if is_repeated else self.settings
        earlier_files = [self._earlier.table.listing] if self._earlier else []
        with blaming_changes(*self._listings, *earlier_files), self.sources(cells) as (source, before):
            return Analysis(source, settings, spelling, before)
