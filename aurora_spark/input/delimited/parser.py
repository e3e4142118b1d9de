"""Parses delimited text into typed columns, for both engines.

An engine delivers runs of whole lines, or whole files, and Arrow splits the fields. Each row that is dropped is
counted, and each fault reported, in the NOTE column.
"""

from __future__ import annotations

import io
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from aurora_spark.core.batching import gather
from aurora_spark.errors import DataError
from aurora_spark.input import numbers
from aurora_spark.input.delimited import other_rows, workbook
from aurora_spark.input.delimited.dialect import GARBLED, LINE_END, LONGEST_ROW, Dialect, row_too_long
from aurora_spark.input.delimited.other_rows import Roles
from aurora_spark.input.files import whole_files
from aurora_spark.input.typed_column import TypedColumn
from aurora_spark.wording import counted, row_with

# The column in which `parse` reports the rows that it dropped or could not read.
NOTE = "_aurora_note"
# Tidying has a fixed cost, so the records of small files are gathered to about this size first.
GATHERED_BYTES = 1 << 20


class _Records(NamedTuple):
    """Fields that were split from the raw text at position `start` of a batch."""

    fields: pa.RecordBatch
    start: int
    garbled: bool


class OutputColumn(NamedTuple):
    """A column to be read, its `position` among a file's own and then its folders', and the type that it gets."""

    position: int
    column: TypedColumn
    kind: pa.DataType


def _refuse_garbled(fields: Sequence[pa.Array], dialect: Dialect, roles: Roles) -> None:
    for position in roles.used:
        if len(bad := fields[position].filter(pc.match_substring(fields[position], GARBLED))):
            raise DataError(
                f"The input is not {dialect.encoding.upper()}: the column {dialect.columns[position]!r} holds "
                f"{bad[0].as_py()!r}. Correct it, or "
                "name the code page with --encoding: Excel on Windows writes cp1252 in Western Europe and the Americas."
            )


def _records(text: bytes, dialect: Dialect, dropped: Counter[str]) -> Iterator[pa.RecordBatch]:
    """UTF-8 text as batches of fields."""
    faults: list[str] = []

    def on_other_width(row: csv.InvalidRow) -> str:
        if kind := other_rows.kind_of_odd_row(row.text, dialect):
            dropped[kind] += 1
            return "skip"
        faults.append(
            f"The row {row.text[:200]!r} has {counted(row.actual_columns, 'field')}, and the header has "
            f"{row.expected_columns}. Correct it, or pass --multiline if quoted values hold line breaks."
        )
        return "error"

    names = [f"f{i}" for i in range(len(dialect.columns))]
    try:
        yield from csv.open_csv(
            io.BytesIO(text),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=LONGEST_ROW),
            csv.ParseOptions(
                delimiter=dialect.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_other_width,
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        if "straddl" in str(error):
            raise row_too_long() from None
        raise DataError(faults[0] if faults else f"The input cannot be read as delimited text: {error}") from None


def _without_titles(text: str, dialect: Dialect, dropped: Counter[str]) -> str:
    """Returns the lines that are not blank, a title or the header. In a part of a file, only their text tells."""
    if dialect.whole:
        dropped["title"] += len(dialect.titles)
        return "".join(LINE_END.split(text, maxsplit=(above := len(dialect.titles) + 1))[above:])
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines = pc.utf8_ltrim(pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten(), "\ufeff")
    if pc.max(lengths := pc.binary_length(lines)).as_py() > LONGEST_ROW:
        raise row_too_long()
    is_title = pc.is_in(lines, pa.array(filter(None, dialect.titles), lines.type))
    is_blank = pc.equal(lengths, 0)
    dropped["title"] += is_title.true_count
    dropped["blank"] += is_blank.true_count
    kept = lines.filter(pc.invert(pc.or_(pc.or_(is_title, is_blank), pc.equal(lines, dialect.header))))
    joined = pc.binary_join(pa.ListArray.from_arrays([0, len(kept)], kept), pa.scalar("\n", lines.type))
    return f"{joined[0].as_py()}\n" if len(kept) else ""


def _text(raw: pa.Array, dialect: Dialect, dropped: Counter[str]) -> tuple[str, bool]:
    """Returns the rows among runs of lines or in a file, and whether any bytes do not fit the encoding."""
    content = b"\n".join(raw.to_pylist())
    if dialect.sheet is not None:
        content = workbook.sheet_text(content, dialect.sheet, dialect.places)
    if dialect.whole:
        content = whole_files.decompressed(content, "An input file")
    text = content.decode(dialect.encoding, "replace")
    is_garbled = GARBLED in text and text.encode(dialect.encoding, "replace") != content
    return _without_titles(text, dialect, dropped), is_garbled


def _has_line_break(records: pa.RecordBatch) -> bool:
    return any(pc.any(pc.match_substring(values, "\n")).as_py() for values in records.columns)


def _require_closed_quotes(records: pa.RecordBatch, text: str, dialect: Dialect) -> None:
    """Raises a DataError for a quote that is never closed, which would take in all the rows after it."""
    if not dialect.whole and _has_line_break(records):
        raise DataError("A quoted value runs over a line end. Close its quote, or pass --multiline.")
    last = records.columns[-1][-1].as_py() if len(records) else ""
    # A value whose quote is closed is followed by that quote, so the text cannot end with it.
    if "\n" in last.strip() and text.endswith(last.replace('"', '""')):
        raise DataError(f"The quote before {last[:100]!r} is never closed. Close it, or remove it.")


def _split(batch: pa.RecordBatch, dialect: Dialect, dropped: Counter[str]) -> Iterator[_Records]:
    # Lines that share their folder columns are split together.
    changes = np.full(max(len(batch) - 1, 0), dialect.whole)
    for values in batch.columns[1:]:
        changes |= np.diff(values.dictionary_encode(null_encoding="encode").indices.to_numpy()) != 0
    for start, end in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(batch)]):
        text, garbled = _text(batch.column(0)[start:end], dialect, dropped)
        has_quotes = '"' in text
        for records in _records(text.encode(), dialect, dropped) if text else ():
            if has_quotes:
                _require_closed_quotes(records, text, dialect)
            yield _Records(records, start, garbled)


def _batch_rows(
    batch: pa.RecordBatch, dialect: Dialect, roles: Roles, dropped: Counter[str]
) -> Iterator[list[pa.Array]]:
    with_rows = (part for part in _split(batch, dialect, dropped) if len(part.fields))
    for parts in gather(with_rows, lambda part: part.fields.get_total_buffer_size(), GATHERED_BYTES):
        (records,) = pa.Table.from_batches([part.fields for part in parts]).combine_chunks().to_batches()
        fields, is_data = other_rows.split_off(records, dialect, roles, dropped)
        fields = [values.filter(is_data) for values in fields]
        if any(part.garbled for part in parts):
            _refuse_garbled(fields, dialect, roles)
        starts = np.repeat([part.start for part in parts], [len(part.fields) for part in parts])
        yield fields + [values.take(starts).filter(is_data) for values in batch.columns[1:]]


def _typed(columns: Sequence[pa.Array], field: OutputColumn, dialect: Dialect, roles: Roles) -> pa.Array:
    values = columns[field.position]
    try:
        return (
            field.column.parse(values.cast(pa.string()), dialect.decimal)
            if field.column.kind
            else values.cast(field.kind)
        )
    except numbers.Unreadable as error:
        shown = [position for position in roles.keys if not (roles.by_user and position == roles.bucket)]
        row = row_with((dialect.columns[position], columns[position][error.row].as_py()) for position in shown)
        raise DataError(f"In {row}, the column {field.column.name!r} holds {error}") from None


def parse(
    dialect: Dialect, roles: Roles, fields: Sequence[OutputColumn], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Turns batches of (raw bytes, folder columns...) into batches of (fields..., NOTE).

    A note reads "error:MESSAGE", or "KIND:COUNT:EXAMPLE" for rows that were dropped, or that are in doubt.
    """
    dropped: Counter[str] = Counter()
    notes: list[str] = []
    names = [*(f"f{number}" for number in range(len(fields))), NOTE]
    for batch in batches:
        try:
            for columns in _batch_rows(batch, dialect, roles, dropped) if len(batch) and not notes else ():
                typed = [_typed(columns, field, dialect, roles) for field in fields]
                yield pa.record_batch([*typed, pa.nulls(len(columns[0]), pa.string())], names)
        except DataError as error:
            notes.append(f"error:{error.template}")
    for key, count in (+dropped).items():
        kind, _, example = key.partition(":")
        notes.append(f"{kind}:{count}:{example}")
    if notes:
        yield pa.record_batch([*(pa.nulls(len(notes), field.kind) for field in fields), pa.array(notes)], names)
