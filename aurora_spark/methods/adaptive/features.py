"""Features for regressing the held-out replicate's residual from the pilot. None sees the held-out numerators.

All are (K, N), in units of τ, and scaled to the room that the pilot leaves for error: a precise unit cannot be moved
far from its data, nor a noisy one far from its prior. So one set of coefficients serves every size of unit.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.order_statistics import at
from aurora_spark.methods.adaptive.pilot import Reading

# Standardised evidence is capped softly at this many standard deviations, so that a few far units cannot set a slope.
SOFT_BOUND = 2.0
# The log of a unit's σ² over its trend counts up to this: a factor of about 1,000.
LOG_SCATTER_BOUND = 7.0
# The pilot's slope in y is taken as at most this. It is steeper only between the modes of a clustered prior.
STEEPEST = 2.0
# Buckets needed for the others to have a median and extremes, a range worth using, and quartiles.
ORDER_BUCKETS, RANGE_BUCKETS, QUARTILE_BUCKETS = 3, 5, 7


class Feature(NamedTuple):
    """The features of one `family` share a ridge penalty."""

    family: str
    name: str
    values: Array


def order_gaps(block: Block) -> dict[str, Array]:
    """(K, N) order statistics of the replicates other than j, less their mean. Zero where there are none."""
    count, mean = block.count - 1, block.held_out_means()
    last, usable = count - 1, (count > 0) & block.present

    def gap(position: Array) -> Array:
        lower, upper = at(block.ordered, position), at(block.ordered, position + 1)
        return np.where(usable, np.where(lower < block.z, lower, upper) - mean, 0.0)

    if len(block.z) < ORDER_BUCKETS:
        return {}
    gaps = {"min": gap(0 * last), "median": (gap(last // 2) + gap(count // 2)) / 2, "max": gap(last)}
    if len(block.z) >= QUARTILE_BUCKETS:
        gaps |= {"lower_quartile": gap(count // 4), "upper_quartile": gap(last - count // 4)}
    return gaps


def build(block: Block, reading: Reading) -> Iterator[Feature]:
    """From a held-out reading of the block."""
    reliable = 1 / (1 + reading.noise)
    noisy = reading.noise * reliable
    t = reading.y * np.sqrt(reliable)
    bounded = t / np.sqrt(1 + (t / SOFT_BOUND) ** 2)

    # The amount and the curve of shrinkage.
    room = noisy * np.sqrt(reliable)
    yield Feature("slope", "slope", room * bounded)
    yield Feature("tail", "tail", room * (t - bounded))
    yield Feature("bend", "bend", room * bounded**2)
    yield Feature("mixture", "mixture", reading.mean - reliable * reading.y)

    # What the unit's scatter says of its effect, and of how far to trust it.
    scatter = np.log(reading.moderated / reading.trend).clip(-LOG_SCATTER_BOUND, LOG_SCATTER_BOUND)
    yield Feature("centre", "constant", noisy)
    yield Feature("scatter", "scatter", noisy * scatter)
    yield Feature("scatter", "scatter^2", noisy * scatter**2 / (1 + np.abs(scatter)))
    yield Feature("slope*scatter", "slope*scatter", room * bounded * scatter)

    # What the sorted replicates say beyond their aggregate.
    per_tau = ratio(reading.evidence.known, reading.evidence.divisor * reading.tau, 0.0)
    gaps = {name: gap * per_tau for name, gap in order_gaps(block).items()}
    sensitivity = np.minimum(reading.variance / reading.noise, STEEPEST) - reliable
    for name, gap in gaps.items():
        yield Feature("order", name, gap * reliable)
        if not name.endswith("quartile"):
            yield Feature("order*mixture", f"{name}*mixture", gap * sensitivity)
    if len(block.z) >= RANGE_BUCKETS:
        usual = reading.noise * np.exp(-scatter) * np.maximum(block.count - 1, 1)
        width = np.log1p(np.maximum(gaps["max"] - gaps["min"], 0) / np.sqrt(usual))
        yield Feature("range", "range", noisy * width)
        yield Feature("range", "range^2", noisy * width**2)
