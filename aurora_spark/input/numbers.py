"""Numbers written as text: currency signs, grouping marks and either decimal mark.

A reading is "." or "," (the decimal mark is known), PLAIN or UNKNOWN. Grouping marks are accepted only in
their proper places, so 4,50 never becomes 450.
"""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array
from aurora_spark.errors import DataError
from aurora_spark.wording import setting

# The mark is taken to be a point, but nothing has shown that a comma groups thousands.
PLAIN = "plain"
# Only values that have a single reading are accepted.
UNKNOWN = "unknown"

BLANKS = ["", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"]
# They count as a column of booleans does in a file with types. PostgreSQL writes t and f.
TRUTHS = {"true": "1", "false": "0", "t": "1", "f": "0", "yes": "1", "no": "0"}
_SPACE = r"\s\x{a0}\x{202f}\x{2009}"
# ISO 4217's codes, with some that were withdrawn lately and two in common use. Other letters may scale the number.
CURRENCY_CODES = """
AED AFN ALL AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BHD BIF BMD BND BOB BRL BSD BTN BWP BYN BZD CAD CDF CHF CLP CNH
CNY COP CRC CUP CVE CZK DJF DKK DOP DZD EGP ERN ETB EUR FJD FKP GBP GEL GHS GIP GMD GNF GTQ GYD HKD HNL HRK HTG HUF IDR
ILS INR IQD IRR ISK JMD JOD JPY KES KGS KHR KMF KPW KRW KWD KYD KZT LAK LBP LKR LRD LSL LYD MAD MDL MGA MKD MMK MNT MOP
MRU MUR MVR MWK MXN MYR MZN NAD NGN NIO NOK NPR NZD OMR PAB PEN PGK PHP PKR PLN PYG QAR RMB RON RSD RUB RWF SAR SBD SCR
SDG SEK SGD SHP SLE SLL SOS SRD SSP STN SVC SYP SZL THB TJS TMT TND TOP TRY TTD TWD TZS UAH UGX USD UYU UZS VED VES VND
VUV WST XAF XCD XCG XOF XPF YER ZAR ZMW ZWG ZWL
""".split()  # noqa: SIM905
# The letters that say whose dollar or yen it is. Those that mean thousands or millions, as in M€, are not among them.
_COUNTRIES = "A|AR|AU|C|CA|CL|CN|CO|EC|HK|J|JP|MX|N|NT|NZ|R|RD|S|SG|TT|U|US"
_CURRENCY = rf"[{_SPACE}]*(?:(?:{_COUNTRIES})?\p{{Sc}}|{'|'.join(CURRENCY_CODES)}|kr\.?|zł|Kč)[{_SPACE}]*"
# With three decimals, a number could be read as thousands. A fourth settles it.
_THREE_DECIMALS = r"(\.\d{3})(e|$)"


class Unreadable(ValueError):
    """The value in some `row` does not fit its column's type. The message quotes it, and gives the remedy."""

    def __init__(self, row: int, text: str, remedy: str) -> None:
        super().__init__(f"{text!r}, {remedy}")
        self.row = row


def without_blanks(text: pa.Array) -> pa.Array:
    """Returns the text trimmed, with nulls for the words that stand for no number."""
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(BLANKS, text.type)), None, text)


def _bare(text: pa.Array) -> pa.Array:
    """Returns the text without blanks, currency and accounting signs."""
    text = without_blanks(text)
    for pattern, replacement in (
        (r"(?i)^([+-]?)inf(inity)?$", r"\11e999"),
        (r"^\((.*)\)$", r"-\1"),
        ("−", "-"),
        (rf"^([+-]?){_CURRENCY}([+-]?[\d.,])", r"\1\2"),
        (rf"(\d){_CURRENCY}$", r"\1"),
    ):
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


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


def _as_plain(text: pa.Array) -> Array | None:
    try:
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _truths_as_numbers(text: pa.Array) -> pa.Array:
    found = pc.index_in(pc.ascii_lower(pc.utf8_trim_whitespace(text)), pa.array([*TRUTHS], text.type))
    return pc.coalesce(pa.array(TRUTHS.values(), text.type).take(found), text)


def parse(text: pa.Array, reading: str) -> Array:
    """Floats, with NaN for blanks. Raises Unreadable for the first value that is neither."""
    if reading in (".", PLAIN) and (plain := _as_plain(text)) is not None:
        return plain
    text = _truths_as_numbers(text)
    if reading in (".", PLAIN) and (plain := _as_plain(text)) is not None:
        return plain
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


def count_marks(sample: pa.Array) -> tuple[int, int]:
    """Returns how many values are numbers only with a decimal point, and how many only with a decimal comma."""
    as_point, as_comma = (~np.isnan(values) for values in _readings(sample)[:2])
    return int(np.count_nonzero(as_point & ~as_comma)), int(np.count_nonzero(as_comma & ~as_point))


def detect(sample: pa.Array, comma_separated: bool) -> str:
    """The reading that a sample of values supports."""
    only_point, only_comma = count_marks(sample)
    if only_point or only_comma:
        return "." if only_point >= only_comma else ","
    return PLAIN if comma_separated else UNKNOWN


def is_ambiguous(sample: pa.Array) -> bool:
    """Whether some value has two readings."""
    point, comma, _ = _readings(sample)
    return bool((np.abs(point - comma) > 0).any())


def unambiguous_text(value: float) -> str:
    """The number as text that has one reading."""
    return re.sub(_THREE_DECIMALS, r"\g<1>0\2", repr(value))


def are_numbers(text: pa.Array) -> Array:
    """Says of each value whether it is a number under either decimal mark."""
    point, comma, _ = _readings(text)
    return ~(np.isnan(point) & np.isnan(comma))


def all_numbers(sample: pa.Array) -> bool:
    """Says whether a sample holds quantities. Leading zeros mark codes."""
    given = without_blanks(sample).drop_null()
    return bool(len(given) and not pc.match_substring_regex(given, r"^0\d").true_count and are_numbers(given).all())


def as_floats(values: pa.Array, name: str, reading: str) -> Array:
    """Returns a column's values, with NaN where empty. Raises an Unreadable, or a DataError for an unfit type."""
    kind = values.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return parse(values, reading)
    if pa.types.is_temporal(kind) or pa.types.is_nested(kind) or pa.types.is_binary(kind):
        raise DataError(f"The column {name!r} has the type {kind}. It must hold numbers.")
    return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
