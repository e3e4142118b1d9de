"""The units' rows as the page holds them: as many as fit, as exactly as fits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array
from aurora_spark.packing.grouping import number_rows
from aurora_spark.packing.rows import column
from aurora_spark.report import quoting
from aurora_spark.report.candidates import LISTED, ranks
from aurora_spark.report.encoding import DIGITS, as_json, packed, packed_columns
from aurora_spark.report.query import numbers
from aurora_spark.report.unit_rows import FIGURES
from aurora_spark.tables.schema import CONTRIBUTIONS

VERDICTS = ("up", "down", "within", "unclear")
# Rows that overflow are cut to this share of what would just fit, so that one more try is enough.
MARGIN = 0.97


def _figures(rows: pa.Table) -> dict[str, Array]:
    """Returns the FIGURES. Contributions are kept only for the units that are listed for them."""
    figures = {name: numbers(rows, name) for name in FIGURES}
    is_listed = np.isfinite(ranks(rows["comparison"].to_numpy(), np.abs(figures["contribution"]), LISTED))
    return figures | {name: np.where(is_listed, figures[name], np.nan) for name in CONTRIBUTIONS}


def _encoded(rows: pa.Table, key_aliases: list[str], digits: int) -> str:
    # In the order of their keys, units compress best.
    lengths = {f"{alias} length": pc.utf8_length(rows[alias]) for alias in key_aliases}
    order = [name for pair in zip(lengths, key_aliases, strict=True) for name in pair] + ["label", "comparison"]
    sortable = pa.table(lengths | {name: rows[name] for name in (*key_aliases, "label", "comparison")})
    rows = rows.take(pc.sort_indices(sortable, [(name, "ascending") for name in order])).combine_chunks()
    units = number_rows([column(rows, name) for name in ("unit", "label")], len(rows))
    _, firsts, units = np.unique(units, return_index=True, return_inverse=True)
    names = rows.select([*key_aliases, "label"]).take(np.sort(firsts))
    units = np.argsort(np.argsort(firsts))[units]

    by_comparison = np.argsort(rows["comparison"].to_numpy(), kind="stable")
    rows, units = rows.take(by_comparison), units[by_comparison]
    verdicts = pc.index_in(column(rows, "verdict"), pa.array(VERDICTS)).to_numpy(False)
    figures = _figures(rows)
    sides = 1 * (verdicts == VERDICTS.index("up")) - (verdicts == VERDICTS.index("down"))
    exact = {
        "comparison": rows["comparison"].to_numpy(),
        "unit_step": np.diff(units, prepend=0),
        "verdict": verdicts,
        **{name: figures.pop(name) for name in ("unit_size", "chosen")},
        **quoting.choose(figures, sides),
    }
    store: dict[str, Any] = {"digits": digits, "verdicts": VERDICTS, "quotes": quoting.QUOTES}
    store["names"] = packed(as_json([values.to_pylist() for values in names.columns]).encode())
    return as_json(store | {"columns": packed_columns(exact, DIGITS[0]) | packed_columns(figures, digits)})


def encode(rows: pa.Table, key_aliases: list[str], room: int, is_whole: bool) -> str:
    """Returns JSON of at most `room` bytes, from the rows that `unit_rows.query` gives.

    If they are the whole run, digits are given up before any unit is. Then the least wanted units go.
    """
    for digits in DIGITS if is_whole else DIGITS[-1:]:
        if len(text := _encoded(rows, key_aliases, digits)) <= room:
            return text
    while len(text) > room and len(rows):
        places = np.sort(rows["place"].to_numpy())
        rows = rows.filter(pc.less(rows["place"], places[int(len(rows) * MARGIN * max(room, 0) / len(text))]))
        text = _encoded(rows, key_aliases, DIGITS[-1])
    return text
