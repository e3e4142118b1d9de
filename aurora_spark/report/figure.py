"""Draws a `Chart` as a Matplotlib figure. No user's text is drawn, since a font may lack its script."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aurora_spark.report.chart import Chart, Mark

# In inches, which is about the size that the page gives a chart.
SIZE = (5.6, 3.8)


class ShownFigure(Figure):
    """A figure that a notebook shows whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(saved := io.BytesIO(), format="png")
        return saved.getvalue()


def _draw(axes: Any, mark: Mark) -> None:
    x, y, style = np.asarray(mark.x), np.asarray(mark.y), {"color": mark.colour, "label": mark.name or None}
    if mark.kind == "area":
        axes.fill(x, y, linewidth=0, **style)
    elif mark.kind == "dots":
        axes.plot(x, y, "o", markersize=mark.width, markeredgewidth=0, **style)
    else:
        if mark.kind == "segments":
            x, y = (np.insert(one.astype(float), np.arange(2, len(one), 2), np.nan) for one in (x, y))
        axes.plot(x, y, "--" if mark.kind == "dashed" else "-", linewidth=mark.width, solid_capstyle="butt", **style)


def draw(chart: Chart) -> Figure:
    """Returns the chart's figure, whose marks are at the data's own values."""
    figure = ShownFigure(SIZE, layout="constrained")
    axes = figure.subplots()
    for mark in chart.marks:
        _draw(axes, mark)
    for name, axis in (("x", chart.x), ("y", chart.y)):
        axes.set(**{f"{name}scale": "log" if axis.is_log else "linear"})
        getattr(axes, f"{name}axis").set_ticks([*axis.ticks], [*axis.ticks.values()])
        axes.set(**{f"{name}label": axis.label, f"{name}lim": (axis.low, axis.high)})
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title(chart.title)
    if any(mark.name for mark in chart.marks):
        axes.legend(frameon=False)
    return figure
