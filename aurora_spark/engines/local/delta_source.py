"""Reads a Delta table at one version."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError

from aurora_spark.engines.interface import Snapshot
from aurora_spark.engines.local import delta
from aurora_spark.engines.local.limits import Limits
from aurora_spark.engines.local.opened import Opened, Skippable
from aurora_spark.errors import NeedsSparkError
from aurora_spark.input.files import snapshots
from aurora_spark.input.files.file_system import has_scheme, on_disk
from aurora_spark.input.files.listing import file_changed
from aurora_spark.input.files.location import Found, unreadable
from aurora_spark.input.times import TimeColumn
from aurora_spark.packing.rows import CHUNK_ROWS
from aurora_spark.packing.streams import gather_batches
from aurora_spark.wording import first_line


def _quoted(text: str, mark: str) -> str:
    """Returns a name or a text in DataFusion's SQL, which has no escapes but doubling."""
    return mark + text.replace(mark, 2 * mark) + mark


def _in_partition(partition: Mapping[str, str | None]) -> list[str]:
    """Returns the tests for a partition's rows. DataFusion reads the text as the column's type."""
    return [
        _quoted(name, '"') + (" IS NULL" if text is None else " = " + _quoted(text, "'"))
        for name, text in partition.items()
    ]


def _is_needed(skippable: Skippable, columns: pa.Schema) -> str:
    """Returns the test for the rows that are not skippable."""
    name, (first, end) = _quoted(skippable.name, '"'), skippable.bounds(columns.field(skippable.name).type)
    return f"({name} IS NULL OR {name} < '{first.isoformat()}' OR {name} >= '{end.isoformat()}')"


def _require_files_as_logged(folder: str, files: pa.Table) -> None:
    """Raises a ReadError if a data file is gone or cut short, as when the table is vacuumed or replaced meanwhile."""
    for name, size in zip(files["path"].to_pylist(), files["size_bytes"].to_pylist(), strict=True):
        path = os.path.join(folder, unquote(name))
        # A shallow clone names its files in full, and they may be anywhere.
        if not has_scheme(name) and not (os.path.isfile(path) and os.path.getsize(path) == size):
            raise file_changed(path)


def snapshot(table: DeltaTable, time: TimeColumn) -> Snapshot:
    """Returns the files of the version that is open."""
    files, schema, about = delta.data_files(table), table.schema().to_json(), table.metadata()

    def column(*names: str) -> pa.Array:
        found = (files[name].combine_chunks() for name in names if name in files.column_names)
        return next(found, pa.nulls(len(files)))

    def history(n_commits: int) -> dict[int, tuple[str | None, str | None]]:
        commits = table.history(n_commits)
        return {
            one["version"]: (one.get("operation"), one.get("operationParameters", {}).get("mode")) for one in commits
        }

    names = ("path", "deletion_vector.pathOrInlineDv", "deletion_vector.offset")
    has_times = snapshots.has_earliest_times(schema, about.configuration, time)
    least = column(f"min.{time.name}") if has_times else column()
    if has_times and pa.types.is_date((in_folders := column(f"partition.{time.name}")).type):
        least = in_folders
    found = snapshots.delta_files(zip(*(column(name).to_pylist() for name in names), strict=True), least, time)
    return Snapshot(snapshots.delta_identity(str(about.id), schema), found, table.version(), history=history)


def open_delta(found: Found, version: int | None, limits: Limits) -> tuple[Opened, DeltaTable]:
    """Returns the rows and the table at one version: the one given, or else the latest."""
    path = found.path
    try:
        table = delta.open_table(path, version)
    except (DeltaError, OverflowError, ValueError) as error:
        if isinstance(error, NeedsSparkError):
            raise
        raise unreadable(on_disk(path), first_line(error)) from None
    files = delta.data_files(table)
    n_bytes, n_rows = (pc.sum(files[name]).as_py() or 0 if len(files) else 0 for name in ("size_bytes", "num_records"))
    limits.require_size(n_bytes)

    def read(wanted: list[str], skippable: Skippable | None) -> Iterator[pa.Table]:
        tests = [] if skippable is None else [_is_needed(skippable, delta.arrow_schema(table))]
        condition = " AND ".join([*_in_partition(found.partition), *tests]) or None
        try:
            yield from gather_batches(delta.scan(table, wanted, condition), CHUNK_ROWS)
        except (DeltaError, OSError, pa.ArrowInvalid) as error:
            _require_files_as_logged(on_disk(path), files)
            if isinstance(error, OSError):
                raise
            # The table may be sound, as a shallow clone is. If it is damaged, Spark will say so.
            raise NeedsSparkError(f"the deltalake package cannot read {on_disk(path)} ({first_line(error)})") from None

    return Opened(delta.arrow_schema(table), n_rows, read).with_leaves(), table
