"""The report's charts. Each gives a figure, or None where the run has nothing for it.

No user's text is drawn, since a font may lack its script. That is left to the page.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from aurora_spark.core.block import Array
from aurora_spark.report.content import Section

INK, GREY, ORANGE = "#1f5fa8", "#8a93a0", "#d9822b"
# Fixed, since fitting them to the labels would take as long as all the drawing. Bars have their names at the left.
# The right margin holds half of a date.
MARGINS = {"left": 0.19, "right": 0.92, "bottom": 0.15, "top": 0.94}
LEFT_OF_BARS = 0.24
# An odd number, so that lifts of zero lie in the middle of a bin.
LIFT_BINS = 51
# The chart of lifts reaches this many times as far as the true ones, and holds at least half of the raw ones.
LIFT_REACH = 2.0
# A curve's axis reaches past its lifts by at most this many typical intervals, so that one thin day cannot flatten it.
BOUND_REACH = 1.0


def _axes(**labels: Any) -> tuple[Figure, Any]:
    figure = Figure((5.2, 3.5))
    figure.subplots_adjust(**MARGINS)
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.set(**labels)
    return figure, axes


def true_against_raw_lifts(section: Section, threshold: float) -> Figure | None:
    """The share of units in each bin. For the true lifts it is read off their quantiles."""
    found, raw = section.found("lift_quantile"), section.raw_lifts
    if found.empty or raw.empty:
        return None
    levels, quantiles = np.sort(found["subject"].astype(float)), np.sort(found["value"])
    reach = max(LIFT_REACH * np.abs(quantiles).max(), LIFT_REACH * threshold, raw.abs().median()) or 1.0
    edges = np.linspace(-reach, reach, LIFT_BINS + 1)
    figure, axes = _axes(xlabel="lift", ylabel="share of units", xlim=(max(-reach, min(raw.min(), -1)), reach))
    true = np.diff(np.interp(edges, quantiles, levels))
    axes.stairs(true, edges, fill=True, color=INK, alpha=0.85, label="true")
    axes.stairs(np.histogram(raw, edges)[0] / len(raw), edges, color=ORANGE, linewidth=1.6, label="raw")
    for edge in (-threshold, threshold):
        axes.axvline(edge, color=GREY, linestyle="--", linewidth=0.8, zorder=0)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    axes.locator_params(nbins=6)
    axes.legend(frameon=False)
    return figure


def lift_over_time(steps: Array, lifts: Array, overall: float, label: str) -> Figure:
    """Draws lifts (T, 3) with their bounds, at dates or at counts of days, beside the overall lift."""
    figure, axes = _axes(xlabel=label, ylabel="overall lift")
    value, lower, upper = lifts.T
    axes.vlines(steps, lower, upper, color=INK, alpha=0.35, linewidth=min(4, 150 / len(steps)))
    axes.plot(steps, value, "o-", color=INK, markersize=3)
    axes.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    axes.axhline(overall, color=ORANGE, linestyle="--", linewidth=1)
    if (reach := BOUND_REACH * np.median(np.nan_to_num(upper - lower))) > 0:
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, min(value.min(), 0) - reach), min(high, max(value.max(), 0) + reach))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.xaxis.set_major_locator(MaxNLocator(4 if steps.dtype.kind == "M" else 8, integer=True, min_n_ticks=1))
    return figure


def _both(section: Section) -> pd.DataFrame:
    return section.sample.dropna(subset=["estimate", "raw_estimate"])


def raw_against_denoised(section: Section) -> Figure | None:
    if (units := _both(section)).empty:
        return None
    figure, axes = _axes(xlabel="raw effect", ylabel="denoised effect")
    units = units.sort_values("unit_size")
    colours = units["unit_size"].rank(pct=True) * 100
    dots = axes.scatter(units["raw_estimate"], units["estimate"], c=colours, s=6, cmap="viridis_r", vmin=0, vmax=100)
    figure.colorbar(dots, label="unit size, percentile")
    for limit, values in ((axes.set_xlim, units["raw_estimate"]), (axes.set_ylim, units["estimate"])):
        low, high = values.quantile([0.005, 0.995])
        if high > low:
            limit(low - 0.1 * (high - low), high + 0.1 * (high - low))
    axes.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=1)
    axes.locator_params(nbins=5)
    return figure


def shrinkage_by_size(section: Section) -> Figure | None:
    if len(units := _both(section)) < 20:
        return None
    rank = units["unit_size"].rank(method="min")
    bands = units.groupby((rank - 1) * min(10, len(units) // 10) // len(units))
    sds = bands[["raw_estimate", "estimate"]].std().assign(size=bands["unit_size"].median()).dropna()
    figure, axes = _axes(xlabel="unit size", ylabel="standard deviation of effects")
    axes.plot(sds["size"], sds["raw_estimate"], "o-", color=GREY, label="raw")
    axes.plot(sds["size"], sds["estimate"], "o-", color=INK, label="denoised")
    if (sds > 0).all(axis=None):
        axes.set(xscale="log", yscale="log")
    axes.legend(frameon=False)
    return figure


def _bars(values: pd.Series, label: str, errors: pd.Series | None = None) -> Figure:
    figure, axes = _axes(xlabel=label)
    figure.subplots_adjust(left=LEFT_OF_BARS)
    colours = [INK if name == "final" or errors is None else GREY for name in values.index]
    axes.bar_label(axes.barh(values.index, values, xerr=errors, color=colours), fmt="%.2f", padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.15)
    return figure


def order_weights(section: Section) -> Figure | None:
    """Those of the fullest stratum, averaged over its held-out buckets."""
    order = section.terms[section.terms["term"].str.fullmatch(r"order\[\d+\]")]
    if order.empty:
        return None
    order = order.assign(position=order["term"].str.extract(r"(\d+)")[0].astype(int))
    width = order.groupby("component")["position"].transform("max")
    weights = order[width == width.max()].groupby("position")["value"].mean()
    figure, axes = _axes(xlabel="other buckets, from smallest to largest", ylabel="weight")
    axes.bar(weights.index, weights, color=INK)
    axes.xaxis.get_major_locator().set_params(integer=True)
    return figure


def blend_weights(section: Section) -> Figure | None:
    blend = section.terms[section.terms["component"] == "blend"]
    return None if blend.empty else _bars(blend.set_index("term")["value"], "weight in the final estimate")


def held_out_errors(section: Section) -> Figure | None:
    if (errors := section.found("held_out_error").set_index("subject")).empty:
        return None
    errors = errors.sort_values("value", ascending=False)
    return _bars(errors["value"], "held-out error, relative to the aggregate's", errors["std_error"])
