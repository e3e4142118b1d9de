"""Hands the lines of delimited files to the shared parser, in threads."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from aurora_spark.local.files import on_disk, open_file, text_size
from aurora_spark.local.limits import Limits
from aurora_spark.local.opened import Opened
from aurora_spark.local.threads import in_threads
from aurora_spark.read import delimited
from aurora_spark.read.delimited import NOTE
from aurora_spark.read.dialect import HEAD_BYTES, Dialect
from aurora_spark.read.folders import folder_table
from aurora_spark.read.location import Found
from aurora_spark.read.text import TextFiles, folder_columns, positions_of, roles
from aurora_spark.settings import Settings

# What one thread parses at a time: about 100,000 rows.
LINES_BYTES = 4 << 20
# A file that cannot be cut at line ends is held as bytes, as text, and as UTF-8.
WHOLE_FILE_COPIES = 4


@dataclass(frozen=True)
class _File:
    path: str
    dialect: Dialect
    folders: dict[str, pa.Scalar]

    @property
    def names(self) -> list[str]:
        return [*self.dialect.columns, *self.folders]

    def n_rows(self) -> float:
        """An estimate, from the length of the first lines."""
        with open_file(self.path) as stream:
            head = stream.read(HEAD_BYTES)
        n_lines = max(head.count(b"\n"), head.count(b"\r"))
        return n_lines if len(head) < HEAD_BYTES else n_lines * text_size(self.path) / len(head)

    def blocks(self) -> Iterator[bytes]:
        """Runs of whole lines, or the whole file if it cannot be cut."""
        with open_file(self.path) as stream:
            if self.dialect.whole:
                yield stream.read()
                return
            rest = b""
            while block := stream.read(LINES_BYTES):
                block = rest + block
                # A carriage return at the very end may be the first half of a line end.
                end = max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1
                yield block[:end]
                rest = block[end:]
            yield rest


def _parse(first: _File, settings: Settings, wanted: list[str], job: tuple[_File, bytes]) -> list[pa.Table]:
    file, block = job
    raw = pa.array([block] if file.dialect.whole else block.splitlines(), pa.large_binary())
    slots = [f"f{i}" for i in range(len(file.names))]
    batch = pa.record_batch(
        [raw, *(pa.repeat(value, len(raw)) for value in file.folders.values())], ["raw", *file.folders]
    )
    order = dict(zip(first.names, positions_of(first.names, file.names, file.path, settings), strict=True))
    return [
        pa.table({name: rows.column(order[name]) for name in wanted} | {NOTE: rows[NOTE]})
        for rows in delimited.parse(file.dialect, roles(file.dialect, settings), slots, [batch])
    ]


def open_text(found: Found, text: TextFiles, settings: Settings, limits: Limits) -> Opened:
    """The files' fields as text, and the columns of their folders."""
    dialects = {path: dialect for dialect, paths in text.by_dialect.items() for path in paths}
    folders = folder_table(text.paths, [found.path]) if found.files.is_folder(found.path) else {}
    files = [
        _File(
            path, dialects[path], {name: folders[name][row] for name in folder_columns(dialects[path], list(folders))}
        )
        for row, path in enumerate(text.paths)
    ]
    first = files[0]
    for file in files:
        positions_of(first.names, file.names, file.path, settings)
        if file.dialect.whole:
            limits.require_memory(text_size(file.path) * WHOLE_FILE_COPIES, f"the contents of {on_disk(file.path)}")
    kinds = [pa.string()] * len(first.dialect.columns) + [value.type for value in first.folders.values()]

    def read(wanted: list[str]) -> Iterator[pa.Table]:
        jobs = ((file, block) for file in files for block in file.blocks())
        for tables in in_threads(partial(_parse, first, settings, wanted), jobs):
            yield from tables

    return Opened(pa.schema(zip(first.names, kinds, strict=True)), sum(file.n_rows() for file in files), read)
