"""Reads from a Delta table's log which files it has, through the JVM of a classic session."""

from __future__ import annotations

import json
import logging

import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from aurora_spark.engines.interface import Snapshot
from aurora_spark.engines.spark.overrides import temporarily
from aurora_spark.engines.spark.versions import collect_arrow, is_connect
from aurora_spark.input.files import snapshots
from aurora_spark.input.times import TimeColumn
from aurora_spark.wording import first_line

log = logging.getLogger("aurora_spark")


def _least(file: dict[str, object], time: TimeColumn) -> object:
    """Returns the least value of the column in a file, as text. A folder's value is taken only if it is a date."""
    if (in_folder := file["in_folder"]) is not None:
        return in_folder if len(str(in_folder)) == len("2026-06-01") else None
    return json.loads(str(file["stats"] or "{}")).get("minValues", {}).get(time.name)


def snapshot(frame: DataFrame, name: str, time: TimeColumn) -> Snapshot | None:
    """Returns the files of the version that a frame reads of the table whose name is given as SQL.

    Delta has no public call for that. Where a platform has other classes, or hides them, the result is None.
    """
    if is_connect(spark := frame.sparkSession):
        return None
    try:
        state = frame._jdf.queryExecution().analyzed().collectLeaves().head().relation().location().getSnapshot()
        about, actions = state.metadata(), DataFrame(state.allFiles().toDF(), spark)
        schema, mapping = about.schemaString(), about.columnMappingMode().name()
    except Py4JError as error:
        log.info("The log of %s cannot be read: %s", name, first_line(error))
        return None

    def history(n_commits: int) -> dict[int, tuple[str | None, str | None]]:
        with temporarily(spark, {"spark.sql.variable.substitute": "false"} if "${" in name else {}):
            commits = spark.sql(f"DESCRIBE HISTORY {name} LIMIT {n_commits}").collect()
        return {one.version: (one.operation, (one.operationParameters or {}).get("mode")) for one in commits}

    in_folder = F.try_element_at("partitionValues", F.lit(time.name)).alias("in_folder")
    columns = "path", "deletionVector.pathOrInlineDv", "deletionVector.offset", "stats", in_folder
    files = collect_arrow(actions.select(*columns)).to_pylist()
    has_times = snapshots.has_earliest_times(schema, {snapshots.COLUMN_MAPPING: mapping}, time)
    least = pa.array([_least(file, time) if has_times else None for file in files], pa.string())
    names = ((file["path"], file["pathOrInlineDv"], file["offset"]) for file in files)
    found = snapshots.delta_files(names, least, time)
    return Snapshot(snapshots.delta_identity(about.id(), schema), found, state.version(), history=history)
