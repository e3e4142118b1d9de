"""Joint draws of all units' true lifts. Shrunken estimates lie too close together; these have the true scatter.

Each draw first takes what the units have in common from its posterior: whether the treatment does anything, the
shared noise, the centre, τ and the shape. Then each unit's θ is drawn given those.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expit, logit, ndtri

from aurora_spark.core.block import BLOCK_CELLS, Array, Block, ratio
from aurora_spark.core.mixture import Posterior
from aurora_spark.methods.adaptive.lifts import Conversion
from aurora_spark.methods.adaptive.pilot import Pilot, Reading
from aurora_spark.methods.adaptive.sparsity import Shapes

# The doubt about the slope of log τ² on size. Small units say little of their own τ, so it is carried down to them.
SIZE_SLOPE_SD = 0.3
# The doubt about the log odds of π that its likelihood does not show: the grid is coarse, and no shape is exact.
SHARE_SD = 0.25
# At most this share of the draws has no effect, so that intervals still reach effects too small to detect.
MOST_UNAFFECTED = 0.6
# Draws are made this many values at a time, so that the temporaries stay in the processor's cache.
BATCH_VALUES = BLOCK_CELLS // 8


class Common(NamedTuple):
    """What the units of each draw share. Each is (D, 1), but `centre`, which is (D, Q) standard normals."""

    luck: Array  # uniform; a unit has no effect if its chance of that is higher
    shared: Array  # the shared noise that is left in y
    centre: Array
    size_slope: Array
    shapes: Shapes
    learnt: Array  # whether the shape is the pilot's own

    @classmethod
    def draw(cls, pilot: Pilot, n_draws: int, rng: Generator) -> Common:
        def evenly() -> Array:
            """Uniform, and stratified so that few draws reach both tails."""
            return (rng.permutation(n_draws)[:, None] + 0.5) / n_draws

        sparsity, multiples = pilot.sparsity, pilot.heterogeneity.multiples
        shapes = sparsity.shapes.take(np.searchsorted(np.cumsum(sparsity.chances)[:-1], evenly()[:, 0]))
        return cls(
            luck=evenly(),
            shared=ndtri(evenly()) * np.sqrt(pilot.centre.common.shared_variance),
            centre=ndtri(np.hstack([evenly() for _ in pilot.centre.doubt])),
            size_slope=ndtri(evenly()) * SIZE_SLOPE_SD,
            shapes=shapes._replace(
                share=expit(logit(shapes.share) + ndtri(evenly()) * SHARE_SD),
                variance=multiples[(evenly() * len(multiples)).astype(int)],
            ),
            learnt=evenly() < sparsity.learnt,
        )

    def take(self, draws: Array) -> Common:
        return Common._make(one.take(draws) if isinstance(one, Shapes) else one[draws] for one in self)


def _pick(posterior: Posterior, shape: tuple[int, ...], rng: Generator) -> Array:
    """One value from each mixture. Its arrays are (J, ...), and the rest of their shape broadcasts to `shape`."""
    weights, means, variances = posterior
    left, mean, variance = rng.random(shape), means[0], variances[0]
    for j in range(1, len(weights)):
        left -= weights[j - 1]
        mean, variance = np.where(left > 0, means[j], mean), np.where(left > 0, variances[j], variance)
    return mean + np.sqrt(variance) * rng.standard_normal(shape)


class _Sampler:
    """Draws of u, the effect in units of y, for the units of one reading."""

    def __init__(self, pilot: Pilot, reading: Reading, rng: Generator) -> None:
        self.pilot, self.reading, self.rng = pilot, reading, rng
        self.seen, self.deviations = pilot.seen(reading), pilot.centre.deviations(reading.traits)
        size = reading.traits.bounded_size
        self.size = size - np.average(size, weights=1 / (1 + reading.noise) ** 2)

    def under_learnt_shape(self, common: Common) -> Array:
        reading, moved = self.reading, common.centre @ self.deviations
        theta = _pick(reading.posterior, moved.shape, self.rng)
        return reading.centre + reading.tau * theta + reading.from_prior * moved - common.shared

    def under_two_parts(self, common: Common) -> Array:
        reading, moved = self.reading, common.centre @ self.deviations
        centre = reading.centre + moved - common.shared
        seen = self.seen._replace(y=self.seen.y - moved / reading.tau, zero=-centre / reading.tau)
        shapes = common.shapes._replace(variance=common.shapes.variance * np.exp(common.size_slope * self.size))
        theta = _pick(shapes.posterior(seen, self.pilot.n_units), moved.shape, self.rng)
        return reading.tau * (theta - shapes.real * seen.zero)


def draw_lifts(pilot: Pilot, block: Block, n_draws: int, rng: Generator) -> Array:
    """(D, N) for a block that has two arms. NaN where the level is not positive."""
    oriented = pilot.scale.orient(block)
    reading = pilot.read(pilot.calm(oriented))
    conversion, sampler = Conversion.of(pilot, oriented, reading), _Sampler(pilot, reading, rng)
    unaffected, steady = np.minimum(pilot.unaffected(reading), MOST_UNAFFECTED), pilot.steady(oriented)
    raw = ratio(oriented.aggregate, reading.evidence.divisor)
    common, lifts = Common.draw(pilot, n_draws, rng), np.empty((n_draws, len(block)))
    step = max(BATCH_VALUES // len(block), 1)
    for draw, chosen in ((sampler.under_learnt_shape, common.learnt), (sampler.under_two_parts, ~common.learnt)):
        numbers = np.flatnonzero(chosen)
        for batch in (numbers[start : start + step] for start in range(0, len(numbers), step)):
            own = common.take(batch)
            u = np.where(steady, raw, draw(own)) * (own.luck > unaffected)
            lifts[batch] = conversion.lift(conversion.gain * u)
    return lifts
