"""Parses delimited text into string columns, for both engines.

An engine delivers raw lines or whole files, and Arrow splits the fields. Nothing is retyped. Each row that is
dropped is counted, and each fault reported, in the NOTE column.
"""

from __future__ import annotations

import bz2
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from aurora_spark.errors import DataError
from aurora_spark.read import numbers, workbook
from aurora_spark.read.dialect import GARBLED, GZIP, LINE_END, Dialect, split_line
from aurora_spark.wording import counted

# The column in which `parse` reports the rows that it dropped or could not read.
NOTE = "_aurora_note"
EMPTY = ["", "--"]
TOTAL = r"(?i)^((grand |sub-?)?(totals?|totaal|totale)|gesamt|summe)\s*([:(-].*)?$"
BLOCK_BYTES = 8 << 20
# A footer has two words or a copyright sign. A row that is cut short, or that has another delimiter, does not look so.
WORDY = r"©|\pL\pL[.,:]? +\pL\pL|\pL\pL: "
ROW_LIKE = r"[^ ],[^ ].*,[^ ]|[\t;|].*[\t;|]"
LONGEST_FOOTER = 100


class Roles(NamedTuple):
    """Positions among a file's columns."""

    keys: Sequence[int]  # the unit, then the bucket and the arm where the file holds them
    summed: Sequence[int]
    used: Sequence[int]


def _are_footers(lines: pa.Array) -> pa.Array:
    return pc.and_not(pc.match_substring_regex(lines, WORDY), pc.match_substring_regex(lines, ROW_LIKE))


def _footer(line: str) -> str:
    """Its kind among the dropped rows."""
    return f"footer:{line[:LONGEST_FOOTER]}"


def _decode(raw: bytes, dialect: Dialect) -> tuple[str, bool]:
    """And whether any bytes were garbled, which matters only in a column that is used."""
    try:
        return raw.decode(dialect.encoding), False
    except UnicodeError:
        return raw.decode(dialect.encoding, "replace"), True


def _refuse_garbled(fields: Sequence[pa.Array], dialect: Dialect, roles: Roles) -> None:
    for position in roles.used:
        if len(bad := fields[position].filter(pc.match_substring(fields[position], GARBLED))):
            raise DataError(
                f"The input is not {dialect.encoding.upper()}: the column {dialect.columns[position]!r} holds "
                f"{bad[0].as_py()!r}. Correct it, or name the code page with --encoding, such as cp1252 or shift_jis."
            )


def _records(text: bytes, dialect: Dialect, dropped: Counter[str]) -> Iterator[pa.RecordBatch]:
    """UTF-8 text as batches of fields."""
    faults: list[str] = []

    def on_other_width(row: csv.InvalidRow) -> str:
        fields = [field for field in split_line(row.text, dialect.delimiter) if field not in EMPTY]
        if not fields or re.match(TOTAL, fields[0]):
            dropped["total" if fields else "blank"] += 1
            return "skip"
        # A footer's own commas may be unquoted, and have a space after them.
        is_prose = len(fields) == 1 or (dialect.delimiter == "," and not re.search(r" ,|,[^ ]", row.text))
        if is_prose and _are_footers(pa.array([line := ", ".join(fields)])).true_count:
            dropped[_footer(line)] += 1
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
            csv.ReadOptions(column_names=names, use_threads=False, block_size=BLOCK_BYTES),
            csv.ParseOptions(
                delimiter=dialect.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_other_width,
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        raise DataError(faults[0] if faults else f"The input cannot be read as delimited text: {error}") from None


def _tidy(
    records: pa.RecordBatch, dialect: Dialect, keys: Sequence[int], dropped: Counter[str]
) -> tuple[list[pa.Array], pa.Array]:
    """Trimmed fields with nulls for empty, and which rows are data."""
    fields = [pc.utf8_trim(pc.utf8_trim_whitespace(values), "\ufeff") for values in records.columns]
    fields = [pc.if_else(pc.is_in(values, pa.array(EMPTY)), None, values) for values in fields]
    blank = reduce(pc.and_, (values.is_null() for values in fields))
    repeated = reduce(pc.and_, (pc.equal(fields[i], dialect.columns[i]) for i in keys)).fill_null(False)

    # "Total" can be a unit's real name. It marks a total where a key is empty, or as a bucket or an arm.
    def says_total(columns: Iterable[pa.Array]) -> pa.Array:
        return reduce(pc.or_, (pc.match_substring_regex(values, TOTAL).fill_null(False) for values in columns))

    keyless = reduce(pc.or_, (fields[i].is_null() for i in keys))
    total = says_total(fields[i] for i in keys[1:]) if keys[1:] else pc.and_(keyless, False)
    footer = pc.and_(keyless, False)
    if pc.any(keyless).as_py():
        total = pc.or_(total, pc.and_(keyless, says_total(fields)))
        alone = reduce(pc.and_, (values.is_null() for values in fields[1:]), pc.invert(total))
        footer = pc.and_(alone, _are_footers(fields[0])).fill_null(False)
        dropped.update(map(_footer, fields[0].filter(footer).to_pylist()))
    for kind, mask in (("blank", blank), ("total", total), ("title", repeated)):
        dropped[kind] += mask.true_count
    return fields, pc.invert(reduce(pc.or_, (blank, total, repeated, footer)))


def _from_lines(lines: pa.Array, dialect: Dialect, dropped: Counter[str]) -> tuple[str, bool]:
    """As `_decode`, the lines that are not titles or the header."""
    lines = pc.replace_substring_regex(lines, b"^\xef\xbb\xbf", b"")
    header, *titles = (line.encode(dialect.encoding, "replace") for line in (dialect.header, *dialect.titles))
    is_title = pc.is_in(lines, pa.array([title for title in titles if title], lines.type))
    is_blank = pc.equal(pc.binary_length(lines), 0)
    dropped["title"] += is_title.true_count
    dropped["blank"] += is_blank.true_count
    kept = pc.invert(pc.or_(pc.or_(is_title, is_blank), pc.equal(lines, pa.scalar(header, lines.type))))
    raw = b"\n".join([*lines.filter(kept).to_pylist(), b""])
    return _decode(raw, dialect)


def _from_file(content: bytes, dialect: Dialect, dropped: Counter[str]) -> tuple[str, bool]:
    """As `_decode`, a file below its header."""
    if dialect.sheet is not None:
        content = workbook.sheet_text(content, dialect.sheet, len(dialect.columns))
    try:
        if content.startswith(GZIP):
            content = gzip.decompress(content)
        elif content.startswith(b"BZh") and content[4:10] == b"1AY&SY":
            content = bz2.decompress(content)
    except (OSError, EOFError, ValueError) as error:
        raise DataError(f"A compressed input file is damaged: {error}") from None
    above = len(dialect.titles) + 1
    text, garbled = _decode(content, dialect)
    parts = LINE_END.split(text, maxsplit=above)
    dropped["title"] += len(dialect.titles)
    return parts[above] if len(parts) > above else "", garbled


def _has_line_break(records: pa.RecordBatch) -> bool:
    return any(pc.any(pc.match_substring(values, "\n")).as_py() for values in records.columns)


def _batch_rows(
    batch: pa.RecordBatch, dialect: Dialect, roles: Roles, dropped: Counter[str]
) -> Iterator[list[pa.Array]]:
    # Rows that share their folder columns are parsed together.
    folders = batch.columns[1:]
    changes = np.full(max(len(batch) - 1, 0), dialect.whole)
    for values in folders:
        changes |= np.diff(values.dictionary_encode(null_encoding="encode").indices.to_numpy()) != 0
    starts = [0, *(np.flatnonzero(changes) + 1).tolist(), len(batch)]
    for start, end in pairwise(starts):
        raw = batch.column(0)[start:end]
        text, garbled = (
            _from_file(raw[0].as_py(), dialect, dropped) if dialect.whole else _from_lines(raw, dialect, dropped)
        )
        for records in _records(text.encode(), dialect, dropped) if text else ():
            if not dialect.whole and '"' in text and _has_line_break(records):
                raise DataError("A quoted value runs over a line end. Close its quote, or pass --multiline.")
            fields, is_data = _tidy(records, dialect, roles.keys, dropped)
            fields = [values.filter(is_data) for values in fields]
            if garbled:
                _refuse_garbled(fields, dialect, roles)
            if dialect.decimal is not None:
                for position in roles.summed:
                    fields[position] = numbers.unambiguous(fields[position], dialect.decimal)
            yield fields + [pa.repeat(values[start], is_data.true_count) for values in folders]


def parse(
    dialect: Dialect, roles: Roles, names: Sequence[str], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Batches of (raw bytes, folder columns...) as batches of (fields..., folder columns..., NOTE).

    A note reads "error:MESSAGE", or "KIND:COUNT:EXAMPLE" for rows that were dropped.
    """
    dropped: Counter[str] = Counter()
    notes: list[str] = []
    types = None
    for batch in batches:
        types = [pa.string()] * len(dialect.columns) + batch.schema.types[1:]
        try:
            for columns in _batch_rows(batch, dialect, roles, dropped) if len(batch) and not notes else ():
                yield pa.record_batch([*columns, pa.nulls(len(columns[0]), pa.string())], [*names, NOTE])
        except DataError as error:
            notes.append(f"error:{error.template}")
    for key, count in (+dropped).items():
        kind, _, example = key.partition(":")
        notes.append(f"{kind}:{count}:{example}")
    if types and notes:
        yield pa.record_batch([*(pa.nulls(len(notes), kind) for kind in types), pa.array(notes)], [*names, NOTE])
