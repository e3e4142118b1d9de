"""The prior of each group's effects, and its fit to a sample of units.

The centre and the heterogeneity are fitted in turn, since the weights of each depend on the other. The shape follows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.methods.adaptive import centre, heterogeneity
from aurora_spark.methods.adaptive.centre import Centre, Projection
from aurora_spark.methods.adaptive.design_effect import normalised
from aurora_spark.methods.adaptive.heterogeneity import MULTIPLES, Folds, Heterogeneity, Moment
from aurora_spark.methods.adaptive.likelihood import update_tail
from aurora_spark.methods.adaptive.pooling import Evidence, Hyperprior
from aurora_spark.methods.adaptive.shapes import Seen, Shape, fit_shape
from aurora_spark.methods.adaptive.tail import Tail
from aurora_spark.noise.arms import contributions
from aurora_spark.noise.model import NoiseModel, Sampled, Units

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


def _usual_noise(model: NoiseModel, units: Units, groups: Groups) -> Array:
    """Returns the variance of y that the moments' weights assume.

    Where rows carry weights, a ratio's mean depends on them. So the weights then undo the division by the pooled metric.
    """
    if not model.arms.weighted.any():
        return units.trend * units.own.inverse_size
    power, dispersion = groups.each(model.levels.power), groups.each(model.levels.dispersion)
    linear = dispersion * np.where(units.own.pooled > 0, units.own.pooled, 1.0) ** (power - 2)
    return units.trend * (linear / units.trend) ** groups.each(model.arms.weighted) * units.own.inverse_size


def fit_prior(
    model: NoiseModel, sample: Sampled, groups: Groups, tail: Tail, hyperprior: Hyperprior
) -> tuple[Prior, Evidence]:
    """Returns the priors of groups with these tails, and what they have to teach each other."""
    block, units, blind, _ = sample
    own, ordinary, relative = units.own, sample.ordinary, model.scale.relative
    terms, usual = centre.design(units, block.covariates), _usual_noise(model, units, groups)
    design, folds = np.array(terms), Folds.of(block, own, groups.each(relative), groups.each(model.scale.power))
    parts = ratio(contributions(block), own.divisor, 0.0)
    scatter = np.einsum("akn,akn->n", parts, parts)
    # Where the arms share noise, only what does not cancel between them is noise in y.
    parts = parts - groups.each(model.arms.paired) * (parts - parts.mean(axis=0))

    # The scatter of the folds' totals knows no arm, so weights that follow it bias nothing. It says little of the noise
    # where the arms share theirs, and weighted rows make it tell of the arms after all.
    is_blind = groups.each((1 - model.arms.paired) * (1 - model.arms.weighted)) * (block.cells is not None)
    from_totals = model.prior.moderate(groups, usual, folds.noise, folds.dof)

    def from_scatter(residual: Array, signal: Array, beyond: float) -> Array:
        """Returns the usual variance of y, raised for a unit whose own scatter is `beyond` that many times."""
        share = usual / (usual + signal)
        squares = blind.dof * blind.variance * own.inverse_size + (share * residual) ** 2
        return np.maximum(usual, squares / (blind.dof + share) / beyond)

    def tamed(total: Array, residual: Array) -> Array:
        """Returns the variance of y, raised for a unit whose residual nothing explains."""
        return total * np.maximum(residual**2 / (WILD_EFFECT * (total + scatter)), 1)

    residual = own.y - groups.each(groups.quantiles(own.y, (0.5,), ordinary > 0)[0])
    # Taking all the variation for real is a safe start, since it weights units about equally.
    start = groups.quantiles(residual**2 + usual, (0.5,), ordinary > 0)[0]
    spread = Heterogeneity(np.where(start > 0, start, 1.0), np.zeros((2, groups.n)))
    for remaining in reversed(range(ROUNDS)):
        signal = spread.of(groups, terms[-2:])
        fit = Projection.of(
            groups, design, ordinary / tamed(signal + from_scatter(residual, signal, WILD_SCATTER), residual)
        )
        residual = own.y - fit.fitted(own.y[None])[0]
        noise = is_blind * from_totals + (1 - is_blind) * from_scatter(residual, signal, NOISY)
        equation = folds.equation(fit, signal, tamed(signal + noise, residual), ordinary)
        moment = Moment.of(
            equation, parts - fit.fitted(parts.reshape(-1, len(block))).reshape(parts.shape) * (parts != 0)
        )
        if remaining:
            spread = spread.improved(equation, moment, design[-2:], relative)

    mean = centre.fit_centre(fit, own.y, usual, parts, relative, hyperprior.centre)
    log_likelihood = moment.log_likelihood(MULTIPLES) - moment.log_likelihood(np.zeros((1, 1)))
    prior_masses = heterogeneity.prior_masses(moment, spread.variance, relative, hyperprior.log_variance)
    masses, log_odds = normalised(np.log(prior_masses) + log_likelihood)

    seen = _seen(units, groups, terms, mean, signal, tail, ordinary)
    shape, shapes = fit_shape(seen, groups, masses, moment.design_effect, hyperprior.shapes)

    no_effect = expit(hyperprior.no_effect_log_odds - mean.log_odds - log_odds)
    # τ has half of the prior's weight on effects that differ, and the centre's terms have the rest.
    n_terms = np.isfinite(mean.term_log_odds).sum(axis=0)
    by_terms = np.logaddexp.reduce(mean.term_log_odds) - np.log(np.maximum(n_terms, 1))
    differ = expit(np.logaddexp(log_odds, np.where(n_terms > 0, by_terms, log_odds)) - np.log(2))
    evidence = Evidence(mean.estimate, mean.estimate_variance, np.log(spread.variance), log_likelihood, shapes)
    return Prior(mean, spread, shape, tail, no_effect, differ, moment.design_effect), evidence


def _seen(
    units: Units, groups: Groups, terms: list[Array], mean: Centre, signal: Array, tail: Tail, ordinary: Array
) -> Seen:
    tau, y, chance = np.sqrt(signal), units.own.y - groups.each(mean.shock_mean), tail.chance(groups, units)
    if_exception = update_tail(y, tail.squared_scale(groups, signal), units.noise)[0] * tau
    return Seen(
        y=y / tau,
        noise=units.noise / signal,
        dof=units.dof,
        centre=groups.linear(mean.coefficients, terms) / tau,
        centre_variance=sum(move**2 for move in mean.moves(groups, terms)) / signal,
        shock_variance=groups.each(mean.shock_variance) / signal,
        exceptional=ratio(chance, 1 - chance, 0.0) * if_exception,
        usual=np.maximum(units.variance, units.trend) * units.own.inverse_size / signal,
        ordinary=ordinary,
    )
