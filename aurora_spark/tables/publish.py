"""Writes a run so that readers see all of it or none.

`models` and `diagnostics` are appended to under a new fit id. One commit on `effects` then
publishes the run. Only after that are the rows of the fit that it replaced removed.
"""

from __future__ import annotations

import logging
import random
import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from weakref import WeakSet

import pandas as pd
import pyarrow as pa
from pyspark import inheritable_thread_target
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_schema

from aurora_spark.errors import AuroraError
from aurora_spark.result import Result
from aurora_spark.spark.destination import Destination, table_schemas
from aurora_spark.spark.sql import first_line, literal

log = logging.getLogger("aurora_spark")

_attempted: WeakSet[Result] = WeakSet()

ATTEMPTS = 8
CONFLICT = re.compile(
    r"DELTA_CONCURRENT|DELTA_PROTOCOL_CHANGED|DELTA_METADATA_CHANGED|TABLE_OR_VIEW_ALREADY_EXISTS"
    r"|DELTA_(TABLE|LOG)_ALREADY_EXISTS|Concurrent(Append|Delete\w+|Write|Transaction)Exception"
    r"|(Protocol|Metadata)ChangedException"
    # Raised to the loser when two jobs create a table at once.
    r"|DELTA_CREATE_TABLE_WITH_NON_EMPTY_LOCATION"
)


def retrying(what: str, commit: Callable[[], object], attempts: int = ATTEMPTS) -> None:
    """Run a commit again when it loses to another writer, after a growing random wait."""
    for attempt in range(1, attempts + 1):
        try:
            commit()
            return
        except Exception as error:
            if not CONFLICT.search(f"{type(error).__name__} {error}"):
                raise
            if attempt == attempts:
                message = f"Gave up {what} after {attempts} conflicts with other writers. Run the job again."
                raise AuroraError(f"{message} {first_line(error)}") from None
            log.info("Another writer got in first while %s; trying again", what)
            time.sleep(random.uniform(0, 0.25 * 2**attempt))


def _to_spark(spark: SparkSession, frame: pd.DataFrame, columns: T.StructType) -> DataFrame:
    table = pa.Table.from_pandas(frame, to_arrow_schema(columns), preserve_index=False)
    return spark.createDataFrame(table, columns).coalesce(1)


def _save(destination: Destination, table: str, rows: DataFrame, replacing: str | None = None) -> None:
    writer = rows.write.format("delta").mode("append" if replacing is None else "overwrite")
    if replacing is not None:
        writer = writer.option("replaceWhere", replacing).option("partitionOverwriteMode", "static")
    if destination.folder is None:
        writer.saveAsTable(destination.name(table))
    else:
        writer.save(f"{destination.folder}/{table}")


def publish(result: Result, destination: Destination) -> None:
    spark, fields = destination.spark, result.effects.schema
    schemas = table_schemas([fields[name] for name in result.by], [fields[name] for name in result.unit])
    this_run = f"run_id = {literal(result.run_id)}"
    with destination.exclusively() as alone:
        absent = destination.check(schemas)
        earlier = []
        if "effects" not in absent:
            published = destination.read("effects").where(F.col("run_id") == result.run_id)
            earlier = [row.fit_id for row in published.select("fit_id").take(1)]
        if result.fit_id in earlier:
            return

        # An earlier call with this result may have failed after writing some of its rows.
        own_rows = f"{this_run} AND fit_id = {literal(result.fit_id)}" if result in _attempted else None
        _attempted.add(result)

        def prepare(table: str) -> None:
            if table in absent:
                log.info("Creating %s", table)
                retrying(f"creating {table}", partial(destination.create, table, schemas[table]))
                if not destination.is_local:
                    # Another job may have won the creation, with other keys.
                    destination.check({table: schemas[table]})
            if table != "effects":
                log.info("Writing %s", table)
                rows = _to_spark(spark, getattr(result, table), schemas[table])
                retrying(f"writing {table}", partial(_save, destination, table, rows, own_rows))

        # A small commit is mostly waiting on the driver, so the tables go side by side.
        with ThreadPoolExecutor() as pool:
            list(pool.map(inheritable_thread_target(spark)(prepare), schemas))
        log.info("Predicting, and writing effects")
        # replaceWhere replays the log first. A new run needs it only to conflict with a job under the same id.
        replacing = None if alone and not earlier else this_run
        retrying("writing effects", partial(_save, destination, "effects", result.effects, replacing))

        # A fit that was once published never is again, so its rows are safe to remove. Other fits under
        # this run id may belong to a job that is about to publish.
        for fit_id in earlier:
            for table in ("models", "diagnostics"):
                log.info("Removing the replaced run from %s", table)
                delete = f"DELETE FROM {destination.name(table)} WHERE {this_run} AND fit_id = {literal(fit_id)}"
                retrying(f"tidying {table}", partial(spark.sql, delete))
