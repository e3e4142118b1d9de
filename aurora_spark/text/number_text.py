"""Numbers as people read them. `report/scripts/numbers.js` writes them in the same way."""

from __future__ import annotations

import math
from collections.abc import Callable
from decimal import Decimal

from aurora_spark.text.answer import Estimate

# A smaller lift would read as 0.00%, with a sign that means nothing.
ROUNDS_TO_ZERO = 0.00005
# A bound this small beside its estimate is what floating-point sums have left of a zero.
ROUNDING_ERROR = 1e-9
# Outside this range, an amount's zeros would be too many to count.
PLAIN_RANGE = 1e-7, 1e15


def as_lift(value: float) -> str:
    """Returns a lift, signed, in percent, with the digits that its size calls for."""
    if abs(value) < ROUNDS_TO_ZERO:
        return "0%"
    if math.isinf(value):
        return "no limit"
    digits = 0 if abs(value) >= 0.9995 else 2 if abs(value) < 0.00095 else 1
    return f"{value:+,.{digits}%}"


def as_size(value: float) -> str:
    """Returns a lift's size: the text of `as_lift`, without the sign."""
    return as_lift(value).lstrip("+-")


def as_points(value: float) -> str:
    """Returns a part of a lift, signed, in percentage points."""
    return f"{as_lift(value).removesuffix('%')} points"


def as_share(value: float) -> str:
    """Returns a share in whole percent, or in tenths where that would hide the difference from none or all."""
    return f"{value:.{1 if 0.0005 <= min(value, 1 - value) < 0.0095 else 0}%}"


def as_setting(value: float) -> str:
    """Returns a setting in percent, as exactly as it was given."""
    return f"{100 * value:g}%"


def as_limit(value: float) -> str:
    """Returns a guardrail's limit, signed, and as exactly as it was given."""
    return f"{100 * value:+g}%"


def as_amount(value: float) -> str:
    """Returns an amount, signed, in a metric's own units. Only one outside PLAIN_RANGE has an exponent."""
    if not value:
        return "0"
    if math.isinf(value):
        return "no limit"
    if not PLAIN_RANGE[0] <= abs(value) < PLAIN_RANGE[1]:
        return f"{value:+.3g}"
    return f"{value:+,.0f}" if abs(value) >= 999.5 else f"{Decimal(f'{value:.3g}'):+f}"


def as_level(value: float) -> str:
    """Returns a level or a size: the text of `as_amount`, with a sign only if it is negative."""
    return as_amount(value).removeprefix("+")


def as_days(days: float) -> str:
    """Returns a length of time in days, as exactly as it was given."""
    return f"{days:g} day{'' if days == 1 else 's'}"


def interval(estimate: Estimate, form: Callable[[float], str]) -> str:
    """Returns an estimate's interval, as in "2% to 5%", or "" if it has none."""
    least = ROUNDING_ERROR * abs(estimate.value)
    bounds = (0.0 if abs(bound) < least else bound for bound in (estimate.lower, estimate.upper))
    return " to ".join(map(form, bounds)) if estimate.has_interval else ""


def points_interval(estimate: Estimate) -> str:
    """Returns the brackets that follow a figure `as_points`, as in " (-1.1 to +1.2)", or "" with no interval."""
    return f" ({interval(estimate, lambda value: as_lift(value).removesuffix('%'))})" * estimate.has_interval


def with_interval(estimate: Estimate, form: Callable[[float], str]) -> str:
    """Returns an estimate with any interval, as in "3% (2% to 5%)"."""
    return form(estimate.value) + (f" ({interval(estimate, form)})" if estimate.has_interval else "")
