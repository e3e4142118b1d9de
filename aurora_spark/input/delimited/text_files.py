"""What the first rows of an input's delimited files say about all of them. The files may be saved in different ways."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from aurora_spark.engines.interface import Files
from aurora_spark.errors import DataError
from aurora_spark.input import numbers
from aurora_spark.input.delimited import parser, workbook
from aurora_spark.input.delimited.dialect import (
    HEAD_BYTES,
    LONGEST_ROW,
    Dialect,
    Sniffed,
    TextOptions,
    row_too_long,
    sniff,
)
from aurora_spark.input.delimited.other_rows import Roles
from aurora_spark.input.delimited.samples import FirstRows, Marks
from aurora_spark.input.files import whole_files
from aurora_spark.input.files.file_system import CODECS, Entry, on_disk
from aurora_spark.input.files.location import Found
from aurora_spark.input.names import expected_names, is_used, matches, simplify, summed_names
from aurora_spark.input.typed_column import TypedColumn
from aurora_spark.settings import Settings
from aurora_spark.wording import listing

# A file's start that ends this far into a line is read on to the end of that line.
LONG_LINE = HEAD_BYTES // 8


def _head(files: Files, path: str) -> bytes:
    """Returns the start of a file. Raises a DataError if it ends in a row that is too long."""
    head = files.head(path, size := HEAD_BYTES)
    start = max(head.rfind(b"\n"), head.rfind(b"\r")) + 1
    if size - start < LONG_LINE or head.startswith(workbook.ZIP):
        return head
    while len(head) == size and head.find(b"\n", start) < 0 and head.find(b"\r", start) < 0:
        if size - start > LONGEST_ROW:
            raise row_too_long(on_disk(path))
        head = files.head(path, size := min(4 * size, start + LONGEST_ROW + 1))
    return head


def _sniff_file(files: Files, entry: Entry, expected: Collection[str], options: TextOptions) -> Sniffed | None:
    head = _head(files, entry.path)
    is_workbook = head.startswith(workbook.ZIP)
    found = None if is_workbook else sniff(head, entry.path, expected, options)
    is_whole = is_workbook or (found is not None and found.dialect.whole)
    if is_whole and whole_files.estimated_size(files, entry) > whole_files.LARGEST_BYTES:
        raise whole_files.too_large(entry.path)
    # Spark holds a whole line before our parser sees it, so a small file could otherwise fill an executor.
    is_compressed = len(head) >= HEAD_BYTES and entry.name.endswith(tuple(CODECS))
    if is_compressed and whole_files.has_longer_line(files, entry, LONGEST_ROW):
        raise row_too_long(on_disk(entry.path))
    if not is_workbook:
        return found
    sheet, places, text = workbook.first_rows(files.head(entry.path, entry.size), entry.path, expected, options.sheet)
    found = sniff(text, entry.path, expected, TextOptions("utf-8", ","))
    return found and found._replace(dialect=replace(found.dialect, whole=True, sheet=sheet, places=places))


def _by_dialect(dialects: dict[str, Dialect]) -> dict[Dialect, list[str]]:
    """Groups the paths. Files that differ only in their titles, which often hold a date, are read together."""
    groups: dict[Dialect, list[str]] = {}
    for path, dialect in dialects.items():
        # A whole file's titles are skipped by their count, and any other's by their text.
        groups.setdefault(replace(dialect, titles=("",) * len(dialect.titles) if dialect.whole else ()), []).append(
            path
        )

    def with_titles(dialect: Dialect, paths: list[str]) -> Dialect:
        titles = dict.fromkeys(title for path in paths for title in dialects[path].titles)
        return dialect if dialect.whole else replace(dialect, titles=tuple(titles))

    return {with_titles(dialect, paths): paths for dialect, paths in groups.items()}


@dataclass(frozen=True)
class TextFiles:
    """The paths that have each dialect, and a sample of their values."""

    by_dialect: dict[Dialect, list[str]]
    sample: FirstRows

    @classmethod
    def sniff(cls, found: Found, settings: Settings, options: TextOptions) -> TextFiles:
        """Reads the start of each file, and all of a workbook. Blank files are left out."""
        expected, sample, marks, dialects = expected_names(settings), FirstRows(), Marks(summed_names(settings)), {}
        for entry in found.entries:
            if (file := _sniff_file(found.files, entry, expected, options)) is None:
                continue
            dialects[entry.path] = file.dialect
            sample.add(file)
            if len(found.entries) > 1 and file.rows and settings.decimal is None:
                marks.add(entry.path, file)
        if not dialects:
            raise DataError(f"{found.paths[0]} is empty: it has no header and no rows.")
        own = marks.by_path(dialects)
        return cls(_by_dialect({path: replace(one, decimal=own.get(path)) for path, one in dialects.items()}), sample)

    @property
    def paths(self) -> list[str]:
        """Every file."""
        return [path for paths in self.by_dialect.values() for path in paths]

    def first_values(self, name: str) -> pa.Array:
        """Returns the values in a column's first rows, trimmed and without the blank ones."""
        return numbers.without_blanks(self.sample.values([name])).drop_null()

    def holds_numbers(self, name: str) -> bool:
        """Whether a column looks like quantities, and not like labels."""
        return numbers.all_numbers(self.sample.values([name]))

    def number_reading(self, names: Sequence[str]) -> str:
        """The reading of `numbers.parse` that these columns support, or else that all the others agree on."""
        if any(dialect.decimal for dialect in self.by_dialect):
            return numbers.UNKNOWN
        return self.sample.number_reading(names, all(dialect.delimiter == "," for dialect in self.by_dialect))


def _roles(dialect: Dialect, settings: Settings) -> Roles:
    """Returns the positions of a file's keys. One that is absent is reported when the columns are resolved."""
    simple = [simplify(name) for name in dialect.columns]

    def place(name: str) -> int | None:
        return simple.index(simplify(name)) if simplify(name) in simple else None

    used = [i for i, name in enumerate(simple) if is_used(name, settings)]
    return Roles(
        unit=next((found for found in map(place, settings.unit) if found is not None), 0),
        bucket=place(settings.user or settings.bucket),
        arm=place(settings.arm) if settings.value is None else None,
        by_user=settings.user is not None,
        used=used,
    )


def folder_columns(dialect: Dialect, names: Sequence[str]) -> list[str]:
    """Returns the folders' columns that the file does not hold itself."""
    in_file = {simplify(name) for name in dialect.columns}
    return [name for name in names if simplify(name) not in in_file]


def require_same_columns(first: Sequence[str], columns: Sequence[str], path: str, settings: Settings) -> None:
    """Raises a DataError if the file at `path` differs from the first file in a column that the run may use."""
    counts = [Counter(map(simplify, names)) for names in (first, columns)]
    if any(counts[0][name] != counts[1][name] and is_used(name, settings) for name in {*counts[0], *counts[1]}):
        raise DataError(
            f"{path} has the columns {listing(columns)}, and an earlier file has {listing(first)}. "
            "Keep files with other columns out of the input."
        )


def parser_of(
    dialect: Dialect, folders: Sequence[str], columns: pa.Schema, wanted: Sequence[TypedColumn], settings: Settings
) -> Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]:
    """Returns the function that parses the `wanted` columns of the files with one dialect and these `folders`.

    `columns` are those of the first file, as they are stored. Other files may spell or order theirs differently.
    """
    own = [*dialect.columns, *folders]
    fields = [
        parser.OutputColumn(own.index(matches(one.name, own)[0]), one, one.arrow_type(columns.field(one.name).type))
        for one in wanted
    ]
    return partial(parser.parse, dialect, _roles(dialect, settings), fields)
