"""Tells the rows of a delimited file that hold no data: blanks, repeated headers, totals and footers.

A row that has all of its keys is data, whatever its unit, its user or its arm is called.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.input.delimited.dialect import Dialect, split_line
from aurora_spark.input.placeholders import TOTAL

# Fields that are null. Hive, MySQL, PostgreSQL and Snowflake write the last.
EMPTY = ["", "--", "\\N"]
# A footer has two words or a copyright sign. A row that is cut short, or that has another delimiter, does not look so.
WORDY = r"©|\pL\pL[.,:]? +\pL\pL|\pL\pL: "
ROW_LIKE = r"[^ ],[^ ].*,[^ ]|[\t;|].*[\t;|]"
LONGEST_FOOTER = 100
# The kind of a row that is kept although its user is called "Total". Its example is the row's arm.
TOTAL_USER = "total_user"

# Counts of rows by "KIND" or "KIND:EXAMPLE".
Kinds = Counter[str]


class Roles(NamedTuple):
    """Positions among a file's columns. The bucket, which holds users if `by_user`, and the arm may be absent."""

    unit: int
    bucket: int | None
    arm: int | None
    by_user: bool
    used: Sequence[int]

    @property
    def keys(self) -> list[int]:
        """The positions of the unit, the bucket and the arm."""
        return [position for position in (self.unit, self.bucket, self.arm) if position is not None]


def _are_footers(lines: pa.Array) -> pa.Array:
    return pc.and_not(pc.match_substring_regex(lines, WORDY), pc.match_substring_regex(lines, ROW_LIKE))


def _footer(line: str) -> str:
    return f"footer:{line[:LONGEST_FOOTER]}"


def kind_of_odd_row(line: str, dialect: Dialect) -> str | None:
    """Returns the kind of a line that has too few or too many fields, or None if it may be a damaged row of data."""
    fields = [field for field in split_line(line, dialect.delimiter) if field not in EMPTY]
    if not fields:
        return "blank"
    if re.match(TOTAL, fields[0]) and all(re.search(r"\d", field) for field in fields[1:]):
        return "total"
    # A footer's own commas may be unquoted, and have a space after them. That tells nothing if the header's do too.
    has_own_commas = dialect.delimiter == "," and ", " not in dialect.header and not re.search(r" ,|,[^ ]", line)
    if (len(fields) == 1 or has_own_commas) and _are_footers(pa.array([text := ", ".join(fields)])).true_count:
        return _footer(text)
    return None


def _any(masks: Iterable[pa.Array]) -> pa.Array:
    return reduce(pc.or_, masks)


def _all(masks: Iterable[pa.Array]) -> pa.Array:
    return reduce(pc.and_, masks)


def _say_total(values: pa.Array) -> pa.Array:
    return pc.match_substring_regex(values, TOTAL).fill_null(False)


def _totals(fields: Sequence[pa.Array], roles: Roles, kinds: Kinds) -> pa.Array:
    """Returns which rows are labelled as totals, and lack a key as a total does."""
    unit = fields[roles.unit]
    lacks_key = unit.is_null()
    # A row with a user and no arm is that user's event, outside the experiment.
    if roles.arm is not None and not (roles.by_user and roles.bucket is not None):
        lacks_key = pc.or_(lacks_key, fields[roles.arm].is_null())
    if roles.bucket is not None:
        spans_buckets = _say_total(fields[roles.bucket])
        if roles.by_user and roles.arm is not None and spans_buckets.true_count:
            # No bucket is called "Total", but a user may be. It takes a second sign to tell.
            arm = fields[roles.arm]
            is_user = pc.and_not(spans_buckets, _any([arm.is_null(), _say_total(arm), lacks_key, _say_total(unit)]))
            kinds.update(f"{TOTAL_USER}:{name}" for name in arm.filter(is_user).to_pylist())
            spans_buckets = pc.and_not(spans_buckets, is_user)
        lacks_key = _any([lacks_key, fields[roles.bucket].is_null(), spans_buckets])
    if not lacks_key.true_count:
        return lacks_key
    # Where a row has no other key, its label may be in any column.
    is_bare = _all(fields[position].is_null() for position in roles.keys if position != roles.arm)
    in_any = pc.and_(is_bare, _any(map(_say_total, fields))) if is_bare.true_count else is_bare
    return pc.and_(lacks_key, _any([in_any, *(_say_total(fields[position]) for position in roles.keys)]))


def split_off(records: pa.RecordBatch, dialect: Dialect, roles: Roles, kinds: Kinds) -> tuple[list[pa.Array], pa.Array]:
    """Returns the trimmed fields, with nulls for empty ones, and which rows are data. It counts the other rows."""
    fields = [pc.utf8_trim(pc.utf8_trim_whitespace(values), "\ufeff") for values in records.columns]
    fields = [pc.if_else(pc.is_in(values, pa.array(EMPTY)), None, values) for values in fields]
    blank = _all(values.is_null() for values in fields)
    repeated = _all(pc.equal(fields[i], dialect.columns[i]) for i in roles.keys).fill_null(False)
    total = _totals(fields, roles, kinds)
    footer = _all([pc.invert(total), *(values.is_null() for values in fields[1:])])
    if footer.true_count:
        footer = pc.and_(footer, _are_footers(fields[0])).fill_null(False)
        kinds.update(map(_footer, fields[0].filter(footer).to_pylist()))
    for kind, mask in (("blank", blank), ("total", total), ("title", repeated)):
        kinds[kind] += mask.true_count
    return fields, pc.invert(_any([blank, total, repeated, footer]))
