"""Rewrites dates and times, as people and spreadsheets write them, in ISO 8601. dateutil reads each different one."""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import datetime
from functools import lru_cache, partial

import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from aurora_spark.errors import DataError
from aurora_spark.input.placeholders import NULL_TEXTS
from aurora_spark.wording import setting

# MySQL writes zeros for a missing time.
NO_TIME_TEXTS = ["", "NaT", "0000-00-00", "0000-00-00 00:00:00", *NULL_TEXTS]
ISO_DATE = r"\d{4}-\d\d-\d\d"
ISO_CLOCK = rf"{ISO_DATE}[T ]\d\d:\d\d(:\d\d(\.\d{{1,6}})?)?"
ISO_INSTANT = rf"{ISO_CLOCK}(Z|[+-]\d\d(:?\d\d)?)"


def _year_last(first: str, second: str) -> str:
    """Returns a pattern that Spark and DuckDB read too. With dashes, a year of two digits could be the first."""
    return f"^ *({first})(?:[/.] ?({second})[/.] ?[0-9]{{2}}|[-/.] ?({second})[-/.] ?[0-9]{{4}})(?:[^0-9]|$)"


_ANY, _OVER_12 = "[0-9]{1,2}", "1[3-9]|2[0-9]|3[01]"
YEAR_LAST = _year_last(_ANY, _ANY)
# Dates that can be read in one order only.
DAY_FIRST, MONTH_FIRST = _year_last(_OVER_12, _ANY), _year_last(_ANY, _OVER_12)
_PARTS = (
    r"(?i)^(?P<date>.*?)(?:(?:T|,? +(?:at )?)(?P<minute>\d{1,2}:\d\d)(?P<second>:\d\d)?(?P<fraction>[.,]\d+)?"
    r"[ \x{202f}]?(?P<half>[ap]\.?m\.?)? ?(?P<utc>Z|UTC|GMT)?(?P<offset>[+-]\d\d(?::?\d\d)?)?)?$"
)
# dateutil fills in what a date lacks, so a date is whole only if it is the same under both of these.
_DEFAULTS = (datetime(2000, 1, 1), datetime(2004, 3, 3))
# Enough for decades of days, and for every minute of a day.
_CACHED = 1 << 14


def _is_day_first(name: str, text: str, first: int, second: int) -> bool:
    """Says whether a date whose column shows no order has its day first, as dates with dots do everywhere."""
    if first != second and max(first, second) <= 12 and "." not in text:
        raise DataError(
            f"The column {name!r} holds {text!r}, which could have its day or its month first, and no date there shows "
            f"which. Pass {setting('date_order')} with day-first or month-first."
        )
    return second <= 12


@lru_cache(_CACHED)
def _iso_date(name: str, day_first: bool | None, text: str) -> str | None:
    day = None
    if numbers := re.match(YEAR_LAST, text):
        first, second = int(numbers[1]), int(numbers[2] or numbers[3])
        day_first = _is_day_first(name, text, first, second) if day_first is None else day_first
        day = first if day_first else second
    elif not re.search(r"^\d{4}\D|^\d{8}$|[a-zA-Z]{3}", text):
        return None
    try:
        found, other = (
            parser.parse(text, default=one, dayfirst=bool(numbers and day_first), ignoretz=True) for one in _DEFAULTS
        )
    except (ValueError, OverflowError):
        return None
    # dateutil swaps the day and the month of a date that does not fit the order.
    is_whole = found == other and found.time() == datetime.min.time() and day in (None, found.day)
    return found.date().isoformat() if is_whole else None


@lru_cache(_CACHED)
def _iso_minute(text: str) -> str | None:
    try:
        return f"T{parser.parse(text):%H:%M}" if text else ""
    except ValueError:
        return None


def _for_each_distinct(rewrite: Callable[[str], str | None], text: pa.Array) -> pa.Array:
    encoded = text.dictionary_encode()
    return pa.array(map(rewrite, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def without_blanks(text: pa.Array) -> pa.Array:
    """Returns the text trimmed, with nulls for the words that stand for no time."""
    text = pc.utf8_trim_whitespace(text.cast(pa.string()))
    return pc.if_else(pc.is_in(text, pa.array(NO_TIME_TEXTS)), None, text)


def as_iso(name: str, text: pa.Array, day_first: bool | None) -> pa.Array:
    """Returns a column's trimmed text with its dates and times in ISO 8601. Any other value stays as it is.

    Raises a DataError for a date that could have its day or its month first, if `day_first` is None.
    """
    date, minute, second, fraction, half, utc, offset = pc.extract_regex(text, _PARTS).flatten()
    parts = (
        _for_each_distinct(partial(_iso_date, name, day_first), date),
        _for_each_distinct(_iso_minute, pc.binary_join_element_wise(minute, half, "")),
        second,
        pc.utf8_slice_codeunits(pc.replace_substring(fraction, ",", "."), 0, len(".123456")),
        pc.if_else(pc.and_(pc.equal(offset, ""), pc.not_equal(utc, "")), "Z", offset),
    )
    return pc.coalesce(pc.binary_join_element_wise(*parts, ""), text)
