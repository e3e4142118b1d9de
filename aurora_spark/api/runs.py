"""The library's way to list the runs in a set of tables, and to load one."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, overload

import pandas as pd

from aurora_spark.api.result import Result
from aurora_spark.engines.interface import Engine
from aurora_spark.engines.local.engine import LocalEngine
from aurora_spark.errors import NeedsSparkError, SettingsError
from aurora_spark.runtime.libraries import require_libraries
from aurora_spark.tables import inventory
from aurora_spark.tables.destination import one_place
from aurora_spark.tables.run import parts_of
from aurora_spark.tables.stored import read_run
from aurora_spark.wording import setting

Folder = str | os.PathLike[str]


def _engine(spark: Any) -> Engine:
    require_libraries()
    if spark is None:
        return LocalEngine()
    # A session of Spark Connect is not a kind of the classic one on every version.
    if not any(kind.__name__ == "SparkSession" for kind in type(spark).__mro__):
        raise SettingsError(f"{setting('spark')} must be a SparkSession, not {type(spark).__name__}.")
    from aurora_spark.engines.spark.engine import SparkEngine

    return SparkEngine(spark)


@contextmanager
def _asking_for_spark(work: str) -> Iterator[None]:
    try:
        yield
    except NeedsSparkError as error:
        remedy = f"Pass a session as {setting('spark')}."
        raise SettingsError(f"Only Spark can {work}, since {error.reason}. {remedy}") from None


def list_runs(output: Folder | None = None, *, output_schema: str | None = None, spark: Any = None) -> pd.DataFrame:
    """List the published runs, the one published last first. It writes nothing.

    Args:
        output: The folder of the tables. One on this machine needs no Java.
        output_schema: A catalog schema, in place of `output`.
        spark: A SparkSession with Delta, which a catalog schema or a remote folder needs.

    Returns:
        A pandas DataFrame with a row for each run: its `run_id` and `fit_id`, `published_at` in UTC, the `release` and
        the `method` that fitted it, the `last_day` of its data, and its counts of `units` and `warnings`. Then come
        its counts of treated arms by decision: `launch`, `stop` and `undecided`. What the tables do not record is null,
        such as those counts in a run with no goals, or the time and the release of a run of release 0.1.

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
    with _asking_for_spark("list these runs"):
        destination = _engine(spark).destination(output, output_schema)
        return inventory.as_frame(destination, inventory.take(destination))


@overload
def load_run(
    output: Folder | None = None, run_id: str | None = None, *, output_schema: str | None = None, spark: None = None
) -> Result[pd.DataFrame]: ...


@overload
def load_run(
    output: Folder | None = None, run_id: str | None = None, *, output_schema: str | None = None, spark: object
) -> Result[Any]: ...


def load_run(
    output: Folder | None = None, run_id: str | None = None, *, output_schema: str | None = None, spark: Any = None
) -> Result[Any]:
    """Load a published run, as `estimate_effects` returned it. It writes nothing.

    It opens the tables of every release, whichever engine wrote them. Columns that an earlier release lacked are null.
    A run with no rows in `scorecard` gets them from its other tables.

    Args:
        output: The folder of the tables. One on this machine needs no Java.
        run_id: The run's name. By default the one published last.
        output_schema: A catalog schema, in place of `output`.
        spark: A SparkSession with Delta, for a catalog schema, a remote folder, or a run too large for this machine.

    Returns:
        A `Result`. Its `effects` is a pandas DataFrame sorted by its keys or, with `spark`, a lazy Spark DataFrame.

    Raises:
        SettingsError: If both places or neither are given, or only Spark can read the run and there is no session.
        DataError: If the place does not hold that run, whole.
        OutputError: If the place holds other data, or tables of a later format.

    Example:
        >>> from aurora_spark import estimate_effects
        >>> from aurora_spark.simulate.ads import AdTraffic
        >>> fitted = estimate_effects(AdTraffic(units=500).tables()[0], run_id="monday")
        >>> fitted.write("results")
        >>> load_run("results", "monday").summary()["lead"] == fitted.summary()["lead"]
        True
    """
    one_place(output, output_schema)
    if not isinstance(run_id, str | None):
        raise SettingsError(f"{setting('run_id')} must be a string, not {run_id!r}.")
    engine = _engine(spark)
    with _asking_for_spark("load this run"):
        run = read_run(engine.destination(output, output_schema), run_id)
    return Result(**parts_of(run) | {"effects": engine.stored_effects(run)})
