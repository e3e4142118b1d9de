"""The variance τ² of true effects about the centre, and how well the buckets pin it down.

    τ²(unit) = τ² × exp(slopes · [level, size]),     Σ weight × (residual² - own variance - visible × τ²(unit)) = 0

A squared residual less the unit's own variance holds only products of different cells. So it needs no model of the
noise: where effects do not vary its mean is zero, however skewed, unequal or shared the noise is.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from aurora_spark.core.block import Array
from aurora_spark.core.mixture import Mixture
from aurora_spark.core.records import Term
from aurora_spark.methods.adaptive.sharing import PRIOR_ERRORS, Sharing, shrink
from aurora_spark.methods.adaptive.traits import Traits

SLOPE_TERMS = ("level", "size")
# The prior chance that τ follows a trait, and the Cauchy scale of its slope if so.
SLOPE_CHANCE, USUAL_SLOPE = 0.5, 0.5
# The least and the greatest slopes. A slope of -2 on the level makes effects equal in the metric's units.
SLOPE_BOUNDS = np.array([[-2.5, -2.5], [2.5, 2.5]])
# Relative effects rarely grow with the level, or vary over threefold with size. To believe that they do would turn a
# fluke among the dearest or the smallest units into huge estimates for all of them.
RELATIVE_SLOPE_BOUNDS = np.array([[-2.5, -1.0], [0.5, 1.0]])
# The scale of the half-Cauchy prior on a relative τ where the data are too weak to set one. It errs on the wide side.
USUAL_TAU = 0.25
# The posterior of τ² is cut at these quantiles, and each slice becomes one normal component of the prior.
SLICES = np.array([0, 0.25, 0.65, 0.9, 0.985, 1])
# The posterior of τ² is also kept whole, as this many equally likely values.
MULTIPLES = 128
# One component serves where the largest slice's τ² is within this factor of the smallest's.
SHARP = 1.5
# One round raises τ² by at most this factor. Where the data say nothing of it, it would otherwise overflow.
LARGEST_STEP = 1000.0
# Where τ² is evaluated, in standard errors: at every magnitude, and closely about its estimate.
WIDE_GRID, CLOSE_GRID = np.geomspace(1e-3, 1e4, 60), np.linspace(-4, 4, 25)


class Excess(NamedTuple):
    """Each (N,). `squares` - `own_variance` has mean `visible` × τ²(unit)."""

    squares: Array
    own_variance: Array
    visible: Array
    signal: Array  # the τ²(unit) of the round before
    total: Array  # the variance of y, by which the unit is weighted

    @property
    def weight(self) -> Array:
        return self.signal / self.total**2

    @property
    def scores(self) -> Array:
        return self.weight * (self.squares - self.own_variance - self.visible * self.signal)


class SlopeDoubt(NamedTuple):
    """Each (2,), in the order of SLOPE_TERMS.

    A slope is learnt from the few units with little noise, and carried far beyond them. One that is steep by luck
    would give all the small units too narrow a prior. So intervals also allow for a flatter one.
    """

    flattening: Array  # how far each slope moves in going one standard deviation towards zero, and no further
    pivots: Array  # the mean traits of the units that τ² was learnt from, at which no slope changes it

    @classmethod
    def none(cls) -> SlopeDoubt:
        return cls(np.zeros(len(SLOPE_TERMS)), np.zeros(len(SLOPE_TERMS)))

    def rise(self, traits: Traits) -> Array:
        """(N,) the share by which the flatter slopes raise τ²(unit). A slope that would lower it stays as it is."""
        rises = self.flattening[:, None] * (slope_traits(traits) - self.pivots[:, None])
        return np.expm1(np.maximum(rises, 0).sum(axis=0))


def slope_traits(traits: Traits) -> Array:
    """(2, N) in the order of SLOPE_TERMS."""
    return np.array([traits.level, traits.bounded_size])


@dataclass(frozen=True, eq=False)
class Heterogeneity:
    """`variance` is the working τ², which is never below its standard error. `doubt` is in units of it."""

    variance: float
    slopes: Array
    doubt: Mixture
    log_odds: float = 0.0  # the log Bayes factor for effects that vary
    sharing: float = 1.0
    margin: float = 0.0  # what intervals add to the prior's variance, in the units of `doubt`
    multiples: Array = field(default_factory=lambda: np.ones(1))  # equally likely values of τ², in those units, rising
    slope_doubt: SlopeDoubt = field(default_factory=SlopeDoubt.none)

    @classmethod
    def start(cls, variance: float) -> Heterogeneity:
        return cls(variance, np.zeros(len(SLOPE_TERMS)), Mixture(np.ones(1), np.zeros(1), np.ones(1)))

    def of(self, traits: Traits) -> Array:
        """τ²(unit)."""
        return self.variance * np.exp(self.slopes[0] * traits.level + self.slopes[1] * traits.bounded_size)

    def terms(self) -> Iterable[Term]:
        yield Term("prior_log_variance", "intercept", float(np.log(self.variance)))
        for name, slope in zip(SLOPE_TERMS, self.slopes.tolist(), strict=True):
            yield Term("prior_log_variance", name, slope)
        yield Term("sharing", "heterogeneity", self.sharing)


def measure_sharing(weight: Array, parts: Array) -> Sharing:
    """From products of cells' contributions (A, K, N) in different arms, or in two halves of a single arm.

    Summed over units they are placebos for the estimating equation, whose terms are products of cells too.
    """
    n_buckets = parts.shape[1]
    if len(parts) == 1:
        first, second = (half - half.mean(axis=0) for half in (parts[0, 0::2], parts[0, 1::2]))
    else:
        first, second = parts
    products = (first * weight) @ second.T
    dof = float(math.prod(max(int(side.any(axis=1).sum()) - 1, 0) for side in (first, second)))
    within = float(weight**2 @ ((first**2).sum(axis=0) * (second**2).sum(axis=0)))
    between = float((products**2).sum())
    if len(parts) == 2 and dof > 1:
        # Noise that the arms of one bucket share cancels in y, and is no placebo.
        between = max(between - np.trace(products) ** 2 / (n_buckets - 1), 0) * dof / (dof - 1)
        dof -= 1
    return Sharing.measure(between, within, dof, len(weight))


def posterior(
    seen: float, noise: float, slope: float, variances: Array, sharing: Sharing, widest: float
) -> tuple[Array, Array, float]:
    """A grid of multiples x of the working τ², their posterior weights, and the log Bayes factor against x = 0.

    The weighted squares `seen` are gamma, with mean `noise` + `slope` × x, and `variances` (G,) at x = 1.
    """
    error = np.sqrt(np.exp(sharing.weights @ np.log(variances))) / slope
    estimate = max((seen - noise) / slope, 0)
    grid = np.concatenate([error * WIDE_GRID, estimate + error * CLOSE_GRID, estimate * np.geomspace(0.1, 10, 9)])
    roots = np.sqrt(np.sort(grid[grid > 0]))
    edges = np.concatenate([[0], (roots[1:] + roots[:-1]) / 2, [roots[-1]]])
    prior = np.diff(np.arctan(edges / min(PRIOR_ERRORS * np.sqrt(error), widest))) * 2 / np.pi
    # No sum of squares is less certain than a single square.
    shape = np.maximum((noise + slope) ** 2 / variances, 0.5)[:, None]
    over_mean = max(seen, 1e-12 * slope) / (max(noise, 1e-12 * slope) + slope * np.append(0, roots**2))
    log_gamma = shape * (np.log(shape * over_mean) - over_mean) - gammaln(shape)
    log_likelihood = np.logaddexp.reduce(np.log(np.maximum(sharing.weights, 1e-300))[:, None] + log_gamma, axis=0)
    best = log_likelihood[1:].max()
    weights = prior * np.exp(log_likelihood[1:] - best) + 1e-300
    return roots**2, weights / weights.sum(), float(best + np.log(weights.sum()) - log_likelihood[0])


def slices(grid: Array, weights: Array) -> Mixture:
    """A few centred normals that stand for the average over the posterior of their variance."""
    below = np.interp(SLICES, np.append(0, np.cumsum(weights)), np.append(0, np.cumsum(weights * np.log(grid))))
    shares = np.diff(SLICES)
    variances = np.exp(np.diff(below) / shares)
    if variances[-1] < SHARP * variances[0]:
        shares, variances = np.ones(1), np.array([shares @ variances])
    return Mixture(shares, np.zeros(len(shares)), variances)


def margin(grid: Array, weights: Array) -> float:
    """How much the posterior mean of τ² rises if its prior is flat in τ², and not in τ.

    A prior flat in τ gives the better estimates. Where τ² is barely seen it leans to zero, and intervals would be
    too short.
    """
    return max(float(np.average(grid, weights=weights * np.sqrt(grid)) - weights @ grid), 0.0)


def slope_step(
    before: Array, excess: Excess, traits: Array, inflation: float, multiple: float, relative: bool
) -> tuple[Array, float, SlopeDoubt]:
    """One scoring step for each slope, shrunk. Also the shift in log τ² that keeps its weighted mean, and the doubt."""
    information = excess.weight * excess.visible * excess.signal * multiple
    if not information.any():
        return before, 0.0, SlopeDoubt.none()
    scores = excess.scores + information * (1 / multiple - 1)
    means = traits @ information / information.sum()
    centred = traits - means[:, None]
    # One imagined unit keeps the step defined where a trait is constant.
    inverse = np.linalg.inv((centred * information) @ centred.T + np.eye(len(traits)))
    influence = inverse @ centred
    variances = inflation * np.maximum(influence**2 @ scores**2, 2 * np.diag(inverse))
    certain = Sharing(np.ones(1), np.ones(1))
    shrunk = [
        shrink(estimate, np.array([variance]), certain, USUAL_SLOPE, SLOPE_CHANCE)
        for estimate, variance in zip(before + influence @ scores, variances, strict=True)
    ]
    slopes, errors = [one.mean for one in shrunk], np.sqrt([one.variance for one in shrunk])
    after = np.clip(slopes, before - 1, before + 1).clip(*(RELATIVE_SLOPE_BOUNDS if relative else SLOPE_BOUNDS))
    return after, float((before - after) @ means), SlopeDoubt(-after.clip(-errors, errors), means)


def refit(before: Heterogeneity, excess: Excess, parts: Array, traits: Array, relative: bool) -> Heterogeneity:
    """One round, with the weights of `before`. `traits` is (2, N), in the order of SLOPE_TERMS."""
    weight = excess.weight
    seen, noise = float(weight @ excess.squares), float(weight @ excess.own_variance)
    slope = max(float(weight @ (excess.visible * excess.signal)), 1e-6 * noise, 1e-300)
    estimate = max((seen - noise) / slope, 0)
    scores = excess.scores + weight * excess.visible * excess.signal * (1 - estimate)
    # Few units can agree by luck, so the variance is at least what normal noise would give.
    independent = max(float(scores @ scores), 2 * float(((weight * excess.visible * excess.total) ** 2).sum()), 1e-300)
    squares = parts**2
    from_noise = 2 * float(weight**2 @ (squares.sum(axis=(0, 1)) ** 2 - (squares**2).sum(axis=(0, 1))))
    sharing = measure_sharing(weight, parts)
    variances = independent + (sharing.inflations - 1) * max(from_noise, 0)
    widest = USUAL_TAU / np.sqrt(before.variance) if relative else np.inf
    grid, weights, log_odds = posterior(seen, noise, slope, variances, sharing, widest)

    inflation = float(np.exp(sharing.weights @ np.log(variances / independent)))
    multiple = max(estimate, np.sqrt(independent * inflation) / slope)
    multiple = float(min(multiple, np.interp(SLICES[-2], np.cumsum(weights), grid), LARGEST_STEP))
    slopes, shift, slope_doubt = slope_step(before.slopes, excess, traits, inflation, multiple, relative)
    variance = before.variance * multiple * np.exp(shift)
    grid = grid / multiple
    multiples = np.interp((np.arange(MULTIPLES) + 0.5) / MULTIPLES, np.cumsum(weights) - weights / 2, grid)
    doubt, added = slices(grid, weights), margin(grid, weights)
    return Heterogeneity(float(variance), slopes, doubt, log_odds, inflation, added, multiples, slope_doubt)
