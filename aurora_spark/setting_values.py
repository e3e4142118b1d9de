"""Reads the values of settings as callers and the command line give them. A bad one raises a SettingsError."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date
from math import inf
from typing import Any

from aurora_spark.errors import SettingsError
from aurora_spark.wording import setting

# Ten years. A larger number of days is taken for a mistake, such as a date.
MAX_DAYS = 3653
# A lower percentile would cap most users. It is taken for a mistake, such as p0.999 for p99.9.
LOWEST_PERCENTILE = 50


def names(keyword: str, given: Any) -> tuple[str, ...]:
    """Returns the names of columns, from one or from several."""
    found = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) and name for name in found):
        raise SettingsError(f"{setting(keyword)} must be a column name or a list of them, not {given!r}.")
    return found


def day(given: Any) -> str:
    """Returns a date, or the midnight that stands for one, as ISO text."""
    try:
        return date.fromisoformat(re.sub(r"[T ]00:00:00$", "", str(given).strip())).isoformat()
    except ValueError:
        raise SettingsError(f"{setting('until')} must be a date such as 2026-06-21, not {given!r}.") from None


def controls(given: Any) -> Any:
    """Returns one label as it is, and several as a list."""
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        return given
    if not (labels := sorted(given, key=str) if isinstance(given, set | frozenset) else list(given)):
        raise SettingsError(f"{setting('control')} must name at least one arm.")
    return labels if len(labels) > 1 else labels[0]


def pairs(keyword: str, given: Any, form: str | None) -> dict[Any, Any]:
    """Returns a mapping, from one or from "key=value" texts. A message shows their `form`."""
    if isinstance(given, Mapping):
        return dict(given)
    out = {}
    for text in given if isinstance(given, list | tuple) else [given]:
        key, equals, value = (part.strip() for part in str(text).partition("="))
        if not (key and equals):
            raise SettingsError(f"{setting(keyword)} takes {form}, not {text!r}.")
        if key in out:
            raise SettingsError(f"{setting(keyword)} names {key!r} twice. Give each name once.")
        out[key] = value
    return out


def unnested(shares: Mapping[Any, Any]) -> Iterator[tuple[Any, Any]]:
    """Yields each share under a key such as GROUP:ARM@DATE, from mappings that may be nested by group and by date."""
    for key, value in shares.items():
        if not isinstance(value, Mapping):
            yield key, value
            continue
        is_date = re.match(r"\d{4}-\d\d-\d\d", str(key))
        yield from ((f"{arm}@{key}" if is_date else f"{key}:{arm}", own) for arm, own in unnested(value))


def limit(metric: Any, given: Any) -> float:
    """Returns a guardrail's limit as a fraction, from one or from a percentage such as "-2%"."""
    text = str(given).strip()
    with suppress(ValueError):
        lift = float(f"{text[:-1]}e-2" if text.endswith("%") else text)
        if lift and -1 < lift < inf:
            return lift
    raise SettingsError(
        f"In {setting('guardrails')}, the limit on {metric!r} must be a lift above -1 that is not zero, since its sign "
        f"gives the bad direction: -0.02 forbids a fall of 2%, and 0.05 a rise of 5%. It is {given!r}."
    )


def goal(metric: Any, given: Any) -> str:
    """Returns a goal's good direction, which is "up" or "down"."""
    if (side := str(given).strip().lower()) not in ("up", "down"):
        raise SettingsError(f"In {setting('goals')}, the good direction of {metric!r} is up or down, not {given!r}.")
    return side


def _positive(given: Any, most: float = inf) -> float | None:
    """Returns a finite number above zero and up to `most`, or None for anything else."""
    with suppress(TypeError, ValueError):
        if not isinstance(given, bool) and 0 < float(given) < inf and float(given) <= most:
            return float(given)
    return None


def share(arm: Any, given: Any) -> float:
    """Returns an arm's planned share."""
    if (found := _positive(given)) is None:
        raise SettingsError(f"The planned share of arm {arm!r} must be a positive number, not {given!r}.")
    return found


def cap(metric: Any, given: Any) -> float | str:
    """Returns a cap: a number, or a percentile as text such as "p99.9"."""
    text = str(given).strip().lower()
    if text.startswith("p") and (percentile := _positive(text[1:], 100)) and LOWEST_PERCENTILE <= percentile < 100:
        return f"p{percentile:.15g}"
    if (found := _positive(given)) is None:
        raise SettingsError(
            f"In {setting('caps')}, the cap on {metric!r} must be a positive number such as 500, or a percentile from "
            f"p{LOWEST_PERCENTILE} to under p100 such as p99.9. It is {given!r}."
        )
    return found


def window(metric: Any, given: Any) -> float:
    """Returns a window's length in days."""
    if (found := _positive(given, MAX_DAYS)) is None:
        raise SettingsError(
            f"In {setting('windows')}, the window of {metric!r} must be a number of days above 0 and up to "
            f"{MAX_DAYS:,}, such as 7. It is {given!r}."
        )
    return found
