"""How noisy each unit's evidence is: a trend in its size and level, and its own scatter moderated towards that.

    log trend = quadratic(size, seen level),     σ² = (prior squares × trend + own squares) / (prior dof - 2 + own dof)

Units far off the trend are left out of its fit. Those far below it are steady, as when a price is fixed.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.records import Term
from aurora_spark.methods.adaptive.cells import BlindScatter
from aurora_spark.methods.adaptive.evidence import Evidence
from aurora_spark.methods.adaptive.traits import Traits
from aurora_spark.noise.variances import (
    FIRMEST_PRIOR,
    VariancePrior,
    bounded_exp,
    fit_variance_prior,
    gamma_regression,
    trend_weight,
)

TREND_TERMS = ("intercept", "size", "level", "size^2", "size*level", "level^2")
# Ridge penalties, in units' worth of evidence: light on the slopes, and firm on the curves.
TREND_PENALTIES = np.array([0, 2, 0.5, 30, 30, 30])
# A unit this many times above the trend is corrupt, and one this many times below it is steady. Chance puts a unit
# with two degrees of freedom that far below once in 1,000.
OFF_TREND = 1000.0
# To believe a gap between steady arms takes more: this far below the trend, as for a price that is rounded to cents.
# A few regular customers can put a unit a thousand times below it.
FIXED = 1e5
# With fewer degrees of freedom, an arm's cells often agree by chance: two orders of one size, or no events.
STEADY_DOF = 6
# An arm below this share of the pooled level has no events, but for rounding. Its cells agree whatever the noise.
EMPTY_ARM = 1e-9
# Normal noise puts a variance of six degrees of freedom this far above its mean once in 160.
OVERRULED = 3.0
# The σ² of data with no scatter at all, relative to the largest y²: far below any digit that matters.
TRACE = 1e-24


def _trend_design(size: Array, level: Array) -> list[Array]:
    return [np.ones(1), size, level, size * size, size * level, level * level]


@dataclass(frozen=True, eq=False)
class UnitNoise:
    coefficients: Array
    prior: VariancePrior

    def trend(self, size: Array, level: Array) -> Array:
        """The σ² of a usual unit with these traits."""
        terms = zip(self.coefficients, _trend_design(size, level), strict=True)
        return bounded_exp(np.asarray(sum(c * x for c, x in terms)))

    def moderate(self, trend: Array, evidence: Evidence) -> Array:
        """The unit's σ². One large event may be all that it has, so the trend never overrules its own by much."""
        own = ratio(evidence.squares, evidence.dof, 0.0)
        return np.maximum(self.prior.moderate(trend, evidence.squares, evidence.dof), own / OVERRULED)

    def terms(self) -> Iterable[Term]:
        yield from (Term("noise", name, float(c)) for name, c in zip(TREND_TERMS, self.coefficients, strict=True))
        yield Term("noise", "prior_dof", self.prior.dof)


def is_steady(evidence: Evidence, trend: Array) -> Array:
    """Whether all of a unit's cells agree far better than noise allows, or many cells do within each arm."""
    telling = (evidence.dof >= STEADY_DOF) & (np.minimum(*evidence.arm_levels()) > EMPTY_ARM)
    usual = trend * evidence.dof
    all_agree = (evidence.squares + evidence.y**2 / evidence.reach) * OFF_TREND < usual
    return evidence.known & (all_agree | (telling & (evidence.squares * FIXED < usual)))


def fit_unit_noise(evidence: Evidence, blind: BlindScatter, traits: Traits, relative: bool) -> UnitNoise:
    """Only on the relative scale are steady units set apart. Elsewhere equal replicates are common by chance."""
    own = ratio(blind.within, blind.expected_within, 0.0)
    kept = evidence.known & (evidence.dof > 0)
    if not own[kept].any():
        trace = np.log(TRACE) + 2 * np.log(float(np.abs(evidence.y).max()) or 1.0)
        flat = np.append(trace, np.zeros(len(TREND_TERMS) - 1))
        return UnitNoise(flat, FIRMEST_PRIOR)
    design = np.array(np.broadcast_arrays(*_trend_design(traits.size, traits.seen_level)))

    def regress(units: Array) -> Array:
        return gamma_regression(design[:, units], own[units], trend_weight(blind.dof[units]), TREND_PENALTIES)

    coefficients = regress(kept)
    trend = bounded_exp(coefficients @ design)
    usual = kept & (own < OFF_TREND * trend) & ~(relative & is_steady(evidence, trend))
    if own[usual].any() and (usual != kept).any():
        kept, coefficients = usual, regress(usual)
    seen = kept & (own > 0)
    over_trend = own[seen] / bounded_exp(coefficients @ design[:, seen])
    return UnitNoise(coefficients, fit_variance_prior(over_trend, blind.dof[seen].round(), traits.bounded_size[seen]))
