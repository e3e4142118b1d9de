"""The format of the three output tables. Types have their names in Spark SQL, on either engine."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

FORMAT_VERSION = 1
VERSION_PROPERTY = "aurora.formatVersion"
ROLE_PROPERTY = "aurora.table"
PARTITION_COLUMN = "run_id"

# Each table has RUN, then its keys, then its own columns.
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
TABLES = {"effects": EFFECTS, "models": MODELS, "diagnostics": DIAGNOSTICS}

Columns = dict[str, str]


class Keys(NamedTuple):
    """The types of a run's group and unit columns, by name."""

    by: Columns
    unit: Columns

    @classmethod
    def among(cls, types: Mapping[str, str], by: Iterable[str], unit: Iterable[str]) -> Keys:
        """Picked from the types of these and other columns."""
        return cls({name: types[name] for name in by}, {name: types[name] for name in unit})

    def columns(self, table: str) -> Columns:
        """All the columns of a table, in order."""
        return RUN | self.by | (self.unit if table == "effects" else {}) | TABLES[table]


def keys_of(table: str, columns: Mapping[str, str]) -> Columns:
    """The columns of a table that came from the input."""
    return {name: kind for name, kind in columns.items() if name not in RUN | TABLES[table]}


def properties(table: str, columns: Columns) -> dict[str, str]:
    """The Delta properties that a new table gets."""
    chosen = {
        VERSION_PROPERTY: str(FORMAT_VERSION),
        ROLE_PROPERTY: table,
        # Keeps run ids out of the names of Spark's files, which the C locale and the length limit would both break.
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
    kinds = {"double": float, "boolean": bool}
    return frame.astype({name: kinds[kind] for name, kind in columns.items() if kind in kinds})


def from_arrow(rows: pa.Table, own: Mapping[str, str]) -> pd.DataFrame:
    """Arrow rows as `small_table` gives them. They end with the columns in `own`."""
    leading = rows.column_names[: -len(own)]
    return small_table(own, list(zip(*(column.to_pylist() for column in rows.columns), strict=True)), leading)
