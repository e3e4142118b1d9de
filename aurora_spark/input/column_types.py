"""Finds the types of a table's columns of text from their values, so that they read as the same in Parquet would."""

from __future__ import annotations

import weakref
from collections import Counter
from collections.abc import Sequence
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.engines.interface import InputTable, Selection
from aurora_spark.input import dates, fields, numbers, types
from aurora_spark.input.formulas import COUNT_IF
from aurora_spark.input.names import identifying_names, matches
from aurora_spark.input.sql.records import Use
from aurora_spark.input.times import TimeColumn
from aurora_spark.input.typed_column import TIME_FORMS, WHOLE_NUMBER, TypedColumn
from aurora_spark.runtime.libraries import require_libraries
from aurora_spark.settings import DAY_FIRST, Settings

# What a table's first rows are taken to show is judged on this many.
SAMPLED_ROWS = 20_000
# Where they do not show it, the rest is searched for this many values that do.
SOUGHT_VALUES = 100
# A column that SQL orders or adds has a type if this share of its values fit one, so that a stray value is refused.
# Were the column left as text, 9 would be more than 10.
MOST = 0.5
# A double holds any whole number of this many digits, and a bigint any of that many.
DOUBLE_DIGITS, BIGINT_DIGITS = 15, 19
# The engines read a backslash differently, so the one blank that has it is left out.
_IS_GIVEN = "lower(k0) NOT IN " + str(tuple(blank for blank in numbers.BLANKS if "\\" not in blank))


def _share(values: pa.Array, pattern: str) -> float:
    return pc.match_substring_regex(values, pattern).true_count / max(len(values), 1)


def _uses(sql: str, is_condition: bool) -> dict[str, Use]:
    require_libraries("sqlglot")
    from aurora_spark.input.sql.usage import uses

    return uses(sql, is_condition)


class ColumnTypes:
    """What a table's values show of their types. Each column is looked at once, and only if a run uses it."""

    def __init__(self, table: InputTable, settings: Settings) -> None:
        # The table holds this object, and a cycle would keep a frame's columns in memory.
        self._table, self._settings = weakref.proxy(table), settings
        self._values: dict[tuple[str, str], pa.Array] = {}
        self._typed: dict[tuple[str, Use], TypedColumn] = {}

    def _sought(self, name: str, condition: str) -> pa.Array:
        """Returns the first values of a column, wherever they lie, that meet a condition on the alias k0."""
        if (name, condition) not in self._values:
            rows = self._table.select(Selection({"k0": name}, {}, (), None, summed=True)).where(condition)
            self._values[name, condition] = rows.to_arrow(SOUGHT_VALUES)["k0"].combine_chunks().cast(pa.string())
        return self._values[name, condition]

    def _first_values(self, name: str) -> pa.Array:
        """Returns the first values of a column of text that are not blank."""
        if (
            (text := self._table.text) is not None
            and name not in self._table.fields
            and len(values := text.first_values(name))
        ):
            return values
        return self._sought(name, _IS_GIVEN)

    def day_first(self, *names: str) -> bool | None:
        """Says whether dates such as 01/06/2026 in these columns have the day first, or returns None if none can tell.

        Any one date with a number over 12 tells. The setting counts only where there is none.
        """
        first = {name: self._first_values(name) for name in names if self._table.holds_text(name)}
        first = {name: values for name, values in first.items() if _share(values, dates.YEAR_LAST)}
        tells = f"regexp_extract(k0, '{dates.DAY_FIRST}|{dates.MONTH_FIRST}', 0) <> ''"
        for values in chain(first.values(), (self._sought(name, tells) for name in first)):
            if (days := _share(values, dates.DAY_FIRST)) != (months := _share(values, dates.MONTH_FIRST)) or days:
                return days >= months
        return None if self._settings.date_order is None else self._settings.date_order == DAY_FIRST

    def of_times(self, name: str, ends_day: bool, beside: Sequence[str] = ()) -> TimeColumn:
        """Returns a column of times. The columns `beside` it are written in the same way."""
        return TimeColumn(name, self._settings.time_zone, ends_day, day_first=self.day_first(name, *beside))

    def decimal(self, names: Sequence[str]) -> str:
        """Returns the reading of numbers that these columns hold as text."""
        text = self._table.text
        names = [name for name in names if name not in self._table.fields]
        return self._settings.decimal or (numbers.PLAIN if text is None else text.number_reading(names))

    def holds_labels(self, name: str) -> bool:
        """Says whether a column holds categories. In delimited text, the first rows tell."""
        text = self._table.text
        if (field := self._table.fields.get(name)) is not None:
            return not (types.is_numeric(field.type) or self._of_use(name, Use.IDENTITY).kind == "double")
        return not (self._table.stores_numbers(name) or (text is not None and text.holds_numbers(name)))

    def _of_numbers(self, name: str, values: pa.Array) -> TypedColumn:
        """Returns a column of numbers. They are doubles, since a fraction may come later, unless they are ids."""
        settings, whole = self._settings, values.filter(pc.match_substring_regex(values, r"^-?\d+$"))
        digits = pc.max(pc.utf8_length(whole)).as_py() or 0
        is_key = bool(matches(name, [*settings.by, *settings.unit, *identifying_names(settings)]))
        if digits > BIGINT_DIGITS:
            return TypedColumn(name)
        if (is_key or digits > DOUBLE_DIGITS) and _share(values, WHOLE_NUMBER) > MOST:
            return TypedColumn(name, "bigint")
        return TypedColumn(name, "double", self.decimal([name]))

    def _inferred(self, name: str, use: Use) -> TypedColumn:
        if use == Use.TEXT or not self._table.holds_text(name):
            return TypedColumn(name)
        if use == Use.TRUTH:
            return TypedColumn(name, "boolean")
        values, needed = self._first_values(name), 1 if use == Use.IDENTITY else MOST
        if not len(values) or numbers.are_numbers(values).mean() >= needed:
            return self._of_numbers(name, values)
        day_first = self.day_first(name)
        iso = dates.as_iso(name, values, bool(day_first))
        shares = {kind: _share(iso, f"^({form})$") for kind, (form, _) in TIME_FORMS.items()}
        if shares[kind := max(shares, key=shares.__getitem__)] >= needed:
            return TypedColumn(name, kind, day_first=day_first)
        if use == Use.NUMBER:
            # Its truths count as 1 and 0, and its words are refused, where Spark might take them for nulls.
            return self._of_numbers(name, values)
        return TypedColumn(name, "boolean" if _share(values, f"(?i)^({'|'.join(numbers.TRUTHS)})$") == 1 else None)

    def _of_use(self, name: str, use: Use) -> TypedColumn:
        if (name, use) not in self._typed:
            self._typed[name, use] = self._inferred(name, use)
        return self._typed[name, use]

    def in_sql(self, sql: str, is_condition: bool) -> dict[str, TypedColumn]:
        """Returns a delimited file's columns that an expression reads, by name. Other tables have types already."""
        if self._table.text is None:
            return {}
        used, counts = _uses(sql, is_condition), Counter(name.lower() for name in self._table.names)
        # The engine refuses a name that several columns share.
        names = (name for name in self._table.stored_names if name.lower() in used and counts[name.lower()] == 1)
        return {name: self._of_use(name, used[name.lower()]) for name in names}

    def _with_casts(self, sql: str, is_condition: bool) -> str:
        if not (names := self._table.fields.keys() & fields.names_in_sql(sql)):
            return sql
        used = _uses(fields.with_names_replaced(sql, {name: f"`{name}`" for name in names}), is_condition)
        kinds = {name: self._of_use(name, used.get(name.lower(), Use.TEXT)).kind for name in names}
        casts = {name: f"CAST(`{name}` AS {kind})" if kind else f"`{name}`" for name, kind in kinds.items()}
        return fields.with_names_replaced(sql, casts)

    def with_fields(self, selection: Selection) -> tuple[Selection, dict[str, fields.Field]]:
        """Returns a selection whose SQL reads fields as columns, and the fields that it needs.

        A field of text is cast to the type that a delimited file's column would have in its place.
        """
        terms = {
            alias: one._replace(sql=self._with_casts(one.sql, one.function == COUNT_IF))
            for alias, one in selection.aggregates.items()
        }
        where = selection.where and self._with_casts(selection.where, True)
        in_sql = (fields.names_in_sql(sql) for sql in (where or "", *(one.sql for one in terms.values())))
        named = {*selection.columns.values(), *chain.from_iterable(in_sql)}
        needed = {name: field for name, field in self._table.fields.items() if name in named}
        return selection._replace(aggregates=terms, where=where), needed

    def selected(self, selection: Selection) -> dict[str, TypedColumn]:
        """Returns a selection's columns by alias. A delimited file's numbers are doubles, and the rest stay as stored.

        So does a column of numbers that the filter reads as text, to drop the rows in which it holds a word.
        """
        columns = {alias: TypedColumn(name) for alias, name in selection.columns.items()}
        if self._table.text is None:
            return columns
        in_filter = self.in_sql(selection.where, True).values() if selection.where else ()
        typed = [alias for alias in selection.numbers if columns[alias] not in in_filter]
        typed = [alias for alias in typed if columns[alias].name not in self._table.fields]
        decimal = self.decimal([columns[alias].name for alias in selection.numbers]) if typed else numbers.PLAIN
        return columns | {alias: TypedColumn(columns[alias].name, "double", decimal) for alias in typed}
