"""Tells which of several tables of events each name in the settings is of, and what that table itself calls it."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from aurora_spark.errors import SettingsError
from aurora_spark.input import formulas
from aurora_spark.input.names import MICROS, matches, simplify
from aurora_spark.packing.metrics import Measure
from aurora_spark.settings import Settings
from aurora_spark.wording import listing, setting


def _unknown(named_by: str, name: str, tables: Collection[str]) -> SettingsError:
    there = f"The tables are {listing(tables)}." if tables else f"Give tables their names with {setting('events')}."
    return SettingsError(f"{named_by} names {name!r}, which is no table of events. {there}")


def _table(named_by: str, name: str, tables: Collection[str]) -> str:
    if (found := next((table for table in tables if table.lower() == name.lower()), None)) is None:
        raise _unknown(named_by, name, tables)
    return found


def check(settings: Settings, tables: Collection[str]) -> None:
    """Raises a SettingsError unless the tables' names can be used, and the settings name no other table.

    A run with one input has no such `tables`.
    """
    for name in tables:
        if not (isinstance(name, str) and re.fullmatch(formulas.TABLE_NAME, name)):
            raise SettingsError(f"A table of events needs a name of letters, digits and underscores, not {name!r}.")
    if len({name.lower() for name in tables}) < len(tables):
        raise SettingsError(f"The tables of events need names that differ in more than case, not {listing(tables)}.")
    for name in settings.events_where:
        _table(setting("events_where"), name, tables)
    for key in settings.events_columns:
        name, _, column = key.partition(".")
        _table(setting("events_columns"), name, tables)
        if not matches(
            column, keys := [*filter(None, (settings.user, *settings.unit, settings.time, *settings.dimensions))]
        ):
            raise SettingsError(f"{setting('events_columns')} can rename only {listing(keys)}, not {key!r}.")
    for metric, text in settings.metrics.items():
        for found in formulas.outside_quotes(rf"({formulas.TABLE_NAME})\.\*", text):
            _table(f"The metric {metric!r}", found[1], tables)
    if tables and not (settings.user and settings.metrics):
        raise SettingsError(
            f"Several tables of events need {setting('user')}, and {setting('metrics')} that name their columns, as "
            f"in count({next(iter(tables))}.*)/count(users)."
        )


def own_name(settings: Settings, table: str, column: str) -> str:
    """Returns what a table calls one of the run's columns."""
    renamed = (own for key, own in settings.events_columns.items() if simplify(key) == simplify(f"{table}.{column}"))
    return next(renamed, column)


def _prefix(table: str) -> str:
    return rf"(?<![\w.`]){table}\."


def without_prefix(table: str, text: str) -> str:
    """Returns a formula or SQL as it reads within one table."""
    return formulas.substituted(_prefix(table), lambda _: "", text)


def own_settings(settings: Settings, table: str) -> Settings:
    """Returns the settings by which one table is read, in its own names. Its metrics may name others' columns too."""
    filters = [settings.where, *(sql for name, sql in settings.events_where.items() if name.lower() == table.lower())]
    filters = [without_prefix(table, sql) for sql in filters if sql]
    unit = tuple(own_name(settings, table, name) for name in settings.unit)
    return replace(
        settings,
        user=own_name(settings, table, str(settings.user)),
        unit=settings.unit if unit == settings.unit else unit,
        time=settings.time and own_name(settings, table, settings.time),
        dimensions=tuple(own_name(settings, table, name) for name in settings.dimensions),
        where=" AND ".join(f"({sql})" for sql in filters) if len(filters) > 1 else next(iter(filters), None),
        metrics={name: without_prefix(table, text) for name, text in settings.metrics.items()},
        exposure=settings.exposure and without_prefix(table, settings.exposure),
    )


def all_columns(settings: Settings, columns: Mapping[str, Sequence[str]]) -> list[str]:
    """Returns every name that the settings may give to a column of these tables: NAME.column, and the column alone.

    Raises a SettingsError if a formula plainly names some other table.
    """
    alone = {simplify(name): name for own in reversed([*columns.values()]) for name in own}
    for name in (key.partition(".")[2] for key in settings.events_columns):
        alone.setdefault(simplify(name), name)
    found = [*dict.fromkeys([*(f"{table}.{name}" for table, own in columns.items() for name in own), *alone.values()])]
    for metric, text in settings.metrics.items():
        for name in read.names if (read := formulas.plain_reading(text)) else ():
            if "." in name and not (
                formulas.is_function(name) or matches(name, found) or matches(name + MICROS, found)
            ):
                _table(f"The metric {metric!r}", name.partition(".")[0], columns)
    return found


def placed(measure: Measure, columns: Mapping[str, Sequence[str]]) -> tuple[Measure, str]:
    """Returns a measure with its table, and its formula within that. Raises a SettingsError unless it has just one."""
    if measure.source is None:
        tables = dict.fromkeys([_table("A metric", measure.table, columns)] if measure.table else columns, "count(*)")
    elif (aggregate := measure.aggregate) is not None:
        named = [table for table in columns if formulas.outside_quotes(_prefix(table), aggregate.sql)]
        own = {table: without_prefix(table, aggregate.sql) for table in named or columns}
        tables = {table: f"{aggregate.function}({'TRUE' if sql == '*' else sql})" for table, sql in own.items()}
    else:
        table, _, name = measure.source.partition(".")
        found = {table: matches(measure.source, own) for table, own in columns.items()}
        found = {table: [name]} if name in columns.get(table, ()) else found
        tables = {table: "`" + own[0].replace("`", "``") + "`" for table, own in found.items() if own}
    if len(tables) != 1:
        raise SettingsError(
            f"In {setting('metrics')}, {measure.name} must read just one of the tables {listing(columns)}. Write each "
            "column as NAME.column with that table's name, and a count of its rows as count(NAME.*)."
        )
    ((table, formula),) = tables.items()
    return measure._replace(table=table), formula
