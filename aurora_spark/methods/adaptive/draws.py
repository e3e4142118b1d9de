"""Joint draws of units' true effects. Estimates lie too close together; these have the true scatter.

Each draw first takes what a group's units have in common: whether the treatment does anything, the candidate shape, the
centre and the common shock. Each unit's θ is then drawn given those.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from aurora_spark.core.block import Array
from aurora_spark.core.groups import Groups
from aurora_spark.methods.adaptive.posterior import Posterior, Update
from aurora_spark.methods.adaptive.prior import Prior

# As in a unit's interval, effects too small to detect must be reached. So at most this share of the draws has none.
MOST_UNAFFECTED = 0.6
# Where the overall effect is clear, just enough have none for an interval to reach zero, and too few to set a median.
MOST_UNAFFECTED_IF_CLEAR = 0.05
# No candidate is exact, and small units need not be just like the large ones. So each draw moves the logs of the
# normals' widths, and of their weights, by these standard deviations.
SPREAD_SD, WEIGHT_SD = 0.12, 0.2


class _Random(NamedTuple):
    """The random numbers of D draws. Every group takes the same, so its draws do not depend on the groups beside it."""

    affected: Array  # (D,) uniform: a unit has no effect if its chance of that is higher
    candidate: Array  # (D,) uniform
    common: Array  # (D, M) normal, for each move that units share
    tilts: Array  # (D, 1 + J, 1) factors on the candidate's weights
    uniform: Array  # (D, n) picks each unit's part
    normal: Array  # (D, n)

    @classmethod
    def draw(cls, rng: Generator, n_draws: int, n_moves: int, n_parts: int, n_units: int) -> _Random:
        """Returns the random numbers. Those that units share are stratified, so that few draws reach both tails."""
        strata = rng.permuted(np.tile(np.arange(n_draws), (2 + n_moves, 1)), axis=1)
        affected, candidate, *common = (strata + 0.5) / n_draws
        # These are drawn unit by unit, so the first units get the same ones however many follow.
        first, second = map(np.random.default_rng, rng.integers(2**62, size=2))
        uniform = first.random((n_units, n_draws), dtype=np.float32).T.copy()
        normal = second.standard_normal((n_units, n_draws), dtype=np.float32).T.copy()
        normal *= np.exp(SPREAD_SD * rng.standard_normal((n_draws, 1)) - SPREAD_SD**2).astype(np.float32)
        tilts = np.exp(WEIGHT_SD * rng.standard_normal((n_draws, n_parts, 1)))
        return cls(affected, candidate, ndtri(common).T.astype(np.float32), tilts, uniform, normal)


def _by_unit(values: Array) -> Array:
    """Returns the normals' (J, N) values as (N, 1 + J), after a zero for the point mass."""
    return np.pad(values, [(1, 0), (0, 0)]).astype(np.float32).T.copy()


def draw_effects(
    prior: Prior,
    is_clear: Array,
    groups: Groups,
    update: Update,
    posterior: Posterior,
    moves: Array,
    n_draws: int,
    rng: Generator,
) -> Array:
    """Returns (D, N) draws of θ, in single precision. `posterior` is the update's, once corrected and shifted.

    `moves` (M, N) says how far each unit moves with one standard error of each thing that the units share. `is_clear`
    (G,) says which overall effects are.
    """
    shared = (moves**2).sum(axis=0)
    means, own = _by_unit(posterior.means), _by_unit(np.sqrt(np.maximum(posterior.variances - shared, 0)))
    # A normal that is narrower than what units share takes only as much of that as it has room for.
    follows = _by_unit(np.sqrt(np.minimum(posterior.variances / (shared + 1e-300), 1)))
    # A unit with no noise has only the tail, and keeps its own chance of no effect.
    most = np.where(is_clear, MOST_UNAFFECTED_IF_CLEAR, MOST_UNAFFECTED)
    most = groups.each(most / np.maximum(prior.no_effect, most))
    unaffected = posterior.unaffected * np.where(posterior.weights[:-1].any(axis=0), most, 1)

    random = _Random.draw(rng, n_draws, len(moves), len(prior.shape.weights), int(groups.sizes.max()))
    candidates = random.tilts * prior.shape.candidates[(random.candidate * len(prior.shape.candidates)).astype(int)]
    candidates = candidates[:, update.parts] / candidates.sum(axis=1, keepdims=True)
    densities = (update.densities / update.densities.max(axis=0) + 1e-30).astype(np.float32)
    running, moves = np.tri(len(densities), dtype=np.float32), moves.astype(np.float32)
    out = np.empty((n_draws, len(shared)), np.float32)
    for group, span in enumerate(groups.spans):
        n = span.stop - span.start
        # The tail's density already holds its prior weight.
        weights = np.column_stack([candidates[..., group], np.ones(n_draws)]).astype(np.float32)
        below = (running[:, None] * weights) @ densities[:, span]
        part = (below[:-1] < random.uniform[:, :n] * below[-1]).sum(axis=0, dtype=np.int8)
        place = part * (random.affected[:, None] > unaffected[span]) + np.arange(n) * len(densities)
        moved = follows[span].take(place) * (random.common @ moves[:, span])
        out[:, span] = means[span].take(place) + own[span].take(place) * random.normal[:, :n] + moved
    return out
