"""Writes simulated traffic a chunk at a time, as the folder of files that Spark would."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import pyarrow as pa
from pyarrow import csv, parquet

from aurora_spark.input.files.file_system import on_disk
from aurora_spark.packing.streams import gather_batches
from aurora_spark.runtime.libraries import require_libraries
from aurora_spark.simulate.ads import ROWS_PER_FILE
from aurora_spark.simulate.tables import Simulation


def _write_orc(table: pa.Table, path: Path) -> None:
    from pyarrow import orc

    orc.write_table(table, str(path))


def _write_json(table: pa.Table, path: Path) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.writelines(
            json.dumps(row, default=str) + "\n" for batch in table.to_batches() for row in batch.to_pylist()
        )


WRITERS: dict[str, Callable[[pa.Table, Path], None]] = {
    "parquet": parquet.write_table,
    "orc": _write_orc,
    "csv": lambda table, path: csv.write_csv(table, str(path)),
    "json": _write_json,
}


def _batches(traffic: Simulation, which: int) -> Iterator[pa.RecordBatch]:
    return (batch for index in range(traffic.n_chunks) for batch in traffic.part(which, index).to_batches())


def _save_delta(traffic: Simulation, paths: Sequence[str]) -> None:
    require_libraries("deltalake")
    from deltalake import write_deltalake

    from aurora_spark.engines.local.delta import table_uri

    # A path that only Spark can write to is found before anything is written.
    for which, uri in enumerate([table_uri(path) for path in paths]):
        columns = traffic.schema(which)
        write_deltalake(uri, pa.RecordBatchReader.from_batches(columns, _batches(traffic, which)))


def save_traffic(traffic: Simulation, paths: Sequence[str], file_format: str) -> None:
    """Writes the simulation's first tables, one to each path."""
    if file_format == "delta":
        _save_delta(traffic, paths)
        return
    for which, path in enumerate(paths):
        (folder := Path(on_disk(path))).mkdir(parents=True)
        for number, table in enumerate(gather_batches(_batches(traffic, which), ROWS_PER_FILE)):
            WRITERS[file_format](table, folder / f"part-{number:05}.{file_format}")
