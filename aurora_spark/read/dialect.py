"""Works out how a delimited file was saved, from its first bytes."""

from __future__ import annotations

import codecs
import csv
import io
import re
import zlib
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice

from aurora_spark.errors import DataError, SettingsError
from aurora_spark.read.names import simplify

HEAD_BYTES = 1 << 18
MAX_TITLE_LINES = 100
DELIMITERS = ",\t;|"
GZIP = b"\x1f\x8b"
LINE_END = re.compile(r"\r\n|\r|\n")
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


@dataclass(frozen=True)
class TextOptions:
    """What the user has said about delimited files."""

    encoding: str | None = None
    delimiter: str | None = None
    multiline: bool = False

    def __post_init__(self) -> None:
        if self.delimiter is not None and not (len(self.delimiter) == 1 and self.delimiter.isascii()):
            raise SettingsError(f"--delimiter must be one ASCII character or 'tab', not {self.delimiter!r}.")
        try:
            "a".encode(self.encoding or "utf-8")
        except LookupError:
            raise SettingsError(f"--encoding {self.encoding!r} is unknown. Try utf-8 or cp1252.") from None


@dataclass(frozen=True)
class Dialect:
    """`whole` files cannot be cut at line ends, so each is read by one task."""

    encoding: str
    guessed_encoding: bool
    delimiter: str
    titles: tuple[str, ...]
    header: str
    columns: tuple[str, ...]
    whole: bool


def _encoding(head: bytes, given: str | None, name: str) -> tuple[str, bool]:
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding, False
    if given is not None:
        return codecs.lookup(given).name, False
    even, odd = head[0:2000:2].count(0), head[1:2000:2].count(0)
    if max(even, odd) > len(head[:2000]) / 8:
        return ("utf-16-be" if even > odd else "utf-16-le"), False
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError as error:
        # Western text has accents here and there. Runs of high bytes are some other script.
        western = not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", head.replace(b"\xa0", b" "))
        # Valid sequences beside the bad byte mean damaged UTF-8, which a code page would garble throughout.
        damaged = re.search(rb"[\xc2-\xc5][\x80-\x9f\xa1-\xbf]", head)
        if western and not damaged and b"\0" not in head:
            return "cp1252", True
        line = len(LINE_END.findall(head[: error.start].decode())) + 1
        raise DataError(
            f"{name} is not UTF-8 (line {line}), and its code page cannot be told. "
            "Correct that line, or name the code page with --encoding, such as cp1251 or shift_jis."
        ) from None
    return "utf-8", False


def split_line(line: str, delimiter: str) -> list[str]:
    try:
        return [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def _find_header(lines: list[str], delimiters: str, expected: Collection[str]) -> tuple[int, str]:
    """The line and delimiter that give the most expected names; failing that, the first line's best."""
    scores = {}
    for number, line in enumerate(lines[: MAX_TITLE_LINES + 1]):
        for delimiter in delimiters:
            names = split_line(line, delimiter)
            hits = len({simplify(name) for name in names}.intersection(expected))
            scores[number, delimiter] = (hits, len(names) > 1, -number, len(names))
    return max(scores, key=scores.__getitem__)


def sniff(head: bytes, name: str, expected: Collection[str], options: TextOptions) -> tuple[Dialect, list[list[str]]]:
    """The dialect, and the first rows. `expected` holds simplified column names, which mark the header."""
    cut_short = len(head) >= HEAD_BYTES
    # Engines decompress by file name, so gzip under another name is left to the task that reads it.
    if disguised := head.startswith(GZIP):
        head = zlib.decompressobj(wbits=31).decompress(head)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError(f"{name} is a spreadsheet or a zip archive. Save or extract it as CSV.")
    encoding, guessed = _encoding(head, options.encoding, name)
    text = head.decode(encoding, errors="replace").lstrip("\ufeff")
    lines = LINE_END.split(text)
    if cut_short and len(lines) > 1:
        lines.pop()
    if not text.strip():
        raise DataError(f"{name} is empty: it has no header and no rows.")

    number, delimiter = _find_header(lines, options.delimiter or DELIMITERS, expected)
    names = split_line(lines[number], delimiter)
    body = lines[number + 1 :]
    try:
        reader = csv.reader(io.StringIO("\n".join(body)), delimiter=delimiter, skipinitialspace=True)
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
    dialect = Dialect(encoding, guessed, delimiter, tuple(lines[:number]), lines[number], columns, whole)
    return dialect, [row for row in rows if len(row) == len(columns)]
