"""Numbers written as text: currency signs, grouping marks and either decimal mark.

A reading is "." or "," (the decimal mark is known), PLAIN or UNKNOWN. Grouping marks are accepted only in
their proper places, so 4,50 never becomes 450.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array
from aurora_spark.wording import setting

# The mark is taken to be a point, but nothing has shown that a comma groups thousands.
PLAIN = "plain"
# Only values that have a single reading are accepted.
UNKNOWN = "unknown"

BLANKS = ["", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"]
_SPACE = r"\s\x{a0}\x{202f}\x{2009}"
_CURRENCY = rf"[{_SPACE}]*(?:[A-Z]{{0,2}}\p{{Sc}}|[A-Z]{{3}}|kr\.?|zł|Kč)[{_SPACE}]*"


class Unreadable(ValueError):
    def __init__(self, row: int, text: str, remedy: str) -> None:
        super().__init__(f"{text!r}, {remedy}")
        self.row = row


def _bare(text: pa.Array) -> pa.Array:
    """Without padding, currency and accounting signs; null where blank."""
    text = pc.utf8_trim_whitespace(text)
    blank = pc.is_in(pc.utf8_lower(text), pa.array(BLANKS, text.type))
    for pattern, replacement in (
        (r"(?i)^([+-]?)inf(inity)?$", r"\11e999"),
        (r"^\((.*)\)$", r"-\1"),
        ("−", "-"),
        (rf"^([+-]?){_CURRENCY}([+-]?[\d.,])", r"\1\2"),
        (rf"(\d){_CURRENCY}$", r"\1"),
    ):
        text = pc.replace_substring_regex(text, pattern, replacement)
    return pc.if_else(blank, None, text)


def _read(bare: pa.Array, mark: str) -> Array:
    """NaN where blank, or not a number under this decimal mark."""
    group = f"[{',' if mark == '.' else '.'}'’{_SPACE}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})"
    valid = pc.match_substring_regex(bare, rf"^[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?$")
    digits = pc.replace_substring(pc.replace_substring_regex(pc.if_else(valid, bare, None), group, ""), mark, ".")
    return digits.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _readings(text: pa.Array) -> tuple[Array, Array, Array]:
    bare = _bare(text)
    return _read(bare, "."), _read(bare, ","), bare.is_valid().to_numpy(zero_copy_only=False)


def parse(text: pa.Array, reading: str) -> Array:
    """Floats, with NaN for blanks. Raises Unreadable for the first value that is neither."""
    if reading in (".", PLAIN):
        try:
            return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            pass
    point, comma, given = _readings(text)
    values = comma if reading == "," else np.where(np.isnan(point) & (reading == UNKNOWN), comma, point)
    ambiguous = np.zeros(len(values), dtype=bool)
    if reading in (PLAIN, UNKNOWN):
        ambiguous = np.abs(point) > np.abs(comma)
        if reading == UNKNOWN:
            ambiguous |= np.abs(point) < np.abs(comma)
    for row in np.flatnonzero(ambiguous | (given & np.isnan(values)))[:1]:
        if ambiguous[row]:
            remedy = f"which could be {point[row]:g} or {comma[row]:g}. Pass {setting('decimal')} with . or ,"
        elif np.isnan(point[row]) and np.isnan(comma[row]):
            remedy = "which is not a number. Correct it, or leave it empty"
        else:
            remedy = f"whose decimal mark is not that of the other values. Correct it, or pass {setting('decimal')}"
        raise Unreadable(int(row), text[row].as_py(), remedy)
    return values


def detect(sample: pa.Array, comma_separated: bool) -> str:
    """The reading that a sample of values supports."""
    point, comma, _ = _readings(sample)
    only_point = np.count_nonzero(~np.isnan(point) & np.isnan(comma))
    only_comma = np.count_nonzero(np.isnan(point) & ~np.isnan(comma))
    if only_point or only_comma:
        return "." if only_point >= only_comma else ","
    return PLAIN if comma_separated else UNKNOWN


def all_numbers(sample: pa.Array) -> bool:
    """Whether a sample holds quantities. Leading zeros mark codes."""
    point, comma, given = _readings(sample)
    coded = pc.any(pc.match_substring_regex(sample, r"^0\d")).as_py()
    return bool(given.any() and not coded and not (given & np.isnan(point) & np.isnan(comma)).any())
