"""Turns a sheet of an .xlsx workbook into comma-separated text, which is then read as any other export is."""

from __future__ import annotations

import csv
import io
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime, time
from itertools import islice
from typing import Any
from zipfile import BadZipFile
from zlib import error as ZlibError

from aurora_spark.errors import DataError
from aurora_spark.libraries import require_libraries
from aurora_spark.read.names import simplify
from aurora_spark.read.numbers import unambiguous_text
from aurora_spark.wording import first_line, listing

ZIP = b"PK\x03\x04"
# Enough rows to pass the titles, and then to see the numbers.
HEAD_ROWS = 2000
# A spreadsheet keeps 15 digits. A longer id is rounded, which scientific notation shows.
LARGEST_EXACT = 1e15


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


def _rows(sheet: Any) -> Iterator[list[str]]:
    # Some programs record a sheet's size wrongly.
    sheet.reset_dimensions()
    return ([*map(_text, row)] for row in sheet.iter_rows(values_only=True))


def _as_csv(rows: Iterable[list[str]], width: int) -> bytes:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows((row + [""] * width)[:width] for row in rows)
    return out.getvalue().encode()


def first_rows(content: bytes, name: str, expected: Collection[str], wanted: str | None) -> tuple[str, bytes]:
    """The `wanted` sheet, or else the one whose header has most of the `expected` names, and its start as text."""
    with _opened(content, name) as book:
        sheets = [one for one in book.worksheets if one.title == wanted or not (wanted or one.sheet_state != "visible")]
        if not sheets:
            raise DataError(f"{name} has no sheet {wanted!r}. It has {listing(book.sheetnames)}. Check --sheet.")
        heads = {sheet.title: list(islice(_rows(sheet), HEAD_ROWS)) for sheet in sheets}
    hits = {
        title: max((len(set(map(simplify, row)).intersection(expected)) for row in rows), default=-1)
        for title, rows in heads.items()
    }
    best, *tied = (title for title in hits if hits[title] == max(hits.values()))
    if tied and hits[best] > 0:
        raise DataError(f"In {name}, the sheets {listing([best, *tied])} could each hold the data. Pick with --sheet.")
    return best, _as_csv(heads[best], max(map(len, heads[best]), default=0))


def sheet_text(content: bytes, sheet: str, width: int) -> bytes:
    """All rows of a sheet, in its first `width` columns."""
    with _opened(content, "An input file") as book:
        return _as_csv(_rows(book[sheet]), width)
