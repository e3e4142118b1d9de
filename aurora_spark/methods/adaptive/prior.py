"""The prior of each group's effects, and its fit to a sample of units.

The centre and the heterogeneity are fitted in turn, since the weights of each depend on the other. The shape follows.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.lifts.control_variate import ControlVariate
from aurora_spark.methods.adaptive import centre, heterogeneity, weighted_rows
from aurora_spark.methods.adaptive.centre import Centre, Projection
from aurora_spark.methods.adaptive.coefficients import Learnt
from aurora_spark.methods.adaptive.design_effect import normalised
from aurora_spark.methods.adaptive.heterogeneity import MULTIPLES, Folds, Heterogeneity, Moment
from aurora_spark.methods.adaptive.likelihood import LEAST_DOF, update_tail
from aurora_spark.methods.adaptive.pooling import GroupEvidence, Hyperprior
from aurora_spark.methods.adaptive.shapes import Seen, Shape, fit_shape
from aurora_spark.methods.adaptive.tail import Tail
from aurora_spark.methods.noise.arms import contributions
from aurora_spark.methods.noise.fit import Sampled
from aurora_spark.methods.noise.model import NoiseModel

# The working τ² settles within this many rounds.
ROUNDS = 5
# A unit's own scatter lowers its weight only beyond this many times the trend: in the centre, and in τ². Under skew
# the scatter is tied to the error, so weights that followed it sooner would bias both.
WILD_SCATTER, NOISY = 100.0, 3.0
# A unit loses weight where its squared residual is this many times all that could explain it. Skewed noise never gets
# there, since a large event raises the unit's own variance with it.
WILD_EFFECT = 36.0


class Prior(NamedTuple):
    """The priors of G groups. Every array has the groups along its last axis."""

    centre: Centre
    heterogeneity: Heterogeneity
    shape: Shape
    tail: Tail
    no_effect: Array  # the chance that the treatment does nothing, exceptions apart
    effects_differ: Array  # the chance that they do, from even prior odds
    design_effect: Array  # of τ²


class _Weighting(NamedTuple):
    """Gives the variances of y by which a sample's units are weighted. Each array is (N,)."""

    sample: Sampled
    usual: Array  # the noise of a usual unit like this one
    scatter: Array  # the unit's own variance of y
    from_totals: Array  # its noise, from the scatter of its folds' totals
    is_blind: Array  # how far that knows no arm and tells of the noise, so that weights may follow it
    weighted: Array

    def _from_scatter(self, residual: Array, signal: Array, beyond: Array | float) -> Array:
        """Returns the usual noise, raised for a unit whose own scatter is `beyond` that many times."""
        blind, share = self.sample.blind, self.usual / (self.usual + signal)
        squares = blind.dof * blind.variance * self.sample.units.own.inverse_size + (share * residual) ** 2
        return np.maximum(self.usual, squares / (blind.dof + share) / beyond)

    def _tamed(self, total: Array, residual: Array) -> Array:
        return total * np.maximum(residual**2 / (WILD_EFFECT * (total + self.scatter)), 1)

    def for_centre(self, residual: Array, signal: Array) -> Array:
        """Returns the variances for the centre, from the units' residuals and their τ²(unit)."""
        return self._tamed(signal + self._from_scatter(residual, signal, WILD_SCATTER), residual)

    def for_heterogeneity(self, residual: Array, signal: Array) -> Array:
        """Returns the variances for the moment equation."""
        otherwise = self._from_scatter(residual, signal, NOISY + self.weighted * WILD_SCATTER)
        return self._tamed(signal + self.is_blind * self.from_totals + (1 - self.is_blind) * otherwise, residual)


class Weighted(NamedTuple):
    """The data to which the centre was fitted. Units lie along the last axis."""

    y: Array
    weights: Array
    noise: Array  # the variance of y, without that of the effects
    parts: Array  # (A, K, N) the cells' parts of that noise
    folds: Folds


def fit_moments(
    model: NoiseModel, sample: Sampled, groups: Groups, common: Learnt, overall: ControlVariate | None
) -> tuple[Centre, Heterogeneity, Moment, Weighted]:
    """Returns the centre, the working heterogeneity, the moment equation's solution in multiples of that, and y."""
    block, units, ordinary, relative = sample.block, sample.units, sample.ordinary, model.scale.relative
    y, usual = weighted_rows.unbiased_y(model, sample, groups), weighted_rows.usual_noise(model, sample, groups)
    paired, weighted = groups.each(model.arms.paired), groups.each(model.arms.weighted)
    design = np.array(centre.design(units, block.covariates))
    # With weights, a unit's level tells of the error in its y, and so cannot explain its effect.
    of_level = [centre.TRAITS.start, *range(centre.TRAITS.stop, 0)]
    level_terms, design[of_level] = design[of_level] * (weighted == 0), 0
    traits = design[centre.TRAITS]
    folds = Folds.of(block, units.own, groups.each(relative), groups.each(model.scale.power))
    parts = ratio(contributions(block), units.own.divisor, 0.0)
    scatter = np.einsum("akn,akn->n", parts, parts)
    from_totals = model.prior.moderate(groups, usual, folds.noise, folds.dof)
    is_blind = (1 - paired) * (1 - weighted) * (block.cells is not None)
    weighting = _Weighting(sample, usual, scatter, from_totals, is_blind, weighted)
    # Where the arms share noise, only what does not cancel between them is noise in y.
    parts = parts - paired * (parts - parts.mean(axis=0))

    residual = y - groups.each(groups.quantiles(y, (0.5,), ordinary > 0)[0])
    # Taking all the variation for real is a safe start, since it weights units about equally.
    start = groups.quantiles(residual**2 + usual, (0.5,), ordinary > 0)[0]
    spread = Heterogeneity(np.where(start > 0, start, 1.0), *np.zeros((3, len(traits), groups.n)))
    for remaining in reversed(range(ROUNDS)):
        signal = spread.of(groups, traits)
        fit = Projection.of(groups, design, weights := ordinary / weighting.for_centre(residual, signal))
        residual = y - fit.fitted(y[None])[0]
        equation = folds.equation(fit, signal, weighting.for_heterogeneity(residual, signal), ordinary)
        shocks = fit.fitted(parts.reshape(-1, len(block))).reshape(parts.shape) * (parts != 0)
        moment = Moment.of(equation, parts - shocks)
        if remaining == ROUNDS - 1:
            # The level is pooled over the arms, so holds part of the effect. Where levels vary less than effects do,
            # it would mostly pass a unit's own evidence for its prior. The first round goes without it, to see.
            is_effect = relative & (model.levels.log_variance < moment.estimate * spread.variance)
            design[of_level] = level_terms * groups.each(~is_effect)
        if remaining:
            spread = spread.improved(equation, moment, traits, relative)
    mean = centre.fit_centre(fit, y, usual, parts, relative, common, overall)
    return mean, spread, moment, Weighted(y, weights, usual, parts, folds)


def _spread_posterior(
    model: NoiseModel, spread: Heterogeneity, moment: Moment, hyperprior: Hyperprior
) -> tuple[Array, Array, Array]:
    """Returns the log-likelihood and the posterior (M, G) of MULTIPLES, and the log Bayes factor for a τ above zero."""
    log_likelihood = moment.log_likelihood(MULTIPLES) - moment.log_likelihood(np.zeros((1, 1)))
    prior_masses = heterogeneity.prior_masses(moment, spread.variance, model.scale.relative, hyperprior.log_variance)
    return log_likelihood, *normalised(np.log(prior_masses) + log_likelihood)


def fit_prior(
    model: NoiseModel,
    sample: Sampled,
    groups: Groups,
    tail: Tail,
    overall_log_odds: Array,
    hyperprior: Hyperprior,
    overall: ControlVariate | None = None,
) -> tuple[Prior, GroupEvidence]:
    """Returns the priors of groups with these tails, and what they have to teach each other.

    `overall_log_odds` (G,) is the evidence of each clear overall effect, and is otherwise minus infinity. `overall`
    has the noise in the overall levels, if the users are known.
    """
    mean, spread, moment, _ = fit_moments(model, sample, groups, hyperprior.centre, overall)
    log_likelihood, masses, log_odds = _spread_posterior(model, spread, moment, hyperprior)
    seen = _seen(sample, groups, mean, spread, tail)
    is_clear, varying = np.isfinite(overall_log_odds), mean.varying_log_odds
    shape, shapes = fit_shape(seen, groups, masses, moment.design_effect, hyperprior.shapes, is_clear, varying)

    # What a term explains is missing from τ², and is evidence of an effect all the same. The terms together have even
    # odds of explaining any. Many weak ones may hide more than they show, so the evidence without them stands.
    with_terms = log_odds + np.logaddexp(0, varying) - np.log(2)
    if len(sample.block.covariates):
        plain = sample._replace(block=replace(sample.block, covariates=sample.block.covariates[:0]))
        _, plain_spread, plain_moment, _ = fit_moments(model, plain, groups, hyperprior.centre, overall)
        log_odds = _spread_posterior(model, plain_spread, plain_moment, hyperprior)[2]
    differing = np.maximum(log_odds, with_terms)
    no_effect = expit(hyperprior.no_effect_log_odds - np.maximum(mean.log_odds + differing, overall_log_odds))
    evidence = GroupEvidence(mean.estimate, mean.estimate_variance, np.log(spread.variance), log_likelihood, shapes)
    return Prior(mean, spread, shape, tail, no_effect, expit(differing), moment.design_effect), evidence


def _seen(sample: Sampled, groups: Groups, mean: Centre, spread: Heterogeneity, tail: Tail) -> Seen:
    units, ordinary = sample.units, sample.ordinary
    terms = centre.design(units, sample.block.covariates)
    signal = spread.extrapolated(groups, terms[centre.TRAITS])
    tau, y, chance = np.sqrt(signal), units.own.y - groups.each(mean.shock_mean), tail.chance(groups, units)
    if_exception = update_tail(y, tail.squared_scale(groups, signal), units.noise)[0] * tau
    # A unit may seem quiet by chance, so its trend counts too, but less where variances are too unequal to have one.
    trend = units.trend * np.minimum((units.dof - units.own.dof) / LEAST_DOF, 1) ** 2
    return Seen(
        y=y / tau,
        noise=units.noise / signal,
        dof=units.dof,
        centre=groups.linear(mean.coefficients, terms) / tau,
        centre_variance=mean.variance(groups, terms) / signal,
        shock_variance=groups.each(mean.shock_variance) / signal,
        exceptional=ratio(chance, 1 - chance, 0.0) * if_exception,
        usual=np.maximum(units.variance, trend) * units.own.inverse_size / signal,
        ordinary=ordinary,
    )
