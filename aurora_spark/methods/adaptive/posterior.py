"""A unit's posterior: a point mass at zero, and a few normals. Every figure that a unit gets is read from it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from aurora_spark.core.block import Array, ramp
from aurora_spark.core.groups import Groups
from aurora_spark.methods.adaptive import centre
from aurora_spark.methods.adaptive.likelihood import LEAST_DOF, density, update, update_tail
from aurora_spark.methods.adaptive.prior import Prior
from aurora_spark.methods.noise.model import Units

# A unit with no evidence has this many times the prior's variance as its noise, so its posterior is the prior.
NO_EVIDENCE = 1e12
# The allowance for skew phases in as y lies this many standard deviations out. Nearer, it would bias small units.
FAR_ERRORS = (2.5, 3.5)
# A quantile is found to within this many standard deviations of a normal, which takes two or three of these steps.
TOLERANCE, STEPS = 0.02, 40


class Posterior(NamedTuple):
    """The posterior of θ, the effect in units of y. Arrays are (J, ...) by normal, the last being the tail's.

    `zero` and `weights` sum to one, and hold if the treatment does something. `unaffected` is the chance that it does
    not, and so that θ is zero whatever they say.
    """

    zero: Array
    weights: Array
    means: Array
    variances: Array
    unaffected: Array

    def moments(self) -> tuple[Array, Array]:
        """Returns the mean and the variance, if the treatment does something."""
        mean = np.einsum("j...,j...->...", self.weights, self.means)
        squares = np.einsum("j...,j...->...", self.weights, self.variances + (self.means - mean) ** 2)
        return mean, squares + self.zero * mean**2

    def beyond(self, point: Array, side: Array | float) -> Array:
        """Returns the chance that θ is past a point, on the side whose sign is given. The point is not past zero."""
        past = ndtr(side * (self.means - point) / np.sqrt(self.variances))
        return (np.einsum("jn,jn->n", self.weights, past) * (1 - self.unaffected)).clip(0, 1)

    def mirrored(self) -> Posterior:
        """Returns the posterior of -θ."""
        return self._replace(means=-self.means)

    def lower_bound(self, tail: float, negative: Array) -> Array:
        """Returns the lesser of two quantiles of θ at `tail`: the plain one, and that if the treatment does something.

        So an effect too small to detect is still covered. `negative` is the normals' mass below zero.
        """
        at_most_zero = self.unaffected + (1 - self.unaffected) * (negative + self.zero)
        is_negative, is_positive = negative >= tail, at_most_zero < tail
        solved, bound = np.flatnonzero(is_negative | is_positive), np.zeros(len(negative))
        mass = np.where(is_negative, tail, (tail - self.unaffected) / (1 - self.unaffected * is_positive) - self.zero)
        weights, means, variances = (values.take(solved, axis=1) for values in self[1:4])
        total = weights.sum(axis=0)
        bound[solved] = quantile(weights / total, means, np.sqrt(variances), mass[solved] / total)
        return np.where(is_negative, np.minimum(bound, 0), np.maximum(bound, 0))


def quantile(weights: Array, means: Array, errors: Array, chance: Array) -> Array:
    """Returns the quantiles (N,) of mixtures of normals (J, N), by Newton's method on the probit, inside a bracket."""
    goal = ndtri(chance.clip(1e-12, 1 - 1e-12))
    own = means + goal * errors
    low, high, point = own.min(axis=0), own.max(axis=0), np.einsum("jn,jn->n", weights, own)
    found, units, longest = point.copy(), np.arange(len(point)), 3 * TOLERANCE * np.einsum("jn,jn->n", weights, errors)
    for _ in range(STEPS):
        z = (point - means) / errors
        probit = ndtri(np.einsum("jn,jn->n", weights, ndtr(z)).clip(1e-15, 1 - 1e-15))
        slope = np.einsum("jn,jn->n", weights / errors, np.exp(-0.5 * z * z)) * np.exp(0.5 * probit**2)
        low, high = np.where(probit < goal, point, low), np.where(probit < goal, high, point)
        step, is_near = (goal - probit) / np.maximum(slope, 1e-100), np.abs(goal - probit) < TOLERANCE
        # Between two modes the slope is nearly zero, and a last step would leap.
        point = point + np.where(is_near, step.clip(-longest, longest), step)
        found[units] = point = np.where(
            is_near | ((low < point) & (point < high)), point.clip(low, high), (low + high) / 2
        )
        if is_near.all():
            break
        left = np.flatnonzero(~is_near)
        weights, means, errors, goal, low, high, point, units, longest = (
            values.take(left, axis=-1) for values in (weights, means, errors, goal, low, high, point, units, longest)
        )
    return found


class Update(NamedTuple):
    """Bayes' rule for some units: their posterior, and the pieces that the regression and the draws build on."""

    posterior: Posterior
    centre: Array  # m
    signal: Array  # the working τ²(unit)
    noise: Array
    densities: Array  # (1 + J, ...) of y under the point mass and each normal, times the chance of an exception or none
    from_centre: Array  # (J, ...) how far each normal's mean follows a move in m
    parts: Array  # (1 + J,) which of the shape's weights those are, the tail's apart


def bayes(prior: Prior, groups: Groups, units: Units, covariates: Array) -> Update:
    """Returns the update of the prior by the units' summaries."""
    terms, shape, each = centre.design(units, covariates), prior.shape, groups.each
    mean = groups.linear(prior.centre.coefficients, terms)
    signal = prior.heterogeneity.extrapolated(groups, terms[centre.TRAITS])
    uncertain, shock = prior.centre.variance(groups, terms), each(prior.centre.shock_variance)
    scale, exception = prior.tail.squared_scale(groups, signal), prior.tail.chance(groups, units)
    y, tau = units.own.y - each(prior.centre.shock_mean) * (1 - units.constant), np.sqrt(signal)
    noise = np.where(units.own.known, units.noise, NO_EVIDENCE * scale)
    noise = noise * (
        1 + (units.far_variance / units.variance - 1) * ramp(np.abs(y - mean) / np.sqrt(signal + noise), *FAR_ERRORS)
    )
    used = np.flatnonzero(shape.weights[1:].any(axis=1))
    densities = np.empty((len(used) + 2, *y.shape))
    means, variances, from_centre = np.zeros((3, len(used) + 1, *y.shape))
    densities[0] = density(y, shock, noise, units.dof)
    if shape.shocked.any():
        densities[0] += each(shape.shocked) * (density(y - mean, uncertain, noise, units.dof) - densities[0])
    for row, j in enumerate(used):
        multiple = each(shape.multiples[j])
        middle, spread = multiple * mean + each(shape.offsets[j]) * tau, each(shape.variances[j]) * signal
        densities[row + 1], pull, variances[row] = update(
            y - middle, spread + multiple**2 * uncertain, noise, units.dof
        )
        means[row], from_centre[row] = middle + pull * (y - middle), (1 - pull) * multiple
    densities[-1], pull, variances[-1] = update_tail(y, scale, noise)
    means[-1] = pull * y
    # A unit with no noise has even odds of no effect.
    if_constant = densities[0] / (densities[0] + densities[-1])
    densities[:-1] *= 1 - exception
    densities[-1] *= exception

    parts, weights = np.append(0, used + 1), densities.copy()
    for row, part in enumerate(parts):
        weights[row] *= each(shape.weights[part])
    # Exceptions occur even if the treatment does nothing else. A unit is taken for one as far as the other effects
    # cannot explain it, or as far as no noise can, however heavy its tails.
    as_noise = density(y, shock, noise, np.array(LEAST_DOF)) * (1 - exception)
    if_unaffected = np.minimum(weights[:-1].sum(axis=0), as_noise)
    unaffected = each(prior.no_effect) * if_unaffected / (if_unaffected + weights[-1])
    weights /= weights.sum(axis=0)
    unaffected += units.constant * (if_constant - unaffected)
    posterior = Posterior(weights[0], weights[1:], means, variances + shock * (1 - units.constant), unaffected)
    return Update(posterior, mean, signal, noise, densities, from_centre, parts)
