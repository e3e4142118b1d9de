"""Hands the lines of delimited files to the shared parser, in threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from aurora_spark.core.batching import gather
from aurora_spark.engines.interface import Files
from aurora_spark.engines.local.files import open_file, text_size
from aurora_spark.engines.local.limits import Limits
from aurora_spark.engines.local.threads import in_threads
from aurora_spark.input.delimited.dialect import HEAD_BYTES, LONGEST_ROW, Dialect, row_too_long
from aurora_spark.input.delimited.parser import NOTE
from aurora_spark.input.delimited.text_files import TextFiles, folder_columns, parser_of, require_same_columns
from aurora_spark.input.files import whole_files
from aurora_spark.input.files.file_system import Entry, on_disk
from aurora_spark.input.files.folders import folder_table
from aurora_spark.input.files.location import Found
from aurora_spark.input.typed_column import TypedColumn
from aurora_spark.settings import Settings

# What one thread parses at a time: about 100,000 rows.
LINES_BYTES = 4 << 20
# A file that cannot be cut at line ends is held as bytes, as text, and as UTF-8.
WHOLE_FILE_COPIES = 4


class OpenedText(NamedTuple):
    """Delimited files whose rows are still to be read. `read` gives chunks with the columns' labels, and NOTE."""

    columns: pa.Schema
    n_rows: float  # an estimate
    read: Callable[[Sequence[TypedColumn]], Iterator[pa.Table]]


class _Alike(NamedTuple):
    """The files that have one dialect. `folders` has each folder column's value for each of them."""

    dialect: Dialect
    paths: list[str]
    folders: dict[str, pa.Array]

    @property
    def names(self) -> list[str]:
        """The names of the files' own columns, and then of their folders'."""
        return [*self.dialect.columns, *self.folders]


class _Blocks(NamedTuple):
    """Blocks that are parsed together, each with the position of its file among the `files`."""

    files: _Alike
    blocks: list[tuple[int, bytes]]


def _n_rows(files: Files, entry: Entry) -> float:
    """Returns an estimate of a file's rows, from the length of its first lines."""
    head = files.head(entry.path, HEAD_BYTES)
    n_lines = max(head.count(b"\n"), head.count(b"\r"))
    return n_lines if len(head) < HEAD_BYTES else n_lines * whole_files.estimated_size(files, entry) / len(head)


def _blocks(path: str, dialect: Dialect) -> Iterator[bytes]:
    """Yields runs of whole lines, each without its last line end, or the whole file if it cannot be cut."""
    with open_file(path) as stream:
        if dialect.whole:
            yield stream.read()
            return
        rest = b""
        while block := stream.read(LINES_BYTES):
            block = rest + block
            # A carriage return at the very end may be the first half of a line end.
            end = max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1
            if end:
                yield block[:end].removesuffix(b"\n").removesuffix(b"\r")
            if len(rest := block[end:]) > LONGEST_ROW + 1:
                raise row_too_long(on_disk(path))
        if rest:
            yield rest.removesuffix(b"\r")


def _jobs(files: _Alike) -> Iterator[_Blocks]:
    """Yields the files' blocks. Small files share a job, since each job has a fixed cost."""
    blocks = ((position, block) for position, path in enumerate(files.paths) for block in _blocks(path, files.dialect))
    return map(partial(_Blocks, files), gather(blocks, lambda pair: len(pair[1]), LINES_BYTES // 2))


def _parse(columns: pa.Schema, wanted: Sequence[TypedColumn], settings: Settings, job: _Blocks) -> list[pa.Table]:
    dialect, _, folders = job.files
    owners, blocks = zip(*job.blocks, strict=True)
    raw = [pa.array(blocks, pa.large_binary()), *(values.take([*owners]) for values in folders.values())]
    parse, labels = parser_of(dialect, [*folders], columns, wanted, settings), [*(one.label for one in wanted), NOTE]
    return [pa.table(rows.columns, labels) for rows in parse([pa.record_batch(raw, ["raw", *folders])])]


def _require_room(entry: Entry, limits: Limits) -> None:
    if (n_bytes := text_size(entry)) > whole_files.LARGEST_BYTES:
        raise whole_files.too_large(entry.path)
    limits.require_memory(n_bytes * WHOLE_FILE_COPIES, f"the contents of {on_disk(entry.path)}")


def open_text(found: Found, text: TextFiles, settings: Settings, limits: Limits) -> OpenedText:
    """Opens the files, whose own columns are stored as text. Those of their folders have types."""
    folders = folder_table(text.paths, [found.path], settings) if found.files.is_folder(found.path) else {}
    entries, groups, start = {entry.path: entry for entry in found.entries}, [], 0
    for dialect, paths in text.by_dialect.items():
        own = {name: folders[name][start : start + len(paths)] for name in folder_columns(dialect, list(folders))}
        groups.append(_Alike(dialect, paths, own))
        start += len(paths)
        require_same_columns(groups[0].names, groups[-1].names, paths[0], settings)
        for path in paths if dialect.whole else ():
            _require_room(entries[path], limits)
    first = groups[0]
    kinds = [pa.string()] * len(first.dialect.columns) + [values.type for values in first.folders.values()]
    columns = pa.schema(zip(first.names, kinds, strict=True))

    def read(wanted: Sequence[TypedColumn]) -> Iterator[pa.Table]:
        jobs = (job for files in groups for job in _jobs(files))
        for tables in in_threads(partial(_parse, columns, wanted, settings), jobs):
            yield from tables

    n_rows = sum(_n_rows(found.files, entries[path]) for path in text.paths)
    return OpenedText(columns, n_rows, read)
