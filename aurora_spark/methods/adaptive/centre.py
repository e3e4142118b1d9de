"""The centre m of the prior: the common effect, and how it varies with the traits and covariates.

It is weighted least squares of y, so it is linear in the numerators. The design is made orthonormal, and each
coefficient is then shrunk alone, with a variance that allows for the noise that units share.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.core.records import Term
from aurora_spark.methods.adaptive.sharing import Sharing, Shrunk, shrink
from aurora_spark.methods.adaptive.traits import Traits

TRAIT_TERMS = ("level", "size")
# The prior chance that a trait moves the effect, and that a covariate does. The user chose the latter.
TRAIT_CHANCE, COVARIATE_CHANCE = 0.2, 0.5
# With fewer units for each coefficient, a term would use up what the heterogeneity must be learnt from.
UNITS_PER_TERM = 10
# A term with a smaller share of its squares left, once those before it are taken out, repeats them.
COLLINEAR = 1e-6
# The scale of the Cauchy prior on a common lift where the data are too weak to set one. Most lifts are a few percent.
USUAL_LIFT = 0.05


def design(traits: Traits) -> list[Array]:
    """The constant, the covariates, then TRAIT_TERMS."""
    return [np.ones(1), *traits.covariates, traits.level, traits.bounded_size]


class Projection(NamedTuple):
    """Weighted least squares on Q of the P terms. `basis` = `rotation` @ design is orthonormal under the weights."""

    terms: list[int]
    rotation: Array  # (Q, P)
    basis: Array  # (Q, N)
    influence: Array  # (Q, N) the basis times the weights

    @classmethod
    def of(cls, columns: Array, weights: Array) -> Projection:
        """Gram-Schmidt on the (P, N) design, in order."""
        gram, rotation = (columns * weights) @ columns.T, np.empty((0, len(columns)))
        terms: list[int] = []
        for term, row in enumerate(np.eye(len(columns))):
            row = row - (rotation @ gram[term]) @ rotation
            left = row @ gram @ row
            affordable = not terms or (len(terms) + 1) * UNITS_PER_TERM <= len(weights)
            if affordable and left > COLLINEAR * max(gram[term, term], COLLINEAR * gram[0, 0]):
                terms.append(term)
                rotation = np.vstack([rotation, row / np.sqrt(left)])
        basis = rotation @ columns
        return cls(terms, rotation, basis, basis * weights)

    def residual(self, values: Array) -> Array:
        """(..., N) values less their fit."""
        return values - values @ self.influence.T @ self.basis

    @property
    def leverage(self) -> Array:
        return np.einsum("qn,qn->n", self.basis, self.influence)


@dataclass(frozen=True, eq=False)
class Centre:
    """`common` is the weighted mean effect, in units of y. `shocks` (A, K) is the shared noise of each cell."""

    common: Shrunk
    coefficients: Array  # (P,)
    doubt: Array  # (Q, P) rows whose squares sum to the variance of m, less that of the shared noise
    shocks: Array
    sharing: float
    log_odds: tuple[float, ...] = ()  # the log Bayes factor of each term but the constant

    def mean(self, traits: Traits) -> Array:
        return np.asarray(sum(c * x for c, x in zip(self.coefficients, design(traits), strict=True)))

    def variance(self, traits: Traits) -> Array:
        """(N,) the doubt about m that a unit's own evidence can overcome."""
        return (self.deviations(traits) ** 2).sum(axis=0)

    def deviations(self, traits: Traits) -> Array:
        """(Q, N) how far m moves with one standard deviation of each independent coefficient."""
        return self.doubt @ np.array(np.broadcast_arrays(*design(traits)))

    def terms(self, covariates: tuple[str, ...]) -> Iterable[Term]:
        names = ("constant", *covariates, *TRAIT_TERMS)
        yield from (Term("prior_mean", name, float(c)) for name, c in zip(names, self.coefficients, strict=True))
        yield Term("sharing", "centre", self.sharing)


def measure_sharing(influence: Array, parts: Array, squares: Array) -> Sharing:
    """For the sum `influence` @ y, from the contributions (A, K, N) and their squares summed over buckets (A, N).

    Under an uneven split the small arm holds nearly all the noise, so the dof are Satterthwaite's.
    """
    sums, within = parts @ influence, squares @ influence**2
    if not within.any():
        return Sharing.measure(0, 0, 0, len(influence))
    arm_dof = np.maximum(np.count_nonzero(sums, axis=1) - 1, 1)
    dof = 1 / ((within / within.sum()) ** 2 / arm_dof).sum()
    return Sharing.measure(float((sums**2).sum()), float(within.sum()), float(dof), len(influence))


def fit_centre(fit: Projection, y: Array, noise: Array, parts: Array, rates: Array, relative: bool) -> Centre:
    """From y and its noise variance (N,), the contributions, and each cell's weighted mean residual rate (A, K)."""
    n_covariates = fit.rotation.shape[1] - 1 - len(TRAIT_TERMS)
    per_unit_of_y = float(fit.rotation[0, 0])
    widest = USUAL_LIFT / per_unit_of_y if relative else np.inf
    residual, squares = fit.residual(y), (parts**2).sum(axis=1)
    found, sharings = [], []
    for term, influence in zip(fit.terms, fit.influence, strict=True):
        sharing = measure_sharing(influence, parts, squares)
        # The weights imply a variance of 1. The residuals may show more.
        independent = max(1.0, float(influence**2 @ residual**2))
        variances = independent + (sharing.inflations - 1) * (influence**2 @ noise)
        chance = 1.0 if term == 0 else COVARIATE_CHANCE if term <= n_covariates else TRAIT_CHANCE
        found.append(shrink(float(influence @ y), variances, sharing, widest, chance))
        sharings.append(sharing)
    first, sharing = found[0], sharings[0]
    doubts = [max(first.variance - first.shared_variance, 0), *(one.variance for one in found[1:])]
    return Centre(
        common=first.times(per_unit_of_y),
        coefficients=np.array([one.mean for one in found]) @ fit.rotation,
        doubt=np.sqrt(doubts)[:, None] * fit.rotation,
        shocks=rates * (sharing.weights @ (1 - 1 / sharing.inflations)),
        sharing=sharing.typical,
        log_odds=tuple(one.log_odds for one in found[1:]),
    )
