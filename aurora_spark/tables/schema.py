"""The format of the output tables. Types have their names in Spark SQL, on either engine."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from itertools import takewhile
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

FORMAT_VERSION = 4
VERSION_PROPERTY = "aurora.formatVersion"
ROLE_PROPERTY = "aurora.table"
PARTITION_COLUMN = "run_id"
# In bytes, on common file systems. Some writers name a folder after the run id.
LONGEST_FILE_NAME = 255

# Each table has RUN, then its keys, then its columns in TABLES, then those in ADDED.
RUN = {"run_id": "string", "fit_id": "string"}
_TASK = {"arm": "string", "metric": "string"}

EFFECTS = _TASK | {
    "estimate": "double",
    "std_error": "double",
    "ci_lower": "double",
    "ci_upper": "double",
    "prob_positive": "double",
    "raw_estimate": "double",
    "control_value": "double",
    "n_replicates": "int",
    "method": "string",
    "status": "string",
    "unit_size": "double",
}
MODELS = _TASK | {
    "method": "string",
    "component": "string",
    "term": "string",
    "value": "double",
    "setting": "string",
}
DIAGNOSTICS = _TASK | {
    "diagnostic": "string",
    "subject": "string",
    "value": "double",
    "std_error": "double",
    "ci_lower": "double",
    "ci_upper": "double",
    "warning": "boolean",
    "message": "string",
}
TABLES = {"effects": EFFECTS, "models": MODELS, "diagnostics": DIAGNOSTICS, "scorecard": _TASK}
# What later format versions have, and version 1 lacks. `added_names` gives their names in a table.
LIFTS = dict.fromkeys(("lift", "lift_lower", "lift_upper", "prob_beyond"), "double") | {"verdict": "string"}
# Version 2 lacks these.
RAW_LIFTS = dict.fromkeys(("raw_lift", "raw_lift_lower", "raw_lift_upper"), "double")
# Tables of version 3 that an earlier release than 0.6 wrote lack these too.
CONTRIBUTIONS = dict.fromkeys(("contribution", "rate_contribution"), "double")
LABEL = {"label": "string"}
# Version 3 lacks this.
CHOSEN = {"chosen": "boolean"}
# The subjects of `launch_value` in `diagnostics`.
LAUNCHES = ("all", "chosen", "chosen_less_all")


def _with_bounds(*names: str) -> dict[str, str]:
    return {name + ending: "double" for name in names for ending in ("", "_lower", "_upper")}


# The table `scorecard` came with version 4, when a key could already bear any of these names.
SCORECARD = (
    dict.fromkeys(("control_users", "treated_users", "days"), "bigint")
    | dict.fromkeys(("control_value", "treated_value"), "double")
    | _with_bounds("effect", "lift")
    | {"p_value": "double", "clear_change": "string", "goal": "string"}
    | {"guardrail_limit": "double", "guardrail": "string", "decision": "string", "reason": "string"}
    | {"days_needed": "bigint", "warnings": "bigint", "sequential": "boolean"}
    | _with_bounds(*(f"launch_{subject}" for subject in LAUNCHES))
    | {"chosen_units": "bigint"}
)
ADDED = {
    "effects": LIFTS | RAW_LIFTS | CONTRIBUTIONS | LABEL | CHOSEN,
    "models": {},
    "diagnostics": {"segment_column": "string", "segment_value": "string"},
    "scorecard": SCORECARD,
}
# The `segment_column` of the fifths by size.
BY_SIZE = "unit_size"
# Those of the overall lift over time, in a run whose rows have times.
BY_DAY, BY_AGE = "day", "days_since_exposure"
# The most digits in each type of integer.
_INTEGERS = {"tinyint": 3, "smallint": 5, "int": 10, "bigint": 19}

Columns = dict[str, str]


def added_names(table: str, keys: Iterable[str]) -> dict[str, str]:
    """The name that each column in ADDED has beside these keys.

    A key may bear one of those names, as version 1 allows. Ours then takes underscores until it is free.
    """
    taken, names = {key.casefold() for key in keys}, {}
    for name in ADDED[table]:
        names[name] = name
        while names[name] in taken:
            names[name] += "_"
    return names


def own_columns(table: str, keys: Iterable[str]) -> Columns:
    """The columns that follow these keys in a table."""
    return TABLES[table] | {name: ADDED[table][usual] for usual, name in added_names(table, keys).items()}


class Keys(NamedTuple):
    """The types of a run's group and unit columns, by name."""

    by: Columns
    unit: Columns

    @classmethod
    def among(cls, types: Mapping[str, str], by: Iterable[str], unit: Iterable[str]) -> Keys:
        """Returns the keys with these group and unit columns, whose types are picked from those of all columns."""
        return cls({name: types[name] for name in by}, {name: types[name] for name in unit})

    def columns(self, table: str) -> Columns:
        """All the columns of a table, in order."""
        keys = self.by | (self.unit if table == "effects" else {})
        return RUN | keys | own_columns(table, keys)


def keys_of(table: str, columns: Mapping[str, str]) -> Columns:
    """The columns of a table that came from the input."""
    ours = RUN | own_columns(table, takewhile(lambda name: name != "arm", columns))
    return {name: kind for name, kind in columns.items() if name not in ours}


def holds(stored: str, given: str) -> bool:
    """Says whether a key column of the `stored` type holds every value of the `given` type, unchanged."""
    if stored in _INTEGERS and given in _INTEGERS:
        return _INTEGERS[stored] >= _INTEGERS[given]
    wide, narrow = (re.fullmatch(r"decimal\((\d+),(\d+)\)", kind) for kind in (stored, given))
    if wide and given in _INTEGERS:
        return int(wide[1]) - int(wide[2]) >= _INTEGERS[given]
    if wide and narrow:
        return wide[2] == narrow[2] and int(wide[1]) >= int(narrow[1])
    return stored == given


def properties(table: str, columns: Columns) -> dict[str, str]:
    """The Delta properties that a new table gets."""
    chosen = {
        VERSION_PROPERTY: str(FORMAT_VERSION),
        ROLE_PROPERTY: table,
        # From Spark 4.1 on, keeps run ids out of folders' names, which the C locale and the length limit would break.
        "delta.randomizeFilePrefixes": "true",
        # Only the keys are clustered in files, so statistics on the values would cost time and skip nothing.
        "delta.dataSkippingNumIndexedCols": str(list(columns).index("metric")),
    }
    if any(re.search(r"[ ,;{}()\n\t=]", name) for name in columns):
        chosen["delta.columnMapping.mode"] = "name"
    return chosen


def small_table(columns: Mapping[str, str], rows: list[tuple[Any, ...]], by: Iterable[str] = ()) -> pd.DataFrame:
    """Rows as a DataFrame. Group columns stay Python objects, so that a null beside a large id cannot round it."""
    frame = pd.DataFrame(rows, columns=[*by, *columns], dtype=object)
    kinds = {"double": float, "boolean": bool, "bigint": "Int64"}
    return frame.astype({name: kinds[kind] for name, kind in columns.items() if kind in kinds})


def from_arrow(rows: pa.Table, own: Mapping[str, str]) -> pd.DataFrame:
    """Arrow rows as `small_table` gives them. They end with the columns in `own`; any that they lack are null."""
    leading = [name for name in rows.column_names if name not in own]
    columns = (rows[name].to_pylist() if name in rows.column_names else [None] * len(rows) for name in [*leading, *own])
    return small_table(own, list(zip(*columns, strict=True)), leading)
