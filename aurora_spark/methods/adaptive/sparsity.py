"""Shapes of the prior that the data cannot rule out, in which most units are alike and the rest carry the effect.

Estimates barely depend on the shape. Verdicts do: under a normal prior no effect is exactly zero, so if half of them
are, the calls are wrong far more often than stated. Each shape here has the mean and the variance of θ that the
buckets show, and two parts:

    untouched:  a share π has no effect at all, and the rest are normal
    peaked:     a share π lies close to the centre, and the rest are normal and wider

Luck that all units share moves the untouched ones off zero together, and passes for a common effect. So the untouched
shapes are also tried with only a part of the centre m taken for real.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from aurora_spark.core.block import Array
from aurora_spark.core.mixture import Mixture, Posterior
from aurora_spark.methods.adaptive.heterogeneity import Heterogeneity
from aurora_spark.methods.adaptive.shape import LearntShape

# The log odds of π that are tried, from 8% to 98%.
LOG_ODDS = np.linspace(-2.5, 4, 14)
# The variance of a peak, over that of all θ. With it, two normals come close to Student's t and to Laplace.
PEAK_VARIANCE = 0.25
# No part but the untouched one is taken to be narrower than this share of the variance.
NARROWEST = 0.02
# One unit may be an exception, whose θ has this variance, so that a single wild value cannot choose the shape.
EXCEPTION_VARIANCE = 100.0
# Shapes are told apart by units whose noise is at most the first of these times the mean square of the effects, and
# where those are few, up to the second. In noisier units, the shape of the noise would pass for that of the effects.
CLEAR, NOISIEST = 2.0, 6.0
# More of them than this would rule out every shape but one, though none of these is exactly right.
MAX_UNITS = 2000
# Quantiles of τ² at which each shape's likelihood is taken.
NODES = (0.15, 0.5, 0.85)
# The shares of m that are tried as real.
REAL_SHARES = (1.0, 0.5, 0.0)
# The size of the luck is itself estimated, from as few as six degrees of freedom.
LUCK_DOF = 6
# Luck that costs more log likelihood than the first is not tried. Up to the second, about 1.4 standard errors, it
# leaves a shape as plausible as before.
LARGEST_LUCK_PENALTY, FREE_LUCK = 6.0, 1.0
# A shape is plausible if its log likelihood is within this of the best.
PLAUSIBLE = 1.0
# Each unit of log odds above even costs this much of that margin. So where the data say nothing, π is 82% and not 98%.
SPARSE_PENALTY = 0.6
# What the pilot's own shape must gain in log likelihood, since it was fitted freely to these units.
LEARNT_PENALTY = 8.0
# It carries no doubt of its own, so the other shapes keep some chance however well it fits.
LARGEST_LEARNT = 0.75
# Student's t has a variance only above two degrees of freedom.
LEAST_DOF = 3.0


class Seen(NamedTuple):
    """Units' evidence in units of τ about m. Each is (N,), or (D, N) for draws."""

    y: Array
    noise: Array
    dof: Array  # of the noise
    zero: Array  # the θ of no effect
    blur: Array  # the variance of the noise that all units share


class Shapes(NamedTuple):
    """Each (H, 1), for H shapes. With a `share` of zero a shape is normal."""

    share: Array  # π
    untouched: Array  # whether that share has no effect, or else is a peak
    variance: Array  # of θ
    real: Array  # the share of m that is an effect, and not luck

    def take(self, which: Array) -> Shapes:
        """The shapes at these positions."""
        return Shapes(*(values[which] for values in self))

    def parts(self, zero: Array) -> list[tuple[Array, Array, Array]]:
        """The weight, the centre and the variance of the share π, and of the rest."""
        share, odds = self.share, self.share / (1 - self.share)
        centre, peak = self.untouched * self.real * zero, ~self.untouched * PEAK_VARIANCE * self.variance
        rest = (self.variance - share * peak - odds * centre**2) / (1 - share)
        return [(share, centre, peak), (1 - share, -odds * centre, np.maximum(rest, NARROWEST * self.variance))]

    def posterior(self, seen: Seen, n_units: int) -> Posterior:
        """Of θ, with arrays (3, H, N). The first part's variance is zero where the units are untouched."""
        parts = _with_exception(self.parts(seen.zero), n_units)
        weights = np.array(np.broadcast_arrays(*(weight * density(seen, *part) for weight, *part in parts)))
        means, variances = np.empty_like(weights), np.empty_like(weights)
        for j, (_, centre, variance) in enumerate(parts):
            pull = variance / (variance + seen.noise)
            means[j], variances[j] = centre + pull * (seen.y - centre), pull * seen.noise
        return Posterior(weights / weights.sum(axis=0), means, variances)


def _with_exception(parts: list[tuple[Array, Array, Array]], n_units: int) -> list[tuple[Array, Array, Array]]:
    return [*parts, (np.array(1 / n_units), np.zeros(()), np.array(EXCEPTION_VARIANCE))]


def density(seen: Seen, centre: Array, variance: Array) -> Array:
    """Of y under one normal part, up to a constant, and never zero.

    The noise is only an estimate, so this is Student's t, with Satterthwaite's degrees of freedom.
    """
    dof = np.maximum(seen.dof, LEAST_DOF)
    noise = seen.noise * (1 - 2 / dof)
    total = np.maximum(variance, seen.blur) + noise
    dof = dof * np.minimum(total / noise, 1e6) ** 2
    exponent = (dof + 1) / 2 * np.log1p((seen.y - centre) ** 2 / (total * dof)) + 0.25 / dof
    return np.exp(-np.minimum(exponent, 600)) / np.sqrt(total)


def _log_likelihood(seen: Seen, parts: list[tuple[Array, Array, Array]]) -> Array:
    parts = _with_exception(parts, max(len(seen.y), 1))
    densities = sum(weight * density(seen, centre, variance) for weight, centre, variance in parts)
    return np.log(densities / (1 + parts[-1][0])).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Sparsity:
    """The posterior over shapes, of which the first is normal."""

    shapes: Shapes
    chances: Array  # (H,)
    sparsest: Shapes | None  # the plausible shape of each kind with the largest π; None if only the normal one is
    learnt: float = 0.0  # the chance that the pilot's own shape is right, and none of these

    @classmethod
    def unknown(cls) -> Sparsity:
        """Before any fit, the shape is normal."""
        return cls(_on_offer([]).take(np.zeros(1, dtype=int)), np.ones(1), None)


def _on_offer(real_shares: list[float]) -> Shapes:
    """The normal shape, the peaked ones, then the untouched ones. Those of each kind end with the most cautious."""
    shares = expit(LOG_ODDS).tolist()
    rows = [(share, False, 1.0, 1.0) for share in (0.0, *shares)]
    rows += [(share, True, 1.0, real) for share in shares for real in real_shares]
    return Shapes(*(np.array(column)[:, None] for column in zip(*rows, strict=True)))


def _clearest(seen: Seen, noise_over_signal: Array) -> Seen:
    """The units that the likelihood is taken over. Those that are CLEAR keep their order, which is random."""
    usable = np.flatnonzero(noise_over_signal <= NOISIEST)
    chosen = usable[np.argsort(np.maximum(noise_over_signal[usable], CLEAR), kind="stable")[:MAX_UNITS]]
    return Seen(*(values[chosen] for values in seen))


def _luck_penalty(real: Array | float, centre_errors: float) -> Array:
    """Minus the log density, by Student's t, of luck that made all of m but this share."""
    return (LUCK_DOF + 1) / 2 * np.log1p(((1 - real) * centre_errors) ** 2 / LUCK_DOF)


def _sparsest(shapes: Shapes, fit: Array, variances: Array) -> Shapes | None:
    """`fit` (H,) is each shape's log likelihood, less its penalty for luck. `variances` (H,) are those to give them."""
    share, untouched = shapes.share[:, 0], shapes.untouched[:, 0]
    fit = fit - SPARSE_PENALTY * logit(np.maximum(share, 0.5))
    plausible = (fit >= fit.max() - PLAUSIBLE) & (share > 0)
    chosen = [found[-1] for kind in (untouched, ~untouched) if len(found := np.flatnonzero(plausible & kind))]
    return shapes._replace(variance=variances[:, None]).take(np.array(chosen)) if chosen else None


def fit_sparsity(seen: Seen, usual: Array, centre_errors: float, found: Heterogeneity, prior: Mixture) -> Sparsity:
    """`usual` is the larger of each unit's noise and its trend, and `prior` is the pilot's.

    `centre_errors` is how many standard errors the common effect lies from zero.
    """
    multiples, nodes = found.multiples, np.quantile(found.multiples, NODES)
    zero_square = float(np.average(seen.zero**2, weights=1 / (1 + usual) ** 2))
    seen = _clearest(seen, usual / (nodes[0] + zero_square))
    shapes = _on_offer([real for real in REAL_SHARES if _luck_penalty(real, centre_errors) < LARGEST_LUCK_PENALTY])
    share, untouched, _, real = (values[:, 0] for values in shapes)

    # Untouched units lie off the centre, so τ² must be at least what they alone would give.
    needed = untouched * real**2 * zero_square * share / (1 - share)
    first_possible = np.searchsorted(multiples, needed)
    room, luck = 1 - first_possible / len(multiples), _luck_penalty(real, centre_errors)
    at_nodes = [
        _log_likelihood(seen, shapes._replace(variance=np.maximum(node, needed)[:, None]).parts(seen.zero))
        for node in nodes
    ]
    fit = np.logaddexp.reduce(np.array(at_nodes) / found.sharing) + np.log(np.maximum(room, 1e-300) / len(nodes))

    # The three kinds are equally likely beforehand, and the shapes that have room share their kind's chance.
    kind = untouched + 2 * (share == 0)
    chances = np.exp(fit - fit.max() - luck) / np.maximum(np.bincount(kind, room * np.exp(-luck)), 1)[kind] / 3
    learnt = 0.0
    if isinstance(prior, LearntShape):
        own = _log_likelihood(seen, list(zip(prior.weights, prior.centres, prior.variances, strict=True)))
        log_odds = own / found.sharing - LEARNT_PENALTY - fit.max() - np.log(chances.sum())
        learnt = min(float(expit(log_odds)), LARGEST_LEARNT)

    middle_possible = multiples[np.minimum((first_possible + len(multiples)) // 2, len(multiples) - 1)]
    sparsest = _sparsest(shapes, fit - np.maximum(luck - FREE_LUCK, 0), middle_possible)
    return Sparsity(shapes, chances / chances.sum(), sparsest, learnt)
