"""What a report shows of `effects`, from an Arrow table."""

from __future__ import annotations

from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array
from aurora_spark.report.content import EXTREMES, FIGURES, SAMPLE_UNITS, Highlights, Scope
from aurora_spark.tables import schema
from aurora_spark.tables.run import Run


def _equals(values: pa.ChunkedArray, value: object) -> pa.ChunkedArray:
    return values.is_null() if value is None else pc.equal(values, pa.scalar(value, values.type))


def highlights(run: Run, scope: Scope, n_units: int) -> Highlights:
    """Those of the task with this scope. The sample is evenly spaced in the order of size."""
    own = reduce(pc.and_, (_equals(run.effects[name], value) for name, value in scope.items()))
    effects = run.effects.select([*run.unit, *FIGURES, "status"]).filter(own)
    estimate, lower, upper, size = (
        effects[name].to_numpy() for name in ("estimate", "ci_lower", "ci_upper", "unit_size")
    )
    has_data = pc.not_equal(effects["status"], "no_data").to_numpy()

    def rows(positions: Array, keys: tuple[str, ...]) -> pd.DataFrame:
        return schema.from_arrow(effects.select([*keys, *FIGURES]).take(positions), FIGURES)

    def extremes(sign: int) -> pd.DataFrame:
        candidates = np.flatnonzero(has_data & (sign * estimate > 0))
        return rows(candidates[np.argsort(-sign * estimate[candidates], kind="stable")[:EXTREMES]], run.unit)

    ranks = np.linspace(0, len(size) - 1, min(len(size), SAMPLE_UNITS)).astype(int)
    clear = None if np.isnan(lower).all() else (int((lower > 0).sum()), int((upper < 0).sum()))
    return Highlights(clear, rows(np.argsort(size, kind="stable")[ranks], ()), extremes(1), extremes(-1))
