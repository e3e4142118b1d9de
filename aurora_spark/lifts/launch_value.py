"""What launching to a set of units is worth, where the same data chose the set. docs/launch.md derives it.

The sum of the chosen units' raw effects holds the luck that got them chosen. So the choice is made again without each
fold of the buckets, and that fold alone scores it:

    worth = Σ over buckets k and units i of chosen(i, without k) × effect(i, in k)
          + Σ over units i of (chosen(i) - share of folds that choose i) × estimate(i)

The first sum needs no model. The second is small: it is what the full data's choice gains over those from less.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, Sums, contrast, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.lifts.overall import Jackknife

# The choice is made again without each of at most this many folds of the buckets. More would lean less on the model,
# but the choices would be more alike, and their scores less independent.
FOLDS = 5
# The part of a worth that rests on the model is taken to have this share of itself as a standard error.
MODEL_ERROR = 0.5


def bucket_folds(n_buckets: int) -> Array:
    """Returns each bucket's fold (K,)."""
    return np.arange(n_buckets) % FOLDS


class SetSums(NamedTuple):
    """Sums over S sets of each of G groups' units."""

    held_out: Array  # (S, A, K, G) the numerators of the units that the other folds put in the set
    wavering: Array  # (S, A, K, G) the numerators of the units that some folds put in it, and others do not
    gain: Array  # (S, G) the estimates of the set's units, less their mean over the folds' sets
    gain_variance: Array  # (S, G) from the uncertainty of those estimates

    @classmethod
    def of(
        cls, block: Block, groups: Groups, in_sets: Array, without: Array, estimates: Array, errors: Array
    ) -> SetSums:
        """Returns a block's sums. `in_sets` (S, N) are the sets, and `without` (S, F, N) the same without each fold."""
        (numerator, denominator), folds = block.arms, bucket_folds(len(block.z))
        share = np.einsum("f,sfn->sn", np.bincount(folds) / len(folds), without)
        gap, wavers = in_sets - share, (without != without[:, :1]).any(axis=1).astype(float)
        # A unit's level is the same in both arms, and would pass for noise in each if it came and went with the folds.
        levels = denominator * ratio(numerator.sum(axis=(0, 1)), denominator.sum(axis=(0, 1)), 0.0)
        departures = numerator - levels

        def summed(weights: Array, cells: Array) -> Array:
            sums = groups.gram(weights, cells.reshape(-1, len(block)))
            return np.moveaxis(sums.reshape(groups.n, -1, *cells.shape[:-1]), 0, -1)

        held_out = [summed(without[:, fold].astype(float), departures[:, at]) for at, fold in enumerate(folds)]
        return cls(
            np.stack(held_out, axis=2) + summed(share, levels),
            summed(wavers, numerator),
            groups.sum(gap * estimates),
            groups.sum((gap * errors) ** 2),
        )

    def worth(self, whole: Sums, jackknife: Callable[[Sums], Jackknife], widening: Array | float) -> Array:
        """Returns (S, 4, G) each set's worth, its standard error and its bounds. `whole` (G, A, K) is of all units.

        A bucket that scores one choice helps to make the others, which ties the scores together. That adds about as
        much variance as the wavering units have, less the noise in the overall level, which no choice follows.
        """
        found, totals = [], whole.numerator.sum(axis=(1, 2), keepdims=True)
        by_group = (np.moveaxis(values, -1, 1) for values in self[:2])
        for held_out, wavering, gain, variance in zip(*by_group, *self[2:], strict=True):
            beyond = wavering - whole.numerator * ratio(wavering.sum(axis=(1, 2), keepdims=True), totals, 0.0).clip(
                0, 1
            )
            scored, tied = (
                jackknife(Sums(one, whole.denominator)).figures(contrast, widening) for one in (held_out, beyond)
            )
            of_model = np.sqrt(variance + (MODEL_ERROR * gain) ** 2)
            multiples = ratio(scored[3] - scored[2], 2 * scored[1], 2.0)
            margins = np.sqrt((scored[2:] - scored[0]) ** 2 + (tied[2:] - tied[0]) ** 2 + (multiples * of_model) ** 2)
            value, error = scored[0] + gain, np.sqrt(scored[1] ** 2 + tied[1] ** 2 + of_model**2)
            found.append([value, error, value - margins[0], value + margins[1]])
        return np.array(found)
