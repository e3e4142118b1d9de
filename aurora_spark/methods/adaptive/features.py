"""Features for regressing a held-out replicate's residual from the base model. None sees the held-out numerators.

They are in units of τ, and scaled to the room that the base model leaves for error: a precise unit cannot be moved far
from its data, nor a noisy one far from its prior. So one set of coefficients serves every size of unit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.order_statistics import at
from aurora_spark.methods.adaptive.posterior import Update
from aurora_spark.methods.noise.model import Units

# Standardised evidence is capped softly at this many standard deviations, so that a few far units cannot set a slope.
SOFT_BOUND = 2.0
# Buckets needed for the others to have a median and extremes, and to have quartiles.
ORDER_BUCKETS, QUARTILE_BUCKETS = 3, 7


class Feature(NamedTuple):
    """One feature of the held-out regression. The features of one `family` share a ridge penalty."""

    family: str
    name: str
    values: Array


def order_gaps(block: Block, held_out: bool) -> dict[str, Array]:
    """Returns order statistics of the replicates other than j, less their mean: (K, N), or their mean (N,) over j."""
    if len(block.z) < ORDER_BUCKETS:
        return {}
    others, last = block.count - 1, block.count - 2
    mean = block.held_out_means() if held_out else block.mean

    def gap(position: Array) -> Array:
        lower, upper = at(block.ordered, position), at(block.ordered, position + 1)
        if held_out:
            return np.where(block.present & (others > 0), np.where(lower < block.z, lower, upper) - mean, 0.0)
        return np.where(others > 0, lower + (upper - lower) * ratio(position + 1, block.count) - mean, 0.0)

    gaps = {"min": gap(0 * last), "median": (gap(last // 2) + gap(others // 2)) / 2, "max": gap(last)}
    if len(block.z) >= QUARTILE_BUCKETS:
        gaps |= {"lower_quartile": gap(others // 4), "upper_quartile": gap(last - others // 4)}
    return gaps


def build(block: Block, units: Units, update: Update, mean: Array, variance: Array) -> list[Feature]:
    """Returns the features of a prepared block, from the base model's posterior `mean` and `variance` of θ.

    They are (K, N) if the units' summaries are held out. Otherwise they are (N,), and stand for the mean over j.
    """
    tau, reliable = np.sqrt(update.signal), update.signal / (update.signal + update.noise)
    noisy, root = (1 - reliable) * (1 - update.posterior.zero), np.sqrt(reliable)
    gap = (units.own.y - update.centre) / tau
    bounded = gap * root / np.sqrt(1 + reliable * (gap / SOFT_BOUND) ** 2)
    scatter = np.arcsinh(np.log(units.variance / units.trend))
    found = [
        Feature("slope", "slope", noisy * root * bounded),
        Feature("tail", "tail", noisy * root * (gap * root - bounded)),
        Feature("bend", "bend", noisy * root * bounded**2),
        Feature("mixture", "mixture", ((mean - update.centre) / tau - reliable * gap) * (1 - update.posterior.zero)),
        Feature("centre", "constant", noisy),
        Feature("scatter", "scatter", noisy * scatter),
        Feature("scatter", "scatter^2", noisy * scatter**2),
        Feature("slope*scatter", "slope*scatter", noisy * root * bounded * scatter),
    ]
    per_tau = ratio(units.own.known, units.own.divisor * tau, 0.0)
    gaps = {name: values * per_tau for name, values in order_gaps(block, mean.ndim == 2).items()}
    # The posterior's variance over the noise is the slope of its mean in y.
    linear, sensitive = reliable * (1 - update.posterior.zero), np.minimum(variance / update.noise, SOFT_BOUND)
    found += [Feature("order", name, values * linear) for name, values in gaps.items()]
    if gaps:
        found += [
            Feature("order*mixture", f"{name}*mixture", gaps[name] * (sensitive - linear)) for name in list(gaps)[:3]
        ]
        usual = units.trend * units.own.inverse_size * np.maximum(block.count - 1, 1) / update.signal
        width = np.log1p(np.maximum(gaps["max"] - gaps["min"], 0) / np.sqrt(usual))
        found += [Feature("range", "range", noisy * width), Feature("range", "range^2", noisy * width**2)]
    return found
