"""The centre m of the prior: the common effect, and how it varies with the covariates, the level and the size.

It is weighted least squares of y. The design is made orthonormal, and each coefficient is then shrunk alone, with a
variance that allows for the design effect.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.lifts.control_variate import ControlVariate
from aurora_spark.methods.adaptive import design_effect
from aurora_spark.methods.adaptive.coefficients import Learnt, shrink
from aurora_spark.methods.adaptive.design_effect import DESIGN_EFFECTS
from aurora_spark.methods.noise.model import Units

TRAIT_TERMS = ("level", "size")
# With the level, these span a linear spline whose knots lie at its normal scores of -1, 0 and 1.
CURVE_TERMS = ("level_bend", "level_step", "level_peak")
# The terms that follow the covariates, and where the traits lie among all terms.
OWN_TERMS = TRAIT_TERMS + CURVE_TERMS
TRAITS = slice(-len(OWN_TERMS), -len(CURVE_TERMS))
# The prior chance that a trait moves the effect, and that a covariate does. The user chose the latter.
TRAIT_CHANCE, COVARIATE_CHANCE = 0.2, 0.5
# A curve is a second departure from a constant, after a slope.
CURVE_CHANCE = TRAIT_CHANCE**2
# With fewer units for each coefficient, a term would use up what the heterogeneity must be learnt from.
UNITS_PER_TERM = 10
# A term with a smaller share of its squares left, once those before it are taken out, repeats them.
COLLINEAR = 1e-6
# The scale of the Cauchy prior on a common lift where the data are too weak to set one. Most lifts are a few percent.
USUAL_LIFT = 0.05


def design(units: Units, covariates: Array) -> list[Array]:
    """Returns the constant, the covariates, then OWN_TERMS."""
    step = units.level_score.clip(-1, 1)
    curves = np.abs(units.level_score), step, np.abs(step)
    return [np.ones_like(units.size), *covariates, units.level, units.bounded_size, *curves]


class Projection(NamedTuple):
    """Weighted least squares on P terms. `basis` = `rotation` @ design is orthonormal, or zero for a term left out."""

    groups: Groups
    rotation: Array  # (G, P, P)
    basis: Array  # (P, N)
    influence: Array  # (P, N) the basis times the weights

    @classmethod
    def of(cls, groups: Groups, columns: Array, weights: Array) -> Projection:
        """Returns the projection on a (P, N) design, by Gram-Schmidt in the order of its terms."""
        gram = groups.gram(columns * weights, columns)
        rotation, n_units, n_terms = np.zeros_like(gram), groups.sum(weights > 0), np.zeros(groups.n)
        for term in range(len(columns)):
            earlier, cross = rotation[:, :term, :term], gram[:, :term, term, None]
            along = earlier @ cross
            left = gram[:, term, term] - (along**2).sum(axis=(1, 2))
            affordable = (n_terms == 0) | ((n_terms + 1) * UNITS_PER_TERM <= n_units)
            is_used = affordable & (left > COLLINEAR * np.maximum(gram[:, term, term], COLLINEAR * gram[:, 0, 0]))
            rotation[:, term, :term], rotation[:, term, term] = -(along.swapaxes(1, 2) @ earlier)[:, 0], 1
            rotation[:, term] *= np.sqrt(ratio(is_used, left, 0.0))[:, None]
            n_terms += is_used
        basis = groups.apply(rotation, columns)
        return cls(groups, rotation, basis, basis * weights)

    def fitted(self, values: Array) -> Array:
        """Returns the fit to each row of (R, N) values."""
        return self.groups.apply(self.groups.gram(values, self.influence), self.basis)

    @property
    def leverage(self) -> Array:
        """Each unit's weight (N,) in its own fit."""
        return np.einsum("pn,pn->n", self.basis, self.influence)


class Centre(NamedTuple):
    """The centres of G groups, in units of y. The common shock is the noise in the mean of y that units share."""

    coefficients: Array  # (P, G)
    deviations: Array  # (P, P, G) how far they move with each independent standard error, beside the common shock
    shock_mean: Array
    shock_variance: Array
    estimate: Array  # the weighted mean of y
    estimate_variance: Array
    log_odds: Array  # the log Bayes factor for a common effect
    term_log_odds: Array  # (P - 1, G) the same for each other term, or -inf for one that was left out
    design_effect: Array
    by_bucket: Array  # (P, K, G) how far each bucket's noise has moved the coefficients, the common effect apart

    @property
    def varying_log_odds(self) -> Array:
        """The log Bayes factor (G,) for any one of the terms, beside the constant."""
        n_terms = np.isfinite(self.term_log_odds).sum(axis=0)
        return np.where(n_terms > 0, np.logaddexp.reduce(self.term_log_odds) - np.log(np.maximum(n_terms, 1)), 0.0)

    @property
    def shock_share(self) -> Array:
        """The common shock's share (G,) of what is uncertain in the common lift."""
        return ratio(self.shock_variance, self.shock_variance + self.deviations[0, 0] ** 2, 0.0)

    def from_only(self, kept: Array) -> Centre:
        """Returns the centre that the buckets which the mask (K,) keeps would give, with the common effect as it is."""
        moved = self.by_bucket[:, ~kept].sum(axis=1) * np.sqrt(1 - 1 / len(kept)) / kept.mean()
        return self._replace(coefficients=self.coefficients - moved)

    def moves(self, groups: Groups, terms: list[Array]) -> list[Array]:
        """Returns how far each unit's m moves with each of the `deviations`."""
        # Held-out levels differ by bucket, and the terms before them do not.
        first = len(terms) - len(OWN_TERMS)
        moves = [*groups.apply(self.deviations[:, :first].transpose(2, 0, 1), np.array(terms[:first]))]
        for last in range(first, len(terms)):
            moves[last] = moves[last] + groups.linear(self.deviations[last, first : last + 1], terms[first : last + 1])
        return moves

    def variance(self, groups: Groups, terms: list[Array]) -> Array:
        """Returns the uncertainty of each unit's m, which its own evidence can overcome."""
        return np.asarray(sum(move**2 for move in self.moves(groups, terms)))


def fit_centre(
    fit: Projection,
    y: Array,
    noise: Array,
    parts: Array,
    relative: Array,
    learnt: Learnt,
    overall: ControlVariate | None,
) -> Centre:
    """Returns the centres from y and its noise variance (N,), and the cells' parts (A, K, N) of that noise."""
    groups, n_terms = fit.groups, len(fit.basis)
    unit = np.where(fit.rotation[:, 0, 0] > 0, fit.rotation[:, 0, 0], 1.0)  # the y of one in the first coefficient
    widest, squares = np.where(relative, USUAL_LIFT / unit, np.inf), fit.influence**2
    # The weights imply a variance of 1. The residuals may show more.
    independent = np.maximum(groups.sum(squares * (y - fit.fitted(y[None])[0]) ** 2), 1)
    variances = independent[:, None] + (DESIGN_EFFECTS - 1) * groups.sum(squares * noise)[:, None]
    estimates, effects = groups.sum(fit.influence * y), design_effect.of_means(groups, fit.influence, parts, overall)
    learnt = Learnt(learnt.share, learnt.mean / unit, learnt.variance / unit**2)
    common = shrink(estimates[0], variances[0], effects[0], widest, 1.0, learnt)
    chances = [COVARIATE_CHANCE] * (n_terms - 1 - len(OWN_TERMS))
    chances += [TRAIT_CHANCE] * len(TRAIT_TERMS) + [CURVE_CHANCE] * len(CURVE_TERMS)
    others = [shrink(estimates[i], variances[i], effects[i], widest, chance) for i, chance in enumerate(chances, 1)]
    errors = np.sqrt([np.maximum(common.variance - common.shock_variance, 0), *(one.variance for one in others)])
    # A posterior mean follows its estimate by the ratio of their variances.
    follows = errors[1:] ** 2 / np.einsum("qeg,qeg->qg", effects[1:], variances[1:])
    by_bucket = groups.gram(fit.influence[1:], parts.sum(axis=0))
    return Centre(
        coefficients=np.einsum("qg,gqp->pg", [one.mean for one in (common, *others)], fit.rotation),
        deviations=np.einsum("qg,gqp->qpg", errors, fit.rotation),
        shock_mean=common.shock_mean * unit,
        shock_variance=common.shock_variance * unit**2,
        estimate=estimates[0] * unit,
        estimate_variance=(effects[0] * variances[0]).sum(axis=0) * unit**2,
        log_odds=common.log_odds,
        term_log_odds=np.where(np.einsum("gpp->pg", fit.rotation)[1:] > 0, [one.log_odds for one in others], -np.inf),
        design_effect=design_effect.typical(effects[0]),
        by_bucket=np.einsum("qg,gqk,gqp->pkg", follows, by_bucket, fit.rotation[:, 1:]),
    )
