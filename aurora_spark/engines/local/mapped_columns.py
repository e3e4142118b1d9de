"""Appends columns to a Delta table that has column mapping, which the `deltalake` package cannot do.

The commit is a single `metaData` action. Delta's protocol asks that each new column get an unused id and physical
name, and that the table's largest id be raised to match. The features that would ask for more are not in `WRITES`.
"""

from __future__ import annotations

import json
import os
import time
import uuid
from pathlib import Path
from typing import Any

from deltalake import DeltaTable, Schema
from deltalake.exceptions import CommitFailedError

from aurora_spark.input.files.table_formats import DELTA_LOG

PREFIX = "delta.columnMapping"


def is_mapped(table: DeltaTable) -> bool:
    """Whether the table's columns have other names in its files."""
    return table.metadata().configuration.get(f"{PREFIX}.mode", "none") != "none"


def _metadata_with(table: DeltaTable, added: Schema) -> dict[str, Any]:
    before, columns = table.metadata(), json.loads(table.schema().to_json())
    largest = int(before.configuration[f"{PREFIX}.maxColumnId"])
    for field in json.loads(added.to_json())["fields"]:
        largest += 1
        mapping = {f"{PREFIX}.id": largest, f"{PREFIX}.physicalName": f"col-{uuid.uuid4()}"}
        columns["fields"].append(field | {"metadata": mapping})
    return {
        "id": str(before.id),
        "name": before.name,
        "description": before.description,
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps(columns),
        "partitionColumns": before.partition_columns,
        "createdTime": before.created_time,
        "configuration": before.configuration | {f"{PREFIX}.maxColumnId": str(largest)},
    }


def add_columns(table: DeltaTable, folder: str, added: Schema) -> None:
    """Commit on top of the version that `table` has open. Raises a CommitFailedError if another writer has."""
    about = {"timestamp": round(time.time() * 1000), "operation": "ADD COLUMNS", "operationParameters": {}}
    actions = [{"commitInfo": about}, {"metaData": _metadata_with(table, added)}]
    commit = Path(folder, DELTA_LOG, f"{table.version() + 1:020}.json")
    draft = commit.with_name(f".{commit.name}.{uuid.uuid4()}.tmp")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.writelines(json.dumps(action) + "\n" for action in actions)
            file.flush()
            os.fsync(file.fileno())
        # A link appears whole or not at all, and never replaces another writer's commit.
        os.link(draft, commit)
    except FileExistsError:
        raise CommitFailedError(f"{commit.name} already exists") from None
    finally:
        draft.unlink(missing_ok=True)
