"""What a report shows of `effects`, by bounded samples on Spark."""

from __future__ import annotations

from contextlib import suppress
from functools import reduce
from operator import and_

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from aurora_spark.engines.spark.faults import reading_rows
from aurora_spark.engines.spark.sql import named
from aurora_spark.engines.spark.versions import collect_arrow
from aurora_spark.report.content import EXTREMES, SAMPLE_UNITS, Highlights, Request, selection, unit_slots
from aurora_spark.tables.run import Run


def _listed(effects: DataFrame, verdict: str, sign: int, called: int | None) -> pa.Table:
    if called is not None:
        surest = F.desc("prob_beyond"), -sign * F.col("lift")
        return collect_arrow(effects.where(F.col("verdict") == verdict).orderBy(*surest).limit(called))
    on_side = effects.where((F.col("status") != "no_data") & (sign * F.col("estimate") > 0))
    return collect_arrow(on_side.orderBy(-sign * F.col("estimate")).limit(EXTREMES))


def highlights(run: Run, request: Request) -> Highlights:
    """The sample is drawn by a hash of the keys."""
    own = run.effects.where(reduce(and_, (named(name).eqNullSafe(value) for name, value in request.scope.items())))
    effects = own.select(*(named(column).alias(name) for name, column in selection(run, own.columns).items()))
    # Three queries follow, and each would predict every unit again. Serverless platforms refuse to cache.
    with suppress(PySparkException):
        effects.persist()
    try:
        draw = F.pmod(F.xxhash64(*unit_slots(run.unit)), F.lit(request.n_units))
        with reading_rows():
            sample = collect_arrow(effects.where(draw < SAMPLE_UNITS).limit(2 * SAMPLE_UNITS))
            sides = [_listed(effects, *side, request.called) for side in (("up", 1), ("down", -1))]
        return Highlights(sample, pa.concat_tables(sides))
    finally:
        with suppress(PySparkException):
            effects.unpersist()
