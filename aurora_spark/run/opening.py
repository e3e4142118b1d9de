"""The first step of a run, which opens its tables and checks that they have the columns that the settings name."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from aurora_spark.core.records import Finding
from aurora_spark.engines.interface import InputTable
from aurora_spark.errors import SettingsError
from aurora_spark.fit import earlier
from aurora_spark.input.fields import add_fields
from aurora_spark.input.files.listing import Listing
from aurora_spark.input.names import matches
from aurora_spark.packing.selecting import MappedTable
from aurora_spark.settings import DefaultNames, Settings
from aurora_spark.tables.schema import Keys
from aurora_spark.warehouse import table_names
from aurora_spark.warehouse.attributes import Attributes, naming_the_attributes
from aurora_spark.warehouse.event_tables import INPUT, EventTables, naming_the_table
from aurora_spark.warehouse.experiments import END, START, naming_the_experiments
from aurora_spark.warehouse.stage import Stage, naming_the_assignments
from aurora_spark.wording import setting

# A reader is given settings, which tell it the columns that may be used.
Opener = Callable[[Settings], InputTable]


class Openers(NamedTuple):
    """What opens each of a run's tables, and the filters of those that have their own.

    Several tables of `events` come by their names.
    """

    events: Opener | Mapping[str, Opener]
    before: Opener | None = None
    assignments: Opener | None = None
    attributes: Opener | None = None
    before_where: str | None = None
    assignments_where: str | None = None
    experiments: Opener | None = None


def _check(openers: Openers, settings: Settings) -> None:
    table_names.check(settings, openers.events if isinstance(openers.events, Mapping) else ())
    if isinstance(openers.events, Mapping) and openers.before is not None:
        raise SettingsError(
            f"With several tables of events, take the earlier period from them with {setting('before_days')}."
        )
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


def _opened(opener: Opener, settings: Settings) -> InputTable:
    return add_fields(opener(settings), settings)


def _keyed_by(settings: Settings, unit: tuple[str, ...], where: str | None) -> Settings:
    """Returns the settings by which a reader opens a table that has this key and no metrics."""
    return replace(settings, unit=unit, where=where, metrics={}, exposure=None)


@dataclass(frozen=True)
class Inputs:
    """A run's checked tables, of which no rows are read yet. `record` is what `models` keeps of them.

    The `stage` sums the events, if they need it. Each table of plain files has one of the `listings`, since nothing
    pins those to one version.
    """

    settings: Settings
    events: EventTables
    earlier: MappedTable | None
    before_where: str | None
    attributes: Attributes | None
    stage: Stage | None
    keys: Keys
    record: dict[str, Any]
    listings: tuple[Listing, ...]
    notes: tuple[Finding, ...]


def _open_beside(openers: Openers, settings: Settings) -> dict[str, InputTable]:
    """Returns the tables of assignments, attributes and experiments under those names, if they are given."""
    tables, plain = {}, settings.without_attributes()
    if openers.assignments is not None:
        with naming_the_assignments():
            own = _keyed_by(plain, (str(settings.user),), openers.assignments_where)
            tables["assignments"] = _opened(openers.assignments, own)
    if openers.attributes is not None:
        with naming_the_attributes():
            tables["attributes"] = _opened(openers.attributes, _keyed_by(settings, settings.unit, None))
    if openers.experiments is not None:
        with naming_the_experiments():
            # A row with no end is still a row, so the reader is given the groups' columns for its key.
            own = _keyed_by(replace(plain, time=END, exposed_at=START), (*settings.by, END), None)
            tables["experiments"] = _opened(openers.experiments, own)
    return tables


def _open_earlier(openers: Openers, events: EventTables, assignments: InputTable | None) -> MappedTable | None:
    """Returns the earlier period's own table, if it has one. Raises a SettingsError if no such period can be used."""
    if openers.before is None and not events.settings.before_days:
        return None
    settings = earlier.earlier_settings(events.settings, events.layout, openers.before_where)
    if openers.before is None:
        return None
    with earlier.naming_the_period():
        table = MappedTable.of(_opened(openers.before, settings), settings, assignments)
        earlier.require_same_metrics(events.layout, table.layout)
    return table


def _open_events(openers: Openers, settings: Settings) -> dict[str, InputTable]:
    if not isinstance(openers.events, Mapping):
        return {INPUT: _opened(openers.events, settings)}
    tables = {}
    for name in sorted(openers.events):
        with naming_the_table(name):
            tables[name] = _opened(openers.events[name], table_names.own_settings(settings, name))
    return tables


def _lacks_units(tables: Mapping[str, InputTable], settings: Settings, has_attributes: bool) -> bool:
    """Says whether no unit is named, nothing needs one, and no table of events has the default's column."""
    if has_attributes and not settings.unit:
        raise SettingsError(f"{setting('attributes')} is about units. Name their column with {setting('unit')}.")
    if not isinstance(settings.unit, DefaultNames) or settings.needs_units or has_attributes:
        return False
    return not any(
        matches(table_names.own_name(settings, name, settings.unit[0]), one.names) for name, one in tables.items()
    )


def _keys(events: EventTables, stage: Stage | None) -> Keys:
    layout = events.layout
    types = (
        events.tables[INPUT].rows().types if stage is None else {**events.events(False).types, **stage.assigned().types}
    )
    by_name = {name: types[alias] for name, alias in zip(layout.keys, layout.key_aliases, strict=False)}
    return Keys.among(by_name, layout.by, layout.unit)


def _needs_stage(events: EventTables) -> bool:
    layout, settings = events.layout, events.settings
    by_user = any(metric.per_user or metric.is_by_user(layout.measures) for metric in layout.metrics)
    return bool(by_user or layout.dimensions or events.names or (settings.user and settings.time))


def _record(tables: Mapping[str, InputTable]) -> dict[str, Any]:
    """Returns what `models` keeps of the tables of events. Each entry of several tables' is by their names."""
    if INPUT in tables:
        return {**tables[INPUT].record}
    keys = dict.fromkeys(key for table in tables.values() for key in table.record)
    return {key: {name: table.record[key] for name, table in tables.items() if key in table.record} for key in keys}


def open_inputs(openers: Openers, settings: Settings) -> Inputs:
    """Opens the tables, and gives their columns their roles. Raises a SettingsError or a DataError if one is absent."""
    _check(openers, settings)
    opened, notes = _open_events(openers, settings), []
    if _lacks_units(opened, settings, openers.attributes is not None):
        message = (
            f"There is no column {settings.unit[0]!r}, so this is an ordinary A/B test, with overall figures alone. "
            f"For an effect on each unit, name their column with {setting('unit')}."
        )
        settings, notes = replace(settings, unit=()), [Finding("input", "no_units", message=message)]
    beside = _open_beside(openers, settings)
    assignments, described = beside.get("assignments"), beside.get("attributes")
    events = EventTables.of(opened, settings, assignments, described)
    attributes = None if described is None else Attributes(described, events.layout)
    before, stage = _open_earlier(openers, events, assignments), None
    if assignments is not None or _needs_stage(events):
        stage = Stage(events, before, assignments, openers.assignments_where, beside.get("experiments"))

    record = {f"{role}_{name}": value for role, one in beside.items() for name, value in one.record.items()}
    record |= _record(opened)
    if openers.assignments_where is not None:
        record["assignments_where"] = openers.assignments_where
    tables = [*beside.values(), *opened.values(), *([before.table] if before else [])]
    listings = tuple(one.listing for one in tables if one.listing is not None)
    keys = _keys(events, stage)
    return Inputs(settings, events, before, openers.before_where, attributes, stage, keys, record, listings, (*notes,))
