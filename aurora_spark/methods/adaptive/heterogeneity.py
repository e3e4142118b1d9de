"""The variance τ² of true effects about the centre, from products of disjoint buckets.

    τ²(unit) = τ² × exp(slopes · [level, size]),     Σ weight × (products - visible × τ²(unit)) = 0

A unit's buckets are independent, so the product of two buckets' residuals has mean zero if effects do not vary, however
skewed, unequal or shared the noise is.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtr

from aurora_spark.core.block import Array, Block, Sums, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.methods.adaptive import design_effect
from aurora_spark.methods.adaptive.centre import Projection
from aurora_spark.methods.adaptive.coefficients import PRIOR_ERRORS, Learnt, shrink
from aurora_spark.methods.adaptive.design_effect import DESIGN_EFFECTS, normalised
from aurora_spark.methods.noise.summaries import Summaries

# A bucket counts only if it has data in both arms. So more buckets than this are folded, which costs little.
FOLDS = 5
# A price's fold is weighted as if its level were at least this share of the unit's.
LEAST_LEVEL = 0.1
# The variance of the equation under normal noise counts as this many units.
IMAGINED_UNITS = 30
# The prior chance that τ follows a trait, and the Cauchy scale of its slope if so.
SLOPE_CHANCE, USUAL_SLOPE = 0.5, 0.5
# The least and the greatest slopes on the level and on the size. A slope of -2 on the level makes effects equal in the
# metric's units. To believe in steeper ones would turn a fluke among the dearest or the smallest units into huge
# estimates for all of them.
SLOPE_BOUNDS = np.array([[-2.5, -1.0], [0.5, 1.0]])[..., None]
# On the absolute scale, effects may well grow with the level.
STEEPEST_SLOPES = np.array([-2.5, 2.5])[:, None, None]
# The scale of the half-Cauchy prior on a relative τ where the data are too weak to set one. It errs on the wide side.
USUAL_TAU = 0.25
# The posterior of τ² is found at these multiples of its working value, as a column.
GRID_STEP = 0.2
MULTIPLES = np.exp(GRID_STEP * np.arange(-45.0, 31))[:, None]


def cross_products(values: Array) -> Array:
    """Returns the sum (N,) of the products of every two different rows of (F, N) values."""
    return values.sum(axis=0) ** 2 - np.einsum("kn,kn->n", values, values)


def folded(block: Block) -> Sums:
    """Returns the cells (A, F, N) summed into at most FOLDS disjoint sets of buckets."""
    folds = np.eye(min(FOLDS, len(block.z)))[:, np.arange(len(block.z)) % FOLDS]
    return Sums(*(folds @ cells for cells in block.arms))


class Equation(NamedTuple):
    """The terms (N,) of the moment equation. `products` has the mean `visible` × τ²(unit)."""

    groups: Groups
    residuals: Array  # (F, N)
    products: Array
    visible: Array
    signal: Array  # the working τ²(unit)
    total: Array  # the variance of y
    weight: Array


class Folds(NamedTuple):
    """F disjoint sets of a unit's buckets. The mean of a fold's `score` is the unit's effect times its `share`."""

    score: Array  # (F, N)
    share: Array  # (F, N)
    noise: Array  # the variance of y, from the scatter of the folds' totals over both arms
    dof: Array

    @classmethod
    def of(cls, block: Block, own: Summaries, relative: Array, power: Array) -> Folds:
        """Returns Mantel and Haenszel's scores, which have mean zero under no effect whatever a fold's total is."""
        numerator, denominator = block.arms
        if len(denominator) == 1:
            return cls(numerator[0] * own.inverse_size, denominator[0] * own.inverse_size, 0 * own.y, 0 * own.y)
        numerator, (n0, n1) = folded(block)
        x0, x1 = ratio(numerator, own.divisor, 0.0)
        x, n = x0 + x1, n0 + n1
        level = np.where(relative, ratio(x, n, 0.0), 1.0)
        # Where the noise grows as fast as the level, a fold that one large event has lifted says no more for it.
        weight = ratio(own.inverse_size, n, 0.0) * np.maximum(level, LEAST_LEVEL) ** (1 - power)
        squares = ((x - n * x.sum(axis=0) / own.denominator) ** 2).sum(axis=0)
        concentration = (n * n).sum(axis=0) / own.denominator
        noise = ratio(squares * own.inverse_size, own.denominator - concentration, 0.0)
        return cls(weight * (x1 * n0 - x0 * n1), weight * n0 * n1 * level, noise, own.denominator / concentration - 1)

    def equation(self, fit: Projection, signal: Array, total: Array, ordinary: Array) -> Equation:
        """Returns the equation's terms. Each fold has its own fit, so folds stay independent and lose their shocks."""
        mean_share = fit.groups.each(fit.groups.mean(self.share, fit.influence[0]))
        residuals = self.score - self.share * ratio(fit.fitted(self.score), mean_share, 0.0)
        visible = cross_products(self.share).clip(min=0) * (1 - fit.leverage).clip(min=0)
        return Equation(
            fit.groups, residuals, cross_products(residuals), visible, signal, total, ordinary * signal / total**2
        )


class Moment(NamedTuple):
    """The equation's solution, in multiples of the working τ². Arrays are (G,), or (E, G) by design effect."""

    estimate: Array
    noise: Array  # the mean noise variance, under the same weights
    variances: Array
    chances: Array

    @classmethod
    def of(cls, equation: Equation, parts: Array) -> Moment:
        """Returns the solution. `parts` (A, K, N) are the cells' parts of the noise, less their fit."""
        groups, residuals, products, visible, signal, total, weight = equation
        information = weight * visible * signal
        slope, noise_share = np.maximum(groups.sum(information), 1e-100), 1 - signal / total
        estimate = groups.sum(weight * products) / slope
        seen = groups.sum((weight * products - information * groups.each(np.maximum(estimate, 0))) ** 2)
        # Few units can agree by luck, so their variance is drawn towards what normal noise would give.
        if_normal = 2 * groups.sum(visible * (weight * total) ** 2)
        trust = slope**2 / (slope**2 + IMAGINED_UNITS * groups.sum(information**2))
        independent = np.maximum(seen, if_normal + trust * (seen - if_normal)) + 1e-300
        squares = residuals**2 * noise_share
        from_noise = 2 * groups.sum(weight**2 * cross_products(squares).clip(min=0))
        variances = (independent + (DESIGN_EFFECTS - 1) * from_noise) / slope**2
        # Each unit counts in the placebo as much as it does in the equation.
        placebo = weight * ratio(own := squares.sum(axis=0), own + np.einsum("akn,akn->n", parts, parts), 0.0)
        noise = groups.sum(weight * visible * (total - signal)) / slope
        return cls(
            estimate,
            noise,
            variances,
            design_effect.of_products(groups, placebo, parts, np.arange(parts.shape[1]) % FOLDS),
        )

    @property
    def error(self) -> Array:
        """The standard error of the estimate."""
        return np.sqrt(design_effect.typical(self.chances, self.variances))

    @property
    def design_effect(self) -> Array:
        """The factor by which shared noise raises the estimate's variance."""
        return self.error**2 / self.variances[0]

    def log_likelihood(self, multiples: Array) -> Array:
        """Returns the log-likelihood (M, G) of each multiple.

        The estimate plus the noise is gamma, as a sum of squares would be.
        """
        # The grid must resolve the likelihood, and no sum of squares is less certain than a single square.
        variances = np.maximum(self.variances, (GRID_STEP * 0.6 * self.estimate) ** 2)
        shape = np.maximum((self.noise + np.maximum(self.estimate, 1)) ** 2 / variances, 0.5)[:, None]
        noise = self.noise + 1e-12
        over_mean = np.maximum(self.estimate + noise, noise / 100) / (noise + multiples)
        with np.errstate(divide="ignore"):
            constant = np.log(self.chances)[:, None] + shape * np.log(shape) - gammaln(shape)
        return normalised(constant + shape * (np.log(over_mean) - over_mean))[1]


class Heterogeneity(NamedTuple):
    """The working τ² of G groups, which is never below its standard error, and its slopes (2, G).

    The slopes were learnt from units whose traits lie about the `pivots`.
    """

    variance: Array
    slopes: Array
    slope_variances: Array
    pivots: Array

    def of(self, groups: Groups, traits: Iterable[Array]) -> Array:
        """Returns τ²(unit), from the level and the size."""
        return groups.each(self.variance) * np.exp(groups.linear(self.slopes, traits))

    def extrapolated(self, groups: Groups, traits: Iterable[Array]) -> Array:
        """Returns τ²(unit) for prediction, in which a slope lowers it only as far as that slope is sure.

        The precise units teach the slopes, and most units lie far from them. Too low a τ² there would cost coverage,
        so the factor of a slope that lowers it is averaged over that slope's posterior, up to at most one.
        """
        logs = groups.each(np.log(self.variance) + (self.slopes * self.pivots).sum(axis=0))
        for trait, *own in zip(traits, self.slopes, self.slope_variances, self.pivots, strict=True):
            slope, variance, pivot = map(groups.each, own)
            change = slope * (trait - pivot)
            logs = logs + np.maximum(change, np.minimum(change + variance * (trait - pivot) ** 2 / 2, 0))
        return np.exp(logs)

    def improved(self, equation: Equation, moment: Moment, traits: Array, relative: Array) -> Heterogeneity:
        """Returns the next round's working values: the equation's solution, and a shrunk step for each slope."""
        groups, weight, expected = equation.groups, equation.weight, equation.visible * equation.signal
        widest = np.where(relative, USUAL_TAU**2 / self.variance, 10.0)
        multiple = np.maximum(moment.estimate, np.minimum(moment.error, widest)).clip(1e-6, 1e3)
        information = weight * expected * groups.each(multiple)
        scores = weight * equation.products - information
        means = groups.mean(traits, information)
        centred = traits - groups.each(means)
        # One imagined unit keeps the step defined where a trait is constant.
        inverse = np.linalg.inv(groups.gram(centred * information, centred) + np.eye(len(traits)))
        influence = groups.apply(inverse, centred) * scores
        variances = moment.design_effect * np.maximum(groups.sum(influence**2), 2 * np.einsum("gpp->pg", inverse))
        estimates = (self.slopes + groups.sum(influence)).ravel()
        shrunk = shrink(estimates, variances.reshape(1, -1), np.ones(1), USUAL_SLOPE, SLOPE_CHANCE)
        slopes = (
            shrunk.mean.reshape(self.slopes.shape)
            .clip(self.slopes - 1, self.slopes + 1)
            .clip(*np.where(relative, SLOPE_BOUNDS, STEEPEST_SLOPES))
        )
        # The weighted mean of log τ²(unit) stays where the equation put it.
        variance = self.variance * multiple * np.exp(((self.slopes - slopes) * means).sum(axis=0))
        return Heterogeneity(variance, slopes, shrunk.variance.reshape(slopes.shape), means)


def prior_masses(moment: Moment, variance: Array, relative: Array, learnt: Learnt) -> Array:
    """Returns the prior (M, G) on MULTIPLES: the default, mixed with any lognormal that was `learnt`.

    By default τ is the larger of two half-Cauchy draws. No effect at all has a chance of its own, so this avoids zero.
    """
    edges = np.vstack([[1e-300], MULTIPLES[1:] * np.exp(-GRID_STEP / 2), [np.inf]])
    scale = np.minimum(PRIOR_ERRORS**2 * moment.error, np.where(relative, USUAL_TAU**2 / variance, np.inf))
    below = (1 - learnt.share) * (np.arctan(np.sqrt(edges / scale)) * 2 / np.pi) ** 2
    below += learnt.share * ndtr((np.log(edges) + np.log(variance) - learnt.mean) / np.sqrt(learnt.variance))
    return np.maximum(np.diff(below, axis=0), 1e-300)
