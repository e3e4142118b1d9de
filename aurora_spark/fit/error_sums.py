"""The sums from which a method's error against a truth follows."""

from __future__ import annotations

from typing import Any, NamedTuple


class ErrorSums(NamedTuple):
    """Sums of the squared errors of the estimate (`own`) and of the aggregate (`base`), and of their products.

    They run over the units of one arm and metric.
    """

    arm: str | None
    metric: str
    units: int
    own: float
    base: float
    own_own: float
    own_base: float
    base_base: float


def error_terms(own: Any, base: Any) -> list[Any]:
    """Returns what `ErrorSums` sums, from two columns of either engine."""
    return [own, base, own * own, own * base, base * base]
