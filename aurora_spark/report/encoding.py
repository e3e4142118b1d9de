"""The page's data as compact text. `scripts/data.js` reads it."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from aurora_spark.core.block import Array

# The significant digits that a page may keep of the units' figures. It takes the first with which they all fit.
# Nine is the most that a 32-bit integer holds, and four is one more than a lift is shown with.
DIGITS = (9, 6, 4)
# The exponent that marks a number which is not finite. Its mantissa is then 0 for NaN, or the sign of infinity.
NOT_FINITE = 127
# Numbers beyond ten to this power either way are taken for zero, or for infinite, so that an exponent fits a byte.
WIDEST_EXPONENT = 99
# A number counts as exact if it lies this close to its last digit, which is more than a double's own rounding.
EXACT_WITHIN = 1e-5


def as_json(data: Any) -> str:
    """Returns JSON that may stand in a script element, since it is ASCII with no angle bracket."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def packed(data: bytes) -> str:
    """Returns the bytes compressed, as base64."""
    return base64.b64encode(zlib.compress(data)).decode()


def decimals(values: Array, digits: int) -> tuple[Array, Array]:
    """Returns whole mantissas and powers of ten. A whole number is exact if it fits.

    An inexact mantissa never ends in 0 or 5, as with Python's ROUND_05UP. So the page, in rounding it to fewer digits,
    shows what the tables' own number rounds to.
    """
    is_finite = np.abs(values) < 10.0**WIDEST_EXPONENT
    plain = np.where(is_finite & (np.abs(values) > 10.0**-WIDEST_EXPONENT), values, 0.0)
    is_whole = (plain == np.rint(plain)) & (np.abs(plain) < 10 ** DIGITS[0])
    exponents = np.where(is_whole, 0, np.floor(np.log10(np.abs(np.where(is_whole, 1, plain)))) + 1 - digits)
    scaled = plain / 10.0**exponents
    mantissas = np.rint(scaled)
    mantissas += np.sign(scaled - mantissas) * ((mantissas % 5 == 0) & (np.abs(scaled - mantissas) > EXACT_WITHIN))
    mantissas = np.where(is_finite, mantissas, np.nan_to_num(np.sign(values)))
    return mantissas.astype(np.int64), np.where(is_finite, exponents, NOT_FINITE).astype(np.int8)


def _planes(values: Array, digits: int) -> bytes:
    """Returns all the first bytes of the numbers, then all the second, and so on, which compress far better."""
    mantissas, exponents = decimals(values.astype(float), digits)
    sign_last = (2 * np.abs(mantissas) + (mantissas < 0)).astype("<u4")
    return sign_last.view(np.uint8).reshape(-1, 4).T.tobytes() + exponents.tobytes()


def packed_columns(columns: Mapping[str, Array], digits: int) -> dict[str, str]:
    """Returns each column of numbers as `packed` text."""
    return {name: packed(_planes(values, digits)) for name, values in columns.items()}
