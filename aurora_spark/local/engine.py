"""Runs a fit on a pandas DataFrame, with no JVM."""

from __future__ import annotations

from typing import Any

import pandas as pd
import pyarrow as pa

from aurora_spark.core.passes import Pass, merge_into
from aurora_spark.engine import stages
from aurora_spark.engine.fitting import Predictor
from aurora_spark.engine.plan import Plan
from aurora_spark.errors import DataError, SettingsError
from aurora_spark.packing import layout as columns
from aurora_spark.packing import rows
from aurora_spark.packing.census import Census
from aurora_spark.packing.pieces import pack
from aurora_spark.read import numbers
from aurora_spark.settings import Settings


def _to_arrow(series: pd.Series, is_key: bool) -> pa.Array:
    try:
        values = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError) as error:
        if is_key:
            raise DataError(f"The key column {series.name!r} mixes types ({error}). Make it text.") from None
        values = pa.array(series.astype("string"), from_pandas=True)
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if pa.types.is_nested(values.type):
        raise DataError(f"The column {series.name!r} has the type {values.type}. It must hold plain values.")
    return values.cast(pa.string()) if pa.types.is_null(values.type) else values


def holds_labels(series: pd.Series) -> bool:
    numeric = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
    return pd.api.types.infer_dtype(series, skipna=True) not in numeric


class LocalEngine:
    def __init__(self, frame: pd.DataFrame, settings: Settings) -> None:
        if settings.where is not None:
            raise SettingsError("where= is Spark SQL. Filter a pandas DataFrame before passing it.")
        names = [str(name) for name in frame.columns]

        def series(name: str) -> pd.Series:
            return frame.iloc[:, names.index(name)]

        covariates = [columns.find(name, names, "--covariate") for name in settings.covariates]
        text = [name for name in covariates if holds_labels(series(name))]
        self.layout = layout = columns.resolve(settings, names, text, numbers.PLAIN)
        self._key_types = {k: series(s).dtype for k, s in zip(layout.keys, layout.key_sources, strict=True)}
        table = pa.table({slot: _to_arrow(series(s), slot in layout.key_slots) for slot, s in layout.sources.items()})
        self.census, self._pieces = Census.empty(), []
        for piece, part in pack(rows.clean(table, layout, self.census.counts), layout):
            self._pieces.append(piece)
            self.census.add(piece.group, part, layout)

    def scan(self, plan: Plan, passes: dict[int, Pass]) -> dict[int, Any]:
        totals: dict[int, Any] = {}
        for number, part in stages.summarise(self._pieces, plan, {n: p.summarise for n, p in passes.items()}):
            merge_into(totals, number, part)
        return {number: one.solve(totals.pop(number)) for number, one in passes.items()}

    def effects(self, plan: Plan, predictors: dict[int, Predictor], run: dict[str, str]) -> pd.DataFrame:
        table = pa.concat_tables(stages.predict(self._pieces, plan, predictors))
        table = table.sort_by([(name, "ascending") for name in (*self.layout.key_slots, "arm", "metric")])
        frame = table.to_pandas().rename(columns=dict(zip(self.layout.key_slots, self.layout.keys, strict=True)))
        for position, (name, value) in enumerate(run.items()):
            frame.insert(position, name, value)
        return frame.astype(self._key_types)

    def release(self) -> None:
        self._pieces = []
