"""What a report shows of `effects`, from an Arrow table."""

from __future__ import annotations

from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.report.content import EXTREMES, SAMPLE_UNITS, Highlights, Request, selection
from aurora_spark.tables.run import Run


def _equals(values: pa.ChunkedArray, value: object) -> pa.ChunkedArray:
    return values.is_null() if value is None else pc.equal(values, pa.scalar(value, values.type))


def _listed(effects: pa.Table, verdict: str, order: str, called: int | None) -> pa.Table:
    """`order` puts the units that went furthest this way first."""
    if called is not None:
        surest = [("prob_beyond", "descending"), ("lift", order)]
        return effects.filter(pc.field("verdict") == verdict).sort_by(surest).slice(0, called)
    on_side = pc.field("estimate") > 0 if verdict == "up" else pc.field("estimate") < 0
    return effects.filter(on_side & (pc.field("status") != "no_data")).sort_by([("estimate", order)]).slice(0, EXTREMES)


def highlights(run: Run, request: Request) -> Highlights:
    """The sample is evenly spaced in the order of size."""
    own = reduce(pc.and_, (_equals(run.effects[name], value) for name, value in request.scope.items()))
    columns = selection(run, run.effects.column_names)
    effects = pa.table({name: run.effects[column] for name, column in columns.items()}).filter(own)
    ranks = np.linspace(0, len(effects) - 1, min(len(effects), SAMPLE_UNITS)).astype(int)
    sample = effects.take(np.argsort(effects["unit_size"].to_numpy(), kind="stable")[ranks])
    sides = (("up", "descending"), ("down", "ascending"))
    return Highlights(sample, pa.concat_tables(_listed(effects, *side, request.called) for side in sides))
