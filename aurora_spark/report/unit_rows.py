"""The second scan of `effects`. It fetches the rows of the units that the page holds."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array
from aurora_spark.packing.keys import mixed
from aurora_spark.report.elements import LONGEST_TEXT
from aurora_spark.report.query import Locator, Query, numbers, texts
from aurora_spark.tables import schema

FIGURES = (
    *("lift", "lift_lower", "lift_upper", "prob_beyond", *schema.RAW_LIFTS),
    *("estimate", "ci_lower", "ci_upper", "raw_estimate", "control_value", "unit_size", *schema.CONTRIBUTIONS),
    "chosen",
)


def _pair_hashes(group: Array, unit: Array) -> Array:
    return mixed(group + 1).view(np.int64) ^ unit


def _clipped(values: pa.Array) -> pa.Array:
    return pc.utf8_slice_codeunits(values, 0, LONGEST_TEXT)


def _extract(locator: Locator, groups: Array, wanted: Array, output: pa.Schema, chunk: pa.Table) -> pa.Table:
    chunk, comparison, unit = locator.locate(chunk)
    place = pc.index_in(pa.array(_pair_hashes(groups[comparison], unit)), pa.array(wanted))
    kept = place.is_valid()
    chunk, positions = chunk.filter(kept), (pa.array(values).filter(kept) for values in (comparison, unit))
    words = (_clipped(texts(chunk, name)) for name in (*locator.key_aliases, "label", "verdict"))
    return pa.table(
        [place.filter(kept), *positions, *words, *(numbers(chunk, name) for name in FIGURES)], schema=output
    )


def query(locator: Locator, groups: Array, units: pd.DataFrame) -> Query:
    """Returns the query of these units' rows, each with its unit's `place` among them and its `comparison`.

    `groups` numbers each comparison's group, and `units` is as `Candidates.in_order` gives it.
    """
    output = pa.schema(
        {"place": pa.int32(), "comparison": pa.int32(), "unit": pa.int64()}
        | dict.fromkeys((*locator.key_aliases, "label", "verdict"), pa.string())
        | dict.fromkeys(FIGURES, pa.float64())
    )
    wanted = _pair_hashes(units["group"].to_numpy(), units["unit"].to_numpy())
    columns = locator.columns([*FIGURES, "label", "verdict"])
    return Query(columns, partial(_extract, locator, groups, wanted, output), output)
