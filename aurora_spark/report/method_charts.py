"""The charts of how a comparison was fitted. Each function gives None where the run has nothing for it."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.report.candidates import PlottedUnits
from aurora_spark.report.chart import BLUE, GREY, ORANGE, PALE, Axis, Chart, Mark
from aurora_spark.report.content import Comparison
from aurora_spark.text.answer import Answer
from aurora_spark.text.nouns import Noun

THIRDS = {"small": PALE, "medium": ORANGE, "large": BLUE}
# The axes of a scatter leave out this share of the units at each end, so that a few wild ones cannot flatten it.
TRIMMED = 0.005
# Shrinkage is shown in up to BANDS bands of size, each of at least BAND_UNITS units.
BANDS, BAND_UNITS = 10, 10
# The width of a bar, and of all the bars of a histogram together, in points.
BAR, BARS = 16, 200
# The words for the rules whose names in `diagnostics` would tell a reader nothing.
RULES = {"aggregate": "raw effects", "pilot": "first model"}


def _with_both(sample: PlottedUnits) -> PlottedUnits:
    has_both = np.isfinite(sample.estimate + sample.raw_estimate)
    return PlottedUnits(*(values[has_both] for values in sample))


def raw_against_denoised(sample: PlottedUnits, most: int, noun: Noun) -> Chart | None:
    """Returns the scatter of up to `most` units' effects, before and after the noise is removed."""
    size, estimate, raw, *_ = (values[:most] for values in _with_both(sample))
    if not len(size):
        return None
    ends = [TRIMMED, 1 - TRIMMED]
    x, y = Axis.over("raw effect", np.quantile(raw, ends)), Axis.over("denoised effect", np.quantile(estimate, ends))
    inside = (x.low <= raw) & (raw <= x.high) & (y.low <= estimate) & (estimate <= y.high)
    thirds = np.argsort(np.argsort(size, kind="stable")) * len(THIRDS) // len(size)
    marks = [
        Mark("dots", raw[inside & (thirds == third)], estimate[inside & (thirds == third)], colour, 3, name)
        for third, (name, colour) in enumerate(THIRDS.items())
    ]
    ends = [max(x.low, y.low), min(x.high, y.high)]
    caption = (
        f"The dots are {noun.counted(int(inside.sum()))}, drawn at random, and {np.count_nonzero(~inside):,} more lie "
        "past the axes. One on the dashed line kept its raw effect. Far from the line, that was mostly noise."
    )
    return Chart("Raw against denoised effects", caption, x, y, [*marks, Mark("dashed", ends, ends, GREY, 1)])


def shrinkage_by_size(sample: PlottedUnits) -> Chart | None:
    """Returns the chart of how widely raw and denoised effects vary, in bands of size."""
    size, estimate, raw, *_ = _with_both(sample)
    if (n_bands := min(BANDS, len(size) // BAND_UNITS)) < 2:
        return None
    bands = np.array_split(np.argsort(size, kind="stable"), n_bands)
    sizes = np.array([np.median(size[band]) for band in bands])
    spreads = np.array([[values[band].std(ddof=1) for band in bands] for values in (raw, estimate)])
    marks = [Mark("line", sizes, spreads[0], GREY, name="raw"), Mark("line", sizes, spreads[1], BLUE, name="denoised")]
    marks += [one._replace(kind="dots", width=4, name="") for one in marks]
    caption = "The gap between the lines is noise that was removed. It should be widest where sizes are small."
    axes = Axis.logarithmic("size", sizes), Axis.logarithmic("standard deviation of effects", spreads)
    return Chart("Shrinkage by size", caption, *axes, marks)


def _bars(values: Array) -> tuple[Array, Array]:
    """Returns the ends of bars from zero, and each bar's position twice."""
    return np.column_stack([np.zeros(len(values)), values]).ravel(), np.repeat(np.arange(len(values)), 2)


def held_out_errors(answer: Answer) -> Chart | None:
    """Returns the chart of each rule's error on buckets that it was not shown."""
    keys = sorted(key for key in answer.figures if key[0] == "held_out_error")
    if not keys:
        return None
    values, errors = np.array([(answer.figures[key].value, answer.std_errors[key]) for key in keys]).T
    (ends, rows), whiskers = _bars(values), (values + np.nan_to_num(errors) * np.array([[-1], [1]])).T.ravel()
    x, y = (
        Axis.over("error, relative to the raw effects'", [0, *whiskers]),
        Axis.of_names([RULES.get(str(key[1]), str(key[1])) for key in keys]),
    )
    marks = [Mark("segments", ends, rows, PALE, BAR), Mark("segments", whiskers, rows, BLUE)]
    caption = (
        "Shorter is better, and the published rule is the final one. Each rule predicts buckets that it was not shown. "
        "The thin lines reach one standard error each way."
    )
    return Chart("Held-out errors", caption, x, y, marks)


def blend_weights(comparison: Comparison) -> Chart | None:
    """Returns the chart of each rule's weight in the estimates."""
    weights = dict(sorted((term, value) for component, term, value in comparison.terms if component == "blend"))
    if not weights:
        return None
    ends, rows = _bars(np.array([*weights.values()]))
    caption = "Auroral gets weight only where it is shown to lower the held-out error of the adaptive rule."
    axes = Axis.over("weight in the final estimate", [0, 1]), Axis.of_names([*weights])
    return Chart("Weights on the rules", caption, *axes, [Mark("segments", ends, rows, BLUE, BAR)])


def order_weights(comparison: Comparison) -> Chart | None:
    """Returns the chart of Auroral's weights, for the units with the most buckets, averaged over the held-out ones."""
    by_component: dict[str, dict[int, float]] = defaultdict(dict)
    for component, term, value in sorted(comparison.terms):
        if component != "blend":
            by_component[component][int(term.removeprefix("order[").removesuffix("]"))] = value
    if not by_component:
        return None
    positions = max(map(sorted, by_component.values()), key=len)
    weights = np.mean(
        [[one[at] for at in positions] for one in by_component.values() if len(one) == len(positions)], axis=0
    )
    ends, places = _bars(weights)
    x = Axis.over("other buckets, from smallest to largest", [0.5, len(positions) + 0.5], least_step=1)
    marks = [Mark("segments", places + 1, ends, BLUE, min(BAR, BARS / len(positions)))]
    caption = "Flat is a mean, a peak in the middle a median, and high ends a midrange. A sum under one is shrinkage."
    return Chart("Auroral's weights on the sorted buckets", caption, x, Axis.over("weight", ends), marks)
