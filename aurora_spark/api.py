"""The library's entry points."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from aurora_spark.engine.analysis import Analysis
from aurora_spark.errors import SettingsError
from aurora_spark.local.arrays import fit_array
from aurora_spark.local.engine import LocalEngine
from aurora_spark.methods.registry import choose
from aurora_spark.result import MeansResult, Result
from aurora_spark.settings import Names, Settings


def analyse(df: Any, settings: Settings) -> Analysis:
    """Pack a pandas or Spark DataFrame. pyspark is imported only for the latter."""
    if isinstance(df, pd.DataFrame):
        return Analysis(LocalEngine(df, settings), settings)
    if "pyspark.sql" in sys.modules and isinstance(df, sys.modules["pyspark.sql"].DataFrame):
        from aurora_spark.spark.engine import SparkEngine, resolve_layout

        return Analysis(SparkEngine(df, resolve_layout(df, settings), settings), settings)
    raise SettingsError(f"Expected a Spark or pandas DataFrame, not {type(df).__name__}.")


def estimate_effects(
    df: Any,
    *,
    unit: Names = "advertiser_id",
    bucket: str = "bucket",
    arm: str = "arm",
    control: Any = None,
    metrics: Mapping[str, str] | Sequence[str] | None = None,
    value: str | None = None,
    by: Names | None = None,
    covariates: Names | None = None,
    categorical: Names | None = None,
    variances: str | None = None,
    method: Any = "auto",
    options: Mapping[str, Any] | None = None,
    target: Any = "mean",
    level: float = 0.95,
    shares: Mapping[Any, float] | None = None,
    exposure: str | None = None,
    where: str | None = None,
    decimal: str | None = None,
    partitions: int | None = None,
    seed: int = 0,
    run_id: str | None = None,
) -> Result:
    """Denoise each unit's treatment effect, from rows of unit × bucket × arm with additive columns.

    A Spark DataFrame gives a lazy Spark `effects` on the same session, backed by a cache that
    `Result.release` frees. A pandas DataFrame gives a pandas one, with no JVM.

    Args:
        unit, bucket, arm: The key columns. `unit` may be several.
        control: The control arm. By default "control", or else 0 or false.
        metrics: Ratios, as {"name": "numerator/denominator"}. By default cpc and ctr, as the columns allow.
        value: A column of ready-made replicates, in place of arms and metrics.
        by: Columns whose values are fitted apart.
        covariates: Columns that describe a unit. Text, boolean and date columns are categories.
        categorical: Covariates to treat as categories even though they are numbers.
        variances: A column with the known variance of one replicate, for the methods that use it.
        method: A method's name, or a scikit-learn regressor.
        options: The method's own settings, such as {"k_max": 100}.
        target: "mean", "variance", "second-moment", "positive", or a vectorised function h of r
            replicates, whose expectation is estimated.
        level: The level of the intervals.
        shares: The planned split of traffic by arm, for the sample-ratio check. By default even.
        exposure: The count that the sample-ratio check reads. By default impressions.
        where: A Spark SQL row filter.
        decimal: The decimal mark, "." or ",", for numbers held as text.
        partitions: Partitions of the one shuffle. By default Spark chooses.
        seed: Seeds every sample and tie-break.
        run_id: Names the run. By default the time in UTC.

    Raises:
        SettingsError, DataError: Both are ValueErrors, and name the cause and the remedy.
    """
    settings = Settings.of(**{name: given for name, given in locals().items() if name != "df"})
    estimator = choose(settings)
    analysis = analyse(df, settings)
    try:
        return analysis.run(estimator)
    except Exception:
        analysis.engine.release()
        raise


def estimate_means(
    z: Any,
    method: Any = "auto",
    *,
    covariates: Any = None,
    variances: Any = None,
    options: Mapping[str, Any] | None = None,
    target: Any = "mean",
    level: float = 0.95,
    seed: int = 0,
) -> MeansResult:
    """Denoise the row means of an N × K array, with NaN for missing replicates.

    `covariates` is an array or DataFrame of N rows. `variances` is the known variance of one replicate:
    a number, or one per unit. The rest are as in `estimate_effects`.
    """
    settings = Settings.of(
        method=method,
        options=options,
        target=target,
        level=level,
        seed=seed,
        covariates=None if covariates is None else "covariates",
        variances=None if variances is None else "variances",
    )
    return fit_array(z, choose(settings), settings, covariates, variances)
