"""The Delta operations of publishing, with the `deltalake` package."""

from __future__ import annotations

import os
import re
from collections.abc import Collection
from functools import partial
from urllib.parse import quote, unquote

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from deltalake import DeltaTable, Schema, write_deltalake
from deltalake.exceptions import CommitFailedError

from aurora_spark.engines.local import delta, mapped_columns
from aurora_spark.engines.local.files import LocalFiles
from aurora_spark.engines.local.limits import BYTES_PER_EFFECT, STREAMED_ROWS, Limits, return_memory
from aurora_spark.errors import NeedsSparkError, OutputError
from aurora_spark.input import types
from aurora_spark.input.files.file_system import on_disk
from aurora_spark.tables import schema, write_access
from aurora_spark.tables.destination import RECENT_COMMITS, Commit, Destination, FitKey, RowFilter, any_of
from aurora_spark.tables.run import Run
from aurora_spark.tables.schema import Columns, Keys

# The same error class also reports a commit that could never succeed.
CONFLICT = re.compile(r"(?i)concurrent|(protocol|metadata) changed|already exists")


def _literal(text: str) -> str:
    """In DataFusion's SQL, a doubled quote is a string's only escape."""
    return "'{}'".format(text.replace("'", "''"))


def _condition(rows: RowFilter) -> str:
    return " AND ".join(f"{name} = {_literal(value)}" for name, value in rows.items())


def _require_folder_name(run_id: str) -> None:
    if len(f"{schema.PARTITION_COLUMN}={quote(run_id, safe='')}") > schema.LONGEST_FILE_NAME:
        raise NeedsSparkError("the deltalake package would name a folder after the run id, which is too long")


def _plain(rows: pa.RecordBatchReader) -> pa.Table:
    return delta.in_plain_types(rows.read_all())


def _typed(rows: pa.Table | pd.DataFrame, field: pa.Field) -> pa.ChunkedArray | pa.Array:
    try:
        if isinstance(rows, pd.DataFrame):
            return pa.array(rows[field.name], field.type, from_pandas=True)
        return types.cast(rows[field.name], field.type)
    except pa.ArrowInvalid as error:
        raise OutputError(f"Delta cannot hold the column {field.name!r} exactly ({error}). Make it text.") from None


class LocalDestination(Destination):
    """A folder on this machine."""

    def __init__(self, folder: str | os.PathLike[str], limits: Limits) -> None:
        super().__init__(folder, LocalFiles())
        self._limits = limits
        delta.table_uri(str(self.folder))

    def _path(self, table: str) -> str:
        return f"{self.folder}/{table}"

    def _open(self, table: str) -> DeltaTable:
        return delta.open_table(self._path(table))

    def properties(self, table: str) -> dict[str, str]:
        return self._open(table).metadata().configuration

    def columns(self, table: str) -> Columns:
        return delta.column_types(delta.arrow_schema(self._open(table)))

    def keys(self, run: Run) -> Keys:
        keys = Keys.among(delta.column_types(run.effects.schema), run.by, run.unit_columns)
        # A key that would not survive is refused here, before the first commit.
        for name, kind in (keys.by | keys.unit).items():
            if (stored := types.named_type(kind)) is not None:
                _typed(run.effects, pa.field(name, stored))
        return keys

    def check(self, keys: Keys, run_id: str, tables: Collection[str] = schema.TABLES) -> list[str]:
        for name, kind in (keys.by | keys.unit).items():
            if types.named_type(kind) is None:
                raise OutputError(f"The key column {name!r} has the type {kind}, which Delta lacks. Make it text.")
        _require_folder_name(run_id)
        absent = super().check(keys, run_id, tables)
        for table in set(tables) - set(absent):
            delta.require_writable(self._path(table))
            if not run_id.isascii():
                self._require_ascii_paths(table, [run_id])
        return absent

    def require_writable(self, table: str) -> None:
        super().require_writable(table)
        if not all(map(write_access.has_hard_links, self.local_targets(table))):
            raise NeedsSparkError(f"the deltalake package commits by hard links, and {self.address(table)} allows none")

    def require_removable(self, table: str, run_ids: Collection[str]) -> None:
        super().require_removable(table, run_ids)
        delta.require_writable(self._path(table))
        self._require_ascii_paths(table, run_ids)
        # A file that also holds another fit is written again.
        for run_id in run_ids:
            _require_folder_name(run_id)

    def _require_ascii_paths(self, table: str, run_ids: Collection[str]) -> None:
        """`deltalake` percent-encodes a non-ASCII path as it removes it. That matches no file, and the rows stay."""
        files = delta.data_files(self._open(table)).to_pylist()
        if any(file["partition.run_id"] in run_ids and not file["path"].isascii() for file in files):
            raise NeedsSparkError("the deltalake package cannot remove a run that Spark put in a non-ASCII folder")

    def create(self, table: str, columns: Columns) -> None:
        DeltaTable.create(
            delta.table_uri(self._path(table)),
            delta.schema_of(columns),
            mode="ignore",
            partition_by=schema.PARTITION_COLUMN,
            configuration=schema.properties(table, columns),
            raise_if_key_not_exists=False,
        )

    def add_columns(self, table: str, columns: Columns) -> None:
        target = self._open(table)
        # Another job may have added them since they were found lacking, and nothing else here would notice.
        present = delta.arrow_schema(target).names
        added = Schema.from_arrow(
            delta.schema_of({name: kind for name, kind in columns.items() if name not in present})
        )
        if mapped_columns.is_mapped(target):
            mapped_columns.add_columns(target, on_disk(self._path(table)), added)
        else:
            target.alter.add_columns(added.fields)
        delta.drop_stale_checksum(self._path(table))

    def set_property(self, table: str, name: str, value: str) -> None:
        self._open(table).alter.set_table_properties({name: value}, raise_if_not_exists=False)
        delta.drop_stale_checksum(self._path(table))

    def write(self, table: str, run: Run, replacing: RowFilter | None) -> None:
        target = self._open(table)
        columns = delta.schema_of(delta.column_types(delta.arrow_schema(target)))
        rows = pa.table([_typed(getattr(run, table), field) for field in columns], schema=columns)
        return_memory()
        if replacing is None:
            write_deltalake(target, rows, mode="append")
        else:
            write_deltalake(target, rows, mode="overwrite", predicate=_condition(replacing))
        delta.drop_stale_checksum(self._path(table))

    def delete(self, table: str, rows: RowFilter) -> None:
        self._open(table).delete(_condition(rows))
        delta.drop_stale_checksum(self._path(table))

    def delete_fits(self, table: str, fits: Collection[FitKey]) -> None:
        self._open(table).delete(any_of(fits, _literal))
        delta.drop_stale_checksum(self._path(table))

    def restore(self, table: str, fit: FitKey, version: int) -> None:
        condition = _condition(fit._asdict())
        rows = _plain(delta.scan(delta.open_table(self._path(table), version), condition=condition))
        write_deltalake(self._open(table), rows, mode="overwrite", predicate=condition)
        delta.drop_stale_checksum(self._path(table))

    def vacuum(self, table: str, spared_hours: int, dry_run: bool) -> None:
        delta.require_writable(self._path(table))
        opened = self._open(table)
        vacuum = partial(opened.vacuum, spared_hours, enforce_retention_duration=False, full=True)
        # The package may take a file for unused if it spells its path otherwise than Spark, or if it is a deletion
        # vector. Nothing can undo a vacuum, so its choice is checked first.
        in_use = {unquote(uri.rpartition("/")[2]) for uri in opened.file_uris()}
        chosen = {unquote(path.rpartition("/")[2]) for path in vacuum(dry_run=True)}
        if chosen & in_use or "deletionVectors" in (opened.protocol().reader_features or ()):
            raise NeedsSparkError(f"the deltalake package cannot tell which files of {self.address(table)} are in use")
        if not dry_run:
            vacuum(dry_run=False)
            delta.drop_stale_checksum(self._path(table))

    def is_conflict(self, error: Exception) -> bool:
        return isinstance(error, CommitFailedError) and CONFLICT.search(str(error)) is not None

    def published_fit(self, run_id: str) -> str | None:
        batches = delta.scan(self._open("effects"), ["fit_id"], _condition({"run_id": run_id}))
        return next((batch["fit_id"][0].as_py() for batch in batches if len(batch)), None)

    def fits(self, table: str, version: int | None = None) -> set[FitKey]:
        opened, found, unknown = delta.open_table(self._path(table), version), set(), set()
        # The log's statistics name the fit of a file that holds just one, which spares a scan of every run's units.
        for file in delta.data_files(opened).to_pylist():
            if file.get("min.fit_id") is not None and file["min.fit_id"] == file.get("max.fit_id"):
                found.add(FitKey(file["partition.run_id"], file["min.fit_id"]))
            else:
                unknown.add(file["partition.run_id"])
        if unknown:
            for batch in delta.scan(opened, [*schema.RUN], f"run_id IN ({', '.join(map(_literal, unknown))})"):
                distinct = delta.in_plain_types(batch).group_by([*schema.RUN]).aggregate([])
                found.update(FitKey(**row) for row in distinct.to_pylist())
        return found

    def history(self, table: str) -> list[Commit]:
        commits = self._open(table).history(RECENT_COMMITS)
        return [Commit(one["version"], one.get("timestamp", 0), one.get("operation") == "DELETE") for one in commits]

    def select(self, table: str, columns: list[str], condition: str) -> pa.Table:
        return _plain(delta.scan(self._open(table), columns, condition))

    def holds(self, table: str, fit: FitKey) -> bool:
        return any(map(len, delta.scan(self._open(table), ["fit_id"], _condition(fit._asdict()))))

    def file_times(self, table: str) -> dict[str, int]:
        if not len(files := delta.data_files(self._open(table))):
            return {}
        oldest_first = files.sort_by("modification_time")
        times = oldest_first["modification_time"].cast(pa.int64())
        return dict(zip(oldest_first["partition.run_id"].to_pylist(), times.to_pylist(), strict=True))

    def _count_rows(self, opened: DeltaTable, rows: RowFilter) -> int:
        """Returns the number of a run's rows, from the log. Raises a NeedsSparkError if its files are too large."""
        if "run_id" not in rows or not len(files := delta.data_files(opened)):
            return 0
        files = files.filter(pc.equal(files["partition.run_id"], rows["run_id"]))
        self._limits.require_size(pc.sum(files["size_bytes"]).as_py() or 0)
        return pc.sum(files["num_records"]).as_py() or 0

    def read(self, table: str, rows: RowFilter) -> pa.Table:
        opened = self._open(table)
        if n_rows := self._count_rows(opened, rows):
            self._limits.require_memory(n_rows * BYTES_PER_EFFECT, f"the run's {n_rows:,} rows")
        return _plain(delta.scan(opened, condition=_condition(rows)))

    def stream(self, table: str, rows: RowFilter) -> delta.StoredRows:
        opened = self._open(table)
        # Only a report's bounded choice of the rows is held, whatever their number.
        n_rows = min(self._count_rows(opened, rows), STREAMED_ROWS)
        self._limits.require_memory(n_rows * BYTES_PER_EFFECT, "the report's rows")
        return delta.StoredRows(opened, delta.arrow_schema(opened).names, _condition(rows))
