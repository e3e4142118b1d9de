"""Works out how a delimited file was saved, from its first bytes."""

from __future__ import annotations

import codecs
import csv
import io
import re
import zlib
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, product
from typing import NamedTuple

from aurora_spark.errors import DataError, SettingsError
from aurora_spark.input.encoding import encoding_of
from aurora_spark.input.names import simplify

HEAD_BYTES = 1 << 18
MAX_TITLE_LINES = 100
DELIMITERS = ",\t;|"
# A row is held several times over while it is parsed, and one this long is a sign of lost line ends.
LONGEST_ROW = 16 << 20
GZIP = b"\x1f\x8b"
OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
# What a byte that does not fit the encoding is decoded to.
GARBLED = "\ufffd"
LINE_END = re.compile(r"\r\n|\r|\n")


@dataclass(frozen=True)
class TextOptions:
    """What the user has said about delimited files and workbooks."""

    encoding: str | None = None
    delimiter: str | None = None
    multiline: bool = False
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None and not (len(self.delimiter) == 1 and self.delimiter.isascii()):
            raise SettingsError(f"--delimiter must be one ASCII character or 'tab', not {self.delimiter!r}.")
        try:
            "a".encode(self.encoding or "utf-8")
        except LookupError:
            raise SettingsError(f"--encoding {self.encoding!r} is unknown. Try utf-8 or cp1252.") from None


@dataclass(frozen=True)
class Dialect:
    """`whole` files cannot be cut at line ends, so each is read by one task.

    A workbook has a `sheet`, and its columns lie at `places` there. `decimal` is the file's own mark, and is set only
    if the input's files differ in theirs.
    """

    encoding: str
    delimiter: str
    titles: tuple[str, ...]
    header: str
    columns: tuple[str, ...]
    whole: bool
    sheet: str | None = None
    places: tuple[int, ...] = ()
    decimal: str | None = None


class Sniffed(NamedTuple):
    """How a file was saved, and its first rows."""

    dialect: Dialect
    rows: list[list[str]]


def row_too_long(name: str = "The input") -> DataError:
    """Returns the error for a row that is longer than LONGEST_ROW."""
    return DataError(
        f"{name} has a row of over {LONGEST_ROW >> 20} MB, which is the limit. Check its line ends and its quotes, or "
        "save it without its longest column."
    )


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    # Python's own limit on a field is 128 KB, and can be set only for the whole process.
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_ROW))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def split_line(line: str, delimiter: str) -> list[str]:
    try:
        return [field.strip() for field in next(_rows([line], delimiter), [])]
    except csv.Error:
        return [line]


def _find_header(lines: list[str], delimiters: str, expected: Collection[str]) -> tuple[int, str]:
    """Returns the line and the delimiter that give the most expected names, or else the first line with several fields.

    The sniffers of DuckDB and of Python go by the shape of the rows, and take an ad platform's titles for its header.
    """

    def score(choice: tuple[int, str]) -> tuple[int, bool, int, int]:
        names = split_line(lines[choice[0]], choice[1])
        return len({simplify(name) for name in names}.intersection(expected)), len(names) > 1, -choice[0], len(names)

    simple = [*map(simplify, lines[: MAX_TITLE_LINES + 1])]
    # Splitting every line in every way would cost more than reading a small file does.
    likely = [number for number, line in enumerate(simple) if any(name in line for name in expected)]
    best = max(product(likely, delimiters), key=score, default=None)
    return best if best and score(best)[0] else max(product(range(len(simple)), delimiters), key=score)


def sniff(head: bytes, name: str, expected: Collection[str], options: TextOptions) -> Sniffed | None:
    """Returns how a file was saved, or None if it is blank. The simplified names in `expected` mark its header."""
    cut_short = len(head) >= HEAD_BYTES
    # Engines decompress by file name, so gzip under another name is left to the task that reads it.
    if disguised := head.startswith(GZIP):
        head = zlib.decompressobj(wbits=31).decompress(head, HEAD_BYTES)
        cut_short |= len(head) >= HEAD_BYTES
    if head.startswith(OLD_WORKBOOK):
        raise DataError(f"{name} is a spreadsheet in the old .xls format, or has a password. Save it as .xlsx or CSV.")
    encoding = codecs.lookup(encoding_of(head, options.encoding)).name.removesuffix("-sig")
    text = head.decode(encoding, errors="replace").lstrip("\ufeff")
    lines = LINE_END.split(text)
    if cut_short and len(lines) > 1:
        lines.pop()
    if not text.strip():
        return None

    number, delimiter = _find_header(lines, options.delimiter or DELIMITERS, expected)
    names = split_line(lines[number], delimiter)
    body = lines[number + 1 :]
    try:
        reader = _rows(io.StringIO("\n".join(body)), delimiter)
        rows = [row for row in islice(reader, 5000) if any(field.strip() for field in row)]
    except csv.Error as error:
        raise DataError(f"{name} cannot be read as delimited text ({error}). Check its quotes.") from None
    # A delimiter at the end of every row, or of the header alone, makes a column with no name or values.
    if rows and all(len(row) == len(names) + 1 and not row[-1].strip() for row in rows):
        names.append("")
    elif rows and not names[-1] and all(len(row) == len(names) - 1 for row in rows):
        names.pop()
    columns = tuple(column or f"_c{index}" for index, column in enumerate(names))
    broken_rows = any("\n" in field for row in rows for field in row)
    wide = encoding.startswith(("utf-16", "utf-32"))
    whole = options.multiline or broken_rows or wide or disguised
    dialect = Dialect(encoding, delimiter, tuple(lines[:number]), lines[number], columns, whole)
    if not set(map(simplify, columns)).intersection(expected) and GARBLED in text:
        raise DataError(f"{name} is not {encoding} text. Check --input, or name its encoding with --encoding.")
    return Sniffed(dialect, [row for row in rows if len(row) == len(columns)])
