"""What a report shows of `effects`, by bounded samples and aggregates on Spark."""

from __future__ import annotations

from contextlib import suppress
from functools import reduce
from operator import and_

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from aurora_spark.report.content import EXTREMES, FIGURES, SAMPLE_UNITS, Highlights, Scope
from aurora_spark.spark.sql import named
from aurora_spark.tables import schema
from aurora_spark.tables.run import Run


def highlights(run: Run, scope: Scope, n_units: int) -> Highlights:
    """Those of the task with this scope, which has `n_units` rows."""
    own = run.effects.where(reduce(and_, (named(name).eqNullSafe(value) for name, value in scope.items())))
    effects = own.select(*map(named, run.unit), "status", *FIGURES)
    # Four queries follow, and each would predict every unit again. Serverless platforms refuse to cache.
    with suppress(PySparkException):
        effects.persist()
    try:
        return _query(effects, run.unit, n_units)
    finally:
        with suppress(PySparkException):
            effects.unpersist()


def _query(effects: DataFrame, unit: tuple[str, ...], n_units: int) -> Highlights:
    draw = F.pmod(F.xxhash64(*map(named, unit)), F.lit(n_units))
    sample = effects.where(draw < SAMPLE_UNITS).select(*FIGURES).limit(2 * SAMPLE_UNITS)
    ranked = effects.where(F.col("status") != "no_data").select(*map(named, unit), *FIGURES)
    gains = ranked.where(F.col("estimate") > 0).orderBy(F.desc("estimate")).limit(EXTREMES)
    losses = ranked.where(F.col("estimate") < 0).orderBy("estimate").limit(EXTREMES)
    up, down, bounded = effects.agg(
        F.count_if(F.col("ci_lower") > 0), F.count_if(F.col("ci_upper") < 0), F.count("ci_lower")
    ).collect()[0]
    frames = (schema.from_arrow(rows.toArrow(), FIGURES) for rows in (sample, gains, losses))
    return Highlights((up, down) if bounded else None, *frames)
