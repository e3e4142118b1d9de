"""Turns a sheet of an .xlsx workbook into comma-separated text, which is then read as any other export is."""

from __future__ import annotations

import csv
import io
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, time
from itertools import compress, islice, repeat
from operator import is_not
from typing import Any, NamedTuple
from zipfile import BadZipFile, ZipFile
from zlib import error as ZlibError

from aurora_spark.errors import DataError
from aurora_spark.input.files import whole_files
from aurora_spark.input.names import simplify
from aurora_spark.input.numbers import unambiguous_text
from aurora_spark.runtime.libraries import require_libraries
from aurora_spark.wording import first_line, listing

ZIP = b"PK\x03\x04"
# Enough rows to pass the titles, and then to see the numbers.
HEAD_ROWS = 2000
# A spreadsheet keeps 15 digits. A longer id is rounded, which scientific notation shows.
LARGEST_EXACT = 1e15

# A row's text, by the number of its column.
Row = dict[int, str]


class Head(NamedTuple):
    """The first rows of a sheet as comma-separated `text`, whose columns lie at `places` in the sheet."""

    sheet: str
    places: tuple[int, ...]
    text: bytes


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        if abs(value) >= LARGEST_EXACT:
            return f"{value:.14E}"
        return str(int(value)) if value == int(value) else unambiguous_text(value)
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    # One row stays one line.
    return "" if value is None else " ".join(str(value).splitlines())


@contextmanager
def _opened(content: bytes, name: str) -> Iterator[Any]:
    require_libraries("openpyxl")
    # It is slow to import, and few runs read a workbook.
    from openpyxl import load_workbook

    try:
        if sum(part.file_size for part in ZipFile(io.BytesIO(content)).infolist()) > whole_files.LARGEST_BYTES:
            raise whole_files.too_large(name)
        with warnings.catch_warnings():
            # They are about styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except DataError:
        raise
    except (BadZipFile, ZlibError, KeyError, OSError, EOFError, SyntaxError, TypeError, ValueError) as error:
        raise DataError(
            f"{name} is a zip archive or a damaged spreadsheet ({first_line(error)}). Extract it, or save it as CSV."
        ) from None


def _rows(sheet: Any, width: int | None = None) -> Iterator[tuple[Any, ...]]:
    # Some programs record a sheet's size wrongly.
    sheet.reset_dimensions()
    return sheet.iter_rows(max_col=width, values_only=True)


def _filled(row: tuple[Any, ...]) -> Row:
    """Returns a row's cells that hold something. A format alone can stretch a row over 16,384 columns."""
    places = compress(range(len(row)), map(is_not, row, repeat(None)))
    return {place: text for place in places if (text := _text(row[place]))}


def _as_csv(rows: Iterable[list[str]]) -> bytes:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(filter(any, rows))
    return out.getvalue().encode()


def first_rows(content: bytes, name: str, expected: Collection[str], wanted: str | None) -> Head:
    """Returns the start of the `wanted` sheet, or else of the one whose header has most of the `expected` names."""

    def score(row: Row) -> tuple[int, bool]:
        return len(set(map(simplify, row.values())).intersection(expected)), len(row) > 1

    with _opened(content, name) as book:
        sheets = [one for one in book.worksheets if one.title == wanted or not (wanted or one.sheet_state != "visible")]
        if not sheets:
            raise DataError(f"{name} has no sheet {wanted!r}. It has {listing(book.sheetnames)}. Check --sheet.")
        heads = {sheet.title: [*filter(None, map(_filled, islice(_rows(sheet), HEAD_ROWS)))] for sheet in sheets}
    headers = {title: max(rows, key=score, default={}) for title, rows in heads.items()}
    hits = {title: score(header)[0] if header else -1 for title, header in headers.items()}
    best, *tied = (title for title in hits if hits[title] == max(hits.values()))
    if tied and hits[best] > 0:
        raise DataError(f"In {name}, the sheets {listing([best, *tied])} could each hold the data. Pick with --sheet.")
    # No run can use a column with no name, but the first may hold the label of a total.
    places = tuple(sorted({0, *headers[best]}))
    return Head(best, places, _as_csv([row.get(place, "") for place in places] for row in heads[best]))


def sheet_text(content: bytes, sheet: str, places: Sequence[int]) -> bytes:
    """Returns the rows of a sheet that are not empty, in the columns at these places."""
    with _opened(content, "An input file") as book:
        picked = ([row[place] for place in places] for row in _rows(book[sheet], max(places) + 1))
        return _as_csv([*map(_text, row)] for row in picked if row.count(None) < len(row))
