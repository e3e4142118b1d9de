"""Writes simulated traffic a chunk at a time, as the folder of files that Spark would."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
from pyarrow import csv, parquet

from aurora_spark.libraries import require_libraries
from aurora_spark.packing.streams import gather_batches
from aurora_spark.read.files import on_disk
from aurora_spark.simulate.ads import ROWS_PER_FILE, AdTraffic


def _write_orc(table: pa.Table, path: Path) -> None:
    from pyarrow import orc

    orc.write_table(table, str(path))


def _write_json(table: pa.Table, path: Path) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.writelines(json.dumps(row) + "\n" for batch in table.to_batches() for row in batch.to_pylist())


WRITERS: dict[str, Callable[[pa.Table, Path], None]] = {
    "parquet": parquet.write_table,
    "orc": _write_orc,
    # The only text is the names of arms and metrics, which need no quotes.
    "csv": lambda table, path: csv.write_csv(table, str(path), csv.WriteOptions(quoting_style="none")),
    "json": _write_json,
}


def _batches(traffic: AdTraffic, which: int) -> Iterator[pa.RecordBatch]:
    return (batch for index in range(traffic.n_chunks) for batch in traffic.chunk(index)[which].to_batches())


def _save_delta(traffic: AdTraffic, paths: Sequence[str]) -> None:
    require_libraries("deltalake")
    from deltalake import write_deltalake

    from aurora_spark.engines.local.delta import table_uri

    # A path that only Spark can write to is found before anything is written.
    for which, uri in enumerate([table_uri(path) for path in paths]):
        columns = replace(traffic, units=1).chunk(0)[which].schema
        write_deltalake(uri, pa.RecordBatchReader.from_batches(columns, _batches(traffic, which)))


def save_traffic(traffic: AdTraffic, paths: Sequence[str], file_format: str) -> None:
    """The rows go to the first path, and the true effects to the second if there is one."""
    if file_format == "delta":
        _save_delta(traffic, paths)
        return
    for which, path in enumerate(paths):
        (folder := Path(on_disk(path))).mkdir(parents=True)
        for number, table in enumerate(gather_batches(_batches(traffic, which), ROWS_PER_FILE)):
            WRITERS[file_format](table, folder / f"part-{number:05}.{file_format}")
