"""Scores methods against a truth, by the protocol of the paper's Table 2."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from aurora_spark.api import analyse
from aurora_spark.engine.analysis import Analysis
from aurora_spark.errors import DataError, SettingsError
from aurora_spark.methods.registry import Estimator, choose, require_known_options
from aurora_spark.settings import Settings

DEFAULT_METHODS = ("mean", "ccl-aggregate", "ccl", "auroral", "auroral-pooled", "auto")
COLUMNS = ["arm", "metric", "method", "units", "mse", "percent_change", "std_error"]


def evaluate(df: Any, truth: Any, *, methods: Sequence[Any] = DEFAULT_METHODS, **settings: Any) -> pd.DataFrame:
    """Estimate from `df`, and score against the aggregate of `truth`: the same units in another period.

    Returns each method's mean squared error, and its percent change from the aggregate's with a standard
    error. Units count where both periods have an aggregate. Other keywords are those of `estimate_effects`.
    `method` alone scores just that method, and beside `methods` it is scored too. Each method takes the `options`
    that it has, and one that no method has is an error.
    """
    if isinstance(df, pd.DataFrame) != isinstance(truth, pd.DataFrame):
        raise SettingsError("df and truth must both be pandas DataFrames, or both Spark ones.")
    checked = Settings.of(**settings)
    if settings.get("method") is not None:
        methods = [*([] if methods is DEFAULT_METHODS else _listed(methods)), checked.method]
    estimators = choose_all(checked, methods)
    return compare_periods(analyse(df, checked), analyse(truth, truth_settings(checked, None)), estimators)


def _listed(methods: Sequence[Any]) -> list[Any]:
    return [methods] if isinstance(methods, str) else list(methods)


def choose_all(settings: Settings, methods: Sequence[Any]) -> list[Estimator]:
    """The aggregate and the given methods, each with the options and covariates that it takes."""
    require_known_options(settings.options)
    wanted = ["aggregate", *_listed(methods)]
    chosen = [choose(replace(settings, method=method), lenient=True) for method in wanted]
    return list({estimator.description: estimator for estimator in chosen}.values())


def truth_settings(settings: Settings, where: str | None) -> Settings:
    return replace(settings, where=where, covariates=(), categorical=(), variances=None)


def compare_periods(analysis: Analysis, reference: Analysis, estimators: list[Estimator]) -> pd.DataFrame:
    try:
        truth = reference.run(estimators[0]).effects
        return score(analysis, estimators, truth, "raw_estimate")
    finally:
        analysis.engine.release()
        reference.engine.release()


def score(analysis: Analysis, estimators: list[Estimator], truth: Any, column: str) -> pd.DataFrame:
    """`truth` has the key columns, arm, metric and `column`."""
    keys = list(analysis.engine.layout.keys)
    sums = _sums_in_pandas if isinstance(truth, pd.DataFrame) else _sums_in_spark
    rows = []
    for estimator in estimators:
        for arm, metric, n, own, base, own2, cross, base2 in sums(analysis.run(estimator).effects, truth, keys, column):
            # The delta method for a ratio of two means over the same units.
            change = own / base if base > 0 else np.nan
            error = np.sqrt(max(own2 - 2 * change * cross + change**2 * base2, 0.0)) / (base or np.nan)
            rows.append((arm, metric, estimator.name, int(n), own / n, 100 * (change - 1), 100 * error))
    if not rows:
        raise DataError("No unit has data in both arms in both periods. Check the keys and the two filters.")
    return pd.DataFrame(rows, columns=COLUMNS).sort_values(["arm", "metric"], kind="stable", ignore_index=True)


def _products(own: Any, base: Any) -> list[Any]:
    return [own, base, own * own, own * base, base * base]


def _sums_in_pandas(effects: pd.DataFrame, truth: pd.DataFrame, keys: list[str], column: str) -> list[Any]:
    on, slots = [*keys, "arm", "metric"], [*(f"k{i}" for i in range(len(keys))), "arm", "metric"]
    known = truth[[*on, column]].set_axis([*slots, "truth"], axis=1)
    found = effects[[*on, "estimate", "raw_estimate"]].set_axis([*slots, "estimate", "raw_estimate"], axis=1)
    joined = found.merge(known, on=slots).dropna(subset=["raw_estimate", "truth"])
    out = []
    for (arm, metric), rows in joined.groupby(["arm", "metric"], dropna=False):
        own, base = ((rows[name] - rows["truth"]) ** 2 for name in ("estimate", "raw_estimate"))
        out.append((None if pd.isna(arm) else arm, metric, len(rows), *(x.sum() for x in _products(own, base))))
    return out


def _sums_in_spark(effects: Any, truth: Any, keys: list[str], column: str) -> list[Any]:
    from pyspark.sql import functions as F

    from aurora_spark.spark.sql import named

    slots = [f"k{i}" for i in range(len(keys))]
    on = [named(key).alias(slot) for key, slot in zip(keys, slots, strict=True)]
    # Ready-made replicates have a null arm, which would join with nothing.
    on += [F.coalesce("arm", F.lit("")).alias("arm"), F.col("metric")]
    known = truth.select(*on, F.col(column).alias("truth"))
    joined = effects.select(*on, "estimate", "raw_estimate").join(known, [*slots, "arm", "metric"]).dropna()
    own, base = ((F.col(name) - F.col("truth")) ** 2 for name in ("estimate", "raw_estimate"))
    sums = joined.groupBy("arm", "metric").agg(F.count("*"), *map(F.sum, _products(own, base)))
    return [(row[0] or None, *row[1:]) for row in sums.collect()]
