"""Reads what a report shows from the tables: bounded samples and aggregates, never a whole run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from aurora_spark.errors import DataError
from aurora_spark.packing.layout import listing
from aurora_spark.report.content import Content, Section
from aurora_spark.spark.destination import Destination
from aurora_spark.spark.sql import named
from aurora_spark.tables import schema

MAX_SECTIONS = 6
MAX_WARNINGS = 50
SAMPLE_UNITS = 3000
EXTREMES = 10
MAX_TERMS = 70_000


def _pandas(frame: DataFrame) -> pd.DataFrame:
    """Through plain rows, which keeps large ids exact beside nulls."""
    out = pd.DataFrame(frame.collect(), columns=frame.columns, dtype=object)
    return out.astype({name: float for name, kind in frame.dtypes if kind == "double"})


@dataclass(frozen=True)
class _Run:
    effects: DataFrame
    models: DataFrame
    diagnostics: DataFrame
    by: list[str]
    unit: list[str]

    def section(self, scope: dict[str, Any], n_units: int) -> Section:
        own = reduce(and_, (named(name).eqNullSafe(value) for name, value in scope.items()))
        effects = self.effects.where(own)
        draw = F.pmod(F.xxhash64(*map(named, self.unit)), F.lit(n_units))
        figures = ["estimate", "raw_estimate", "ci_lower", "ci_upper", "prob_positive", "unit_size"]
        sample = effects.where(draw < SAMPLE_UNITS).select(*figures).limit(2 * SAMPLE_UNITS)
        ranked = effects.where(F.col("status") != "no_data").select(*map(named, self.unit), *figures, "status")
        gains = ranked.where(F.col("estimate") > 0).orderBy(F.desc("estimate")).limit(EXTREMES)
        losses = ranked.where(F.col("estimate") < 0).orderBy("estimate").limit(EXTREMES)
        up, down, bounded = effects.agg(
            F.count_if(F.col("ci_lower") > 0), F.count_if(F.col("ci_upper") < 0), F.count("ci_lower")
        ).collect()[0]
        terms = self.models.where(own).select("component", "term", "value").limit(MAX_TERMS)
        findings = self.diagnostics.where(own).select(*schema.DIAGNOSTICS)
        tables = map(_pandas, (sample, gains, losses, terms, findings))
        return Section(scope, n_units, (up, down) if bounded else None, *tables)


def _published_fit(destination: Destination, effects: DataFrame, run_id: str | None) -> tuple[str, str]:
    if run_id is not None:
        if found := effects.where(F.col("run_id") == run_id).select("run_id", "fit_id").take(1):
            return found[0][0], found[0][1]
    elif found := effects.select("run_id", "fit_id").orderBy(F.desc("_metadata.file_modification_time")).take(1):
        return found[0][0], found[0][1]
    runs = [row[0] for row in effects.select("run_id").distinct().orderBy(F.desc("run_id")).take(10)]
    what = "no run" if run_id is None else f"no run {run_id!r}"
    raise DataError(f"{destination.address('effects')} holds {what}. Runs there: {listing(runs) or 'none'}.")


def read_content(destination: Destination, run_id: str | None) -> Content:
    """The given run, or else the one written last. Of many groups, the largest are shown."""
    for table in schema.TABLES:
        if destination.properties(table) is None:
            raise DataError(f"{destination.address(table)} does not exist. Name the output of an earlier run.")
    effects, models, diagnostics = map(destination.read, schema.TABLES)
    run_id, fit_id = _published_fit(destination, effects, run_id)
    fit = (F.col("run_id") == run_id) & (F.col("fit_id") == fit_id)
    by = [name for name in models.columns if name not in (*schema.RUN, *schema.MODELS)]
    unit = [name for name in effects.columns if name not in (*schema.RUN, *schema.EFFECTS, *by)]
    run = _Run(effects.where(fit), models.where(fit), diagnostics.where(fit), by, unit)

    scope = [*by, "arm", "metric"]
    counted = run.diagnostics.where(F.col("diagnostic") == "status_count")
    tasks = counted.groupBy(*map(named, scope)).agg(F.sum("value").alias("value"))
    largest = tasks.orderBy(F.desc("value"), *map(named, scope)).take(MAX_SECTIONS)
    notes = run.diagnostics.where(F.col("message").isNotNull())
    settings = run.models.where(F.col("component") == "settings").select("term", "setting").collect()
    return Content(
        run_id=run_id,
        by=by,
        unit=unit,
        settings=dict(map(tuple, settings)),
        n_tasks=len(largest) if len(largest) < MAX_SECTIONS else tasks.count(),
        notes=_pandas(notes.orderBy(F.desc("warning")).limit(MAX_WARNINGS)),
        n_notes=notes.count(),
        sections=[run.section(dict(zip(scope, row[:-1], strict=True)), int(row[-1])) for row in largest],
    )
