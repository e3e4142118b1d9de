"""This process behind the interface that the commands and the library use."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.engines.interface import Files, InputTable
from aurora_spark.engines.local.files import LocalFiles
from aurora_spark.engines.local.frames import FrameAdapter, as_frame, effects_in_pandas
from aurora_spark.engines.local.limits import Limits, return_memory
from aurora_spark.engines.local.report import Rows, run_query
from aurora_spark.engines.local.simulate import save_traffic
from aurora_spark.engines.local.sources import FileTable, FrameTable
from aurora_spark.errors import NeedsSparkError, SettingsError
from aurora_spark.input import types
from aurora_spark.input.files.location import Location
from aurora_spark.input.keys import as_scalar
from aurora_spark.report.query import Query
from aurora_spark.runtime.libraries import require_libraries
from aurora_spark.settings import Settings
from aurora_spark.simulate.ads import AdTraffic
from aurora_spark.simulate.tables import Simulation
from aurora_spark.tables import schema
from aurora_spark.tables.destination import Destination
from aurora_spark.tables.run import Run
from aurora_spark.warehouse.cells.table import CellTable

# A simulated row in a Parquet file.
STORED_BYTES_PER_ROW = 12
# Simulated rows are held beside their packed copy, and beside the truth, as if they had this many columns.
SIMULATED_COLUMNS = 12


def _frame(given: Any) -> FrameAdapter:
    if (frame := as_frame(given)) is None:
        raise SettingsError(f"Expected a Spark, pandas, Polars or Arrow frame, not {type(given).__name__}.")
    return frame


def _in_order(run: Run) -> pa.Table:
    """Returns a run's `effects` sorted by its keys, arm and metric."""
    # By position, since Arrow would take a name that starts with a dot for a path.
    keys = {str(place): run.effects[name] for place, name in enumerate((*run.by, *run.unit_columns, "arm", "metric"))}
    order = pc.sort_indices(pa.table(keys), [(place, "ascending") for place in keys])
    # The run's own columns are constant, so they need no sorted copy.
    columns = zip(run.effects.column_names, run.effects.columns, strict=True)
    return pa.table({name: values if name in schema.RUN else values.take(order) for name, values in columns})


@dataclass(frozen=True)
class LocalEngine:
    """An `Engine` whose frames are Arrow tables. It raises a NeedsSparkError for what is beyond it or its `limits`."""

    name = "local"
    limits: Limits = field(default_factory=Limits)

    def files(self) -> Files:
        return LocalFiles()

    def open(self, location: Location, settings: Settings) -> InputTable:
        return FileTable(location, settings, self.limits)

    def open_frame(self, frame: Any, settings: Settings) -> InputTable:
        return FrameTable(_frame(frame), settings, self.limits)

    def own_effects(self, result: Run) -> pa.Table:
        keys = [*result.by, *result.unit_columns]
        return _frame(result.effects).to_arrow([*schema.RUN, *keys, *schema.own_columns("effects", keys)], keys)

    def effects_like(self, run: Run, given: Any, key_sources: Mapping[str, str]) -> Any:
        frame = _frame(given)
        effects = frame.like(_in_order(run), {key: name for key, name in key_sources.items() if name in frame.names})
        return_memory()
        return effects

    def destination(self, folder: str | os.PathLike[str] | None, in_schema: str | None) -> Destination:
        if folder is None:
            raise NeedsSparkError(f"{in_schema} is a schema in a catalog")
        # `deltalake` is slow to import, and a fit that reads and writes no table does without it.
        require_libraries("deltalake")
        from aurora_spark.engines.local.destination import LocalDestination

        return LocalDestination(folder, self.limits)

    def cell_table(self, path: str) -> CellTable:
        require_libraries("deltalake")
        from aurora_spark.engines.local.cell_table import LocalCellTable

        return LocalCellTable(path, self.limits)

    def query(self, effects: Rows, query: Query) -> pa.Table:
        return run_query(effects, query)

    def rows_with(self, frame: Any, values: Mapping[str, object]) -> Any:
        rows = _frame(frame)
        keys = rows.to_arrow([*values], [*values])
        tests = (pc.equal(keys[name], as_scalar(value, keys[name].type)) for name, value in values.items())
        return rows.filter(reduce(pc.and_, tests).fill_null(False).to_numpy())

    def stored_effects(self, run: Run) -> pd.DataFrame:
        keys, effects = [*run.by, *run.unit_columns], _in_order(run)
        for name, kind in schema.own_columns("effects", keys).items():
            if name not in effects.column_names:
                effects = effects.append_column(name, pa.nulls(len(effects), types.named_type(kind)))
        return effects_in_pandas(effects)

    def simulate(self, traffic: AdTraffic) -> tuple[pa.Table, pa.Table]:
        self.limits.require_size(traffic.n_cells * STORED_BYTES_PER_ROW)
        self.limits.require_rows(traffic.n_cells, SIMULATED_COLUMNS)
        return traffic.tables()

    def save_traffic(self, traffic: Simulation, paths: Sequence[str], file_format: str) -> None:
        self.limits.require_size(traffic.n_cells * STORED_BYTES_PER_ROW)
        save_traffic(traffic, paths, file_format)
