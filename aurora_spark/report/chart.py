"""A chart as plain data. `scripts/chart.js` draws it on the page, and `figure.py` as a Matplotlib figure."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aurora_spark.text.number_text import as_level

BLUE, GREY, ORANGE, PALE = "#1f5fa8", "#8a93a0", "#c76a10", "#9dbbe0"
RED, PURPLE = "#b3261e", "#7a4fa3"
# An axis has at most this many steps between its ticks, so that their labels fit a phone.
MOST_STEPS = 5
# The share of its span that an axis leaves free at each end.
PADDING = 0.05
# The page places a mark to within one part in this many of an axis, which is finer than a screen.
RESOLUTION = 1000
# A tick of this size has a letter in place of its zeros, so that it fits beside the chart.
LARGE_UNITS = {1e6: "M", 1e9: "B", 1e12: "T"}


def round_numbers(low: float, high: float, most: int = MOST_STEPS, least_step: float = 0.0) -> list[float]:
    """Returns evenly spaced values between two others, at steps of 1, 2 or 5 times a power of ten."""
    rough = max((high - low) / most, least_step)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


def percent(value: float) -> str:
    """Returns a tick's label, for a share or a lift."""
    return f"{plain(100 * value)}%"


def plain(value: float) -> str:
    """Returns a tick's label, for any other number."""
    for size, letter in LARGE_UNITS.items():
        if size <= abs(value) < 1000 * size:
            return f"{value / size:.4g}{letter}"
    return as_level(value)


class Axis(NamedTuple):
    """An axis with its limits, and the label of each tick by its value."""

    label: str
    low: float
    high: float
    ticks: dict[float, str]
    is_log: bool = False

    @classmethod
    def over(cls, label: str, values: ArrayLike, form: Callable[[float], str] = plain, **steps: Any) -> Axis:
        """Returns a linear axis that holds the finite values. `steps` are the keywords of `round_numbers`."""
        known = np.asarray(values, dtype=float).ravel()
        known = known[np.isfinite(known)]
        low, high = float(known.min()), float(known.max())
        margin = PADDING * (high - low) or 1.0
        low, high = low - margin, high + margin
        return cls(label, low, high, {value: form(value) for value in round_numbers(low, high, **steps)})

    @classmethod
    def logarithmic(cls, label: str, values: ArrayLike) -> Axis:
        """Returns a log axis that holds the values, if they are positive and span a power of ten, or a linear one."""
        least, most = float(np.min(values)), float(np.max(values))
        if not 0 < 10 * least <= most:
            return cls.over(label, values)
        logs = cls.over(label, np.log10([least, most]), least_step=1)
        return cls(label, 10**logs.low, 10**logs.high, {10**at: plain(10**at) for at in logs.ticks}, True)

    @classmethod
    def of_names(cls, names: Sequence[str]) -> Axis:
        """Returns a vertical axis with these names at 0, 1 and so on, from the top down."""
        return cls("", len(names) - 0.4, -0.6, dict(enumerate(names)))

    def places(self, values: ArrayLike) -> list[int]:
        """Returns where the values lie, from 0 to RESOLUTION between the limits. Those far outside are drawn in."""
        scaled, (low, high) = np.asarray(values, dtype=float), (self.low, self.high)
        if self.is_log:
            scaled, low, high = np.log(scaled), math.log(low), math.log(high)
        return np.rint(((scaled - low) / (high - low)).clip(-1, 2) * RESOLUTION).astype(int).tolist()


class Mark(NamedTuple):
    """Points that are drawn in one way. "segments" joins them in pairs. One with a `name` is in the legend."""

    kind: Literal["line", "dashed", "area", "dots", "segments"]
    x: ArrayLike
    y: ArrayLike
    colour: str
    width: float = 1.5  # of a line or a dot, in points
    name: str = ""


class Chart(NamedTuple):
    """A chart, with a `caption` that says how to read it. Only the caption may hold users' text."""

    title: str
    caption: str
    x: Axis
    y: Axis
    marks: list[Mark]

    def as_block(self) -> dict[str, Any]:
        """Returns the chart as the page holds it."""
        axes = {
            name: {"label": axis.label, "places": axis.places([*axis.ticks]), "ticks": [*axis.ticks.values()]}
            for name, axis in (("x", self.x), ("y", self.y))
        }
        marks = [one._replace(x=self.x.places(one.x), y=self.y.places(one.y))._asdict() for one in self.marks]
        return {"chart": {"title": self.title, "caption": self.caption, "marks": marks} | axes}
