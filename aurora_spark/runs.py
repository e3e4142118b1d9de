"""The library's list of the runs in a set of tables."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from aurora_spark.engines.base import Engine
from aurora_spark.engines.local.engine import LocalEngine
from aurora_spark.errors import NeedsSparkError, SettingsError
from aurora_spark.libraries import require_libraries
from aurora_spark.tables import inventory
from aurora_spark.tables.destination import one_place
from aurora_spark.wording import setting


def _engine(spark: Any) -> Engine:
    require_libraries()
    if spark is None:
        return LocalEngine()
    # A session of Spark Connect is not a kind of the classic one on every version.
    if not any(kind.__name__ == "SparkSession" for kind in type(spark).__mro__):
        raise SettingsError(f"{setting('spark')} must be a SparkSession, not {type(spark).__name__}.")
    from aurora_spark.engines.spark.engine import SparkEngine

    return SparkEngine(spark)


def list_runs(
    output: str | os.PathLike[str] | None = None, *, output_schema: str | None = None, spark: Any = None
) -> pd.DataFrame:
    """List the published runs, the one published last first. It writes nothing.

    Args:
        output: The folder of the tables. One on this machine needs no Java.
        output_schema: A catalog schema, in place of `output`.
        spark: A SparkSession with Delta, which a catalog schema or a remote folder needs.

    Returns:
        A pandas DataFrame with a row for each run: its `run_id` and `fit_id`, `published_at` in UTC, the `release` and
        the `method` that fitted it, and its counts of `units` and `warnings`. What the tables do not record is null,
        such as the time and the release of a run of release 0.1.

    Raises:
        SettingsError: If both places or neither are given, or only Spark can read the place and there is no session.
        DataError: If the place has no `effects` table.
        OutputError: If the place holds other data, or tables of a later format.

    Example:
        >>> from aurora_spark import estimate_effects
        >>> from aurora_spark.simulate.ads import AdTraffic
        >>> for day in ("monday", "tuesday"):
        ...     estimate_effects(AdTraffic(units=500).tables()[0], method="ccl", run_id=day).write("results")
        >>> list_runs("results")[["run_id", "method"]].values.tolist()
        [['tuesday', 'ccl'], ['monday', 'ccl']]
    """
    one_place(output, output_schema)
    try:
        destination = _engine(spark).destination(output, output_schema)
        return inventory.as_frame(destination, inventory.take(destination))
    except NeedsSparkError as error:
        remedy = f"Pass a session as {setting('spark')}."
        raise SettingsError(f"Only Spark can list these runs, since {error.reason}. {remedy}") from None
