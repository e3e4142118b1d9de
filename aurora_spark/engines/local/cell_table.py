"""The Delta operations on a table of cells, with the `deltalake` package."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import pyarrow as pa
from deltalake import DeltaTable, write_deltalake

from aurora_spark.engines.interface import Relation
from aurora_spark.engines.local import delta
from aurora_spark.engines.local.destination import LocalDestination
from aurora_spark.engines.local.files import LocalFiles
from aurora_spark.engines.local.limits import Limits
from aurora_spark.engines.local.packed import RowStream
from aurora_spark.engines.local.relation import LocalRelation
from aurora_spark.input import types
from aurora_spark.packing.rows import CHUNK_ROWS
from aurora_spark.packing.streams import gather_batches
from aurora_spark.warehouse.cells.table import COLUMNS, DAY_NUMBER, PROPERTIES, CellTable


def _as_stored(rows: pa.Table, columns: pa.Schema) -> pa.Table:
    return pa.table([types.cast(rows[field.name], field.type) for field in columns], schema=columns)


class LocalCellTable(CellTable):
    """A table of cells on this machine."""

    def __init__(self, path: str, limits: Limits) -> None:
        self._limits = limits
        super().__init__(partial(LocalDestination, limits=limits), LocalFiles().qualify(path).rstrip("/"))
        self._uri = delta.table_uri(self.path)
        if self.parent.exists(self.name):
            delta.require_writable(self.path)

    def _read(self) -> Relation:
        table = delta.open_table(self.path)
        columns = delta.schema_of(delta.column_types(delta.arrow_schema(table)))

        def chunks() -> Iterator[pa.Table]:
            return (_as_stored(chunk, columns) for chunk in gather_batches(delta.scan(table), CHUNK_ROWS))

        return LocalRelation.of(RowStream(columns, chunks), self._limits)

    def _create(self) -> None:
        form = {"partition_by": DAY_NUMBER, "configuration": PROPERTIES, "raise_if_key_not_exists": False}
        DeltaTable.create(self._uri, delta.schema_of(COLUMNS), mode="ignore", **form)  # type: ignore[arg-type]

    def _write(self, rows: Relation, first_day: int | None) -> None:
        target = delta.open_table(self.path)
        typed = _as_stored(rows.to_arrow(), delta.schema_of(rows.types))
        if first_day is None:
            write_deltalake(target, typed, mode="overwrite", schema_mode="overwrite", partition_by=DAY_NUMBER)
        else:
            write_deltalake(target, typed, mode="overwrite", predicate=f"{DAY_NUMBER} >= {first_day}")
        delta.drop_stale_checksum(self.path)
