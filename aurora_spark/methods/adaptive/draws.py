"""Joint draws of units' true effects. Estimates lie too close together; these have the true scatter.

Each draw first takes what a group's units have in common: whether the treatment does anything, the candidate shape, the
centre and the common shock. Each unit's θ is then drawn given those.
"""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from aurora_spark.core.block import Array
from aurora_spark.core.groups import Groups
from aurora_spark.methods.adaptive.posterior import Posterior, Update
from aurora_spark.methods.adaptive.prior import Prior

# As in a unit's interval, effects too small to detect must be reached. So at most this share of the draws has none.
MOST_UNAFFECTED = 0.6
# No candidate is exact, and small units need not be just like the large ones. So each draw moves the logs of the
# normals' widths, and of their weights, by these standard deviations.
SPREAD_SD, WEIGHT_SD = 0.12, 0.2


def draw_effects(
    prior: Prior, groups: Groups, update: Update, posterior: Posterior, moves: Array, n_draws: int, rng: Generator
) -> Array:
    """Returns (D, N) draws of θ. `posterior` is the update's, once corrected, and `moves` (P, N) are as in `Centre`.

    Every group takes the same random numbers, so that its draws do not depend on the groups beside it.
    """
    # Stratified, so that few draws reach both tails.
    affected, candidate, *others = (
        rng.permuted(np.tile(np.arange(n_draws), (3 + len(moves), 1)), axis=1) + 0.5
    ) / n_draws
    common = ndtri(others).T.astype(np.float32)
    # The numbers are drawn unit by unit, so the first units get the same ones however many follow.
    longest, (first, second) = int(groups.sizes.max()), rng.spawn(2)
    uniform = first.random((longest, n_draws), dtype=np.float32).T.copy()
    normal = second.standard_normal((longest, n_draws), dtype=np.float32).T.copy()

    normal *= np.exp(SPREAD_SD * rng.standard_normal((n_draws, 1)) - SPREAD_SD**2).astype(np.float32)
    tilts = np.exp(WEIGHT_SD * rng.standard_normal((n_draws, len(prior.shape.weights), 1)))

    from_centre, shock = (
        np.einsum("jn,jn->n", posterior.weights, update.from_centre),
        groups.each(prior.centre.shock_variance),
    )
    moves = np.vstack([moves * from_centre / np.maximum(1 - posterior.zero, 1e-12), np.sqrt(shock) + 0 * from_centre])
    shared = (moves**2).sum(axis=0)
    # A normal that is narrower than the common part takes only as much of it as it has room for.
    zeros = np.zeros((1, len(shared)))
    means, own, follows = (
        np.vstack([zeros, values]).astype(np.float32).T.copy()
        for values in (
            posterior.means,
            np.sqrt(np.maximum(posterior.variances - shared, 0)),
            np.sqrt(np.minimum(posterior.variances / (shared + 1e-300), 1)),
        )
    )
    densities = (update.densities / update.densities.max(axis=0) + 1e-30).astype(np.float32)
    candidates = (tilts * prior.shape.candidates[(candidate * len(prior.shape.candidates)).astype(int)])[
        :, update.parts
    ]
    candidates /= candidates.sum(axis=1, keepdims=True)
    running, moves = np.tri(len(densities), dtype=np.float32), moves.astype(np.float32)
    # A unit with no noise has only the tail, and its own chance of no effect.
    most = MOST_UNAFFECTED / np.maximum(prior.no_effect, MOST_UNAFFECTED)
    unaffected, out = (
        posterior.unaffected * groups.each(most) ** posterior.weights[:-1].any(axis=0),
        np.empty((n_draws, len(shared)), np.float32),
    )
    for group, span in enumerate(groups.spans):
        n = span.stop - span.start
        weights = np.column_stack([candidates[..., group], np.ones(n_draws)]).astype(np.float32)
        below = (running[:, None] * weights) @ densities[:, span]
        part = (below[:-1] < uniform[:, :n] * below[-1]).sum(axis=0, dtype=np.int8)
        place = part * (affected[:, None] > unaffected[span]) + np.arange(n) * len(densities)
        moved = common @ moves[:, span]
        out[:, span] = (
            means[span].take(place) + own[span].take(place) * normal[:, :n] + follows[span].take(place) * moved
        )
    return out
