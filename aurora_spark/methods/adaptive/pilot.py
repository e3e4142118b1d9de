"""The pilot: each unit's posterior under the fitted noise and prior, for any subset of its buckets.

effect = P × (m + τ θ),     y = m + τ θ + shared noise + own noise,     θ ~ prior
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from aurora_spark.core.block import Array, Block
from aurora_spark.core.mixture import Mixture, Posterior
from aurora_spark.core.records import Term
from aurora_spark.methods.adaptive.centre import Centre
from aurora_spark.methods.adaptive.evidence import Evidence, Scale
from aurora_spark.methods.adaptive.heterogeneity import Heterogeneity
from aurora_spark.methods.adaptive.outliers import noise_inflation
from aurora_spark.methods.adaptive.sparsity import Seen, Sparsity
from aurora_spark.methods.adaptive.traits import TraitModel, Traits, safe_log
from aurora_spark.methods.adaptive.unit_noise import UnitNoise, is_steady

# Bounds on the noise relative to τ². At the upper one, which a unit with no evidence has, its posterior is the prior.
LEAST_NOISE, NO_EVIDENCE = 1e-30, 1e12
# A cell's shared noise is never taken to move it by more than this share, so that dividing by it is safe.
LARGEST_SHOCK = 0.5


class Reading(NamedTuple):
    """Arrays are (N,), or (K, N) for held-out evidence. From `y` on, they are in units of τ about m."""

    evidence: Evidence
    traits: Traits
    trend: Array
    moderated: Array  # σ²
    centre: Array  # m
    tau: Array
    y: Array
    own_noise: Array
    noise: Array  # that, raised where y lies far out
    mean: Array
    variance: Array
    posterior: Posterior

    @property
    def step(self) -> Array:
        """τ in the metric's units."""
        return self.traits.true_level.mean * self.tau

    @property
    def estimate(self) -> Array:
        """In the metric's units, given that the treatment does something."""
        return self.traits.true_level.mean * (self.centre + self.tau * self.mean)

    @property
    def from_prior(self) -> Array:
        """The share of a move in m that the posterior mean follows."""
        return np.clip(1 - self.variance / self.noise, 0, 1)

    @property
    def level_doubt(self) -> Array:
        """The variance that the doubt about the level adds to `estimate`."""
        return np.expm1(self.traits.true_level.log_variance) * (self.centre / self.tau + self.mean) ** 2

    @property
    def normal_variance(self) -> Array:
        """What `variance` would be under a normal prior."""
        return self.noise / (1 + self.noise)


@dataclass(frozen=True, eq=False)
class Pilot:
    scale: Scale
    paired: bool
    traits: TraitModel
    noise: UnitNoise
    centre: Centre
    heterogeneity: Heterogeneity
    prior: Mixture
    n_units: int
    set_aside: dict[str, float]  # the shares of the sample that the prior was not learnt from, by cause
    treated_share: float  # of the denominators of a typical unit
    level_variance: float = 0.0  # of the log level, in the units that τ was learnt from, as they were weighted
    sparsity: Sparsity = field(default_factory=Sparsity.unknown)

    @property
    def no_effect(self) -> float:
        """The chance that the treatment does nothing, from even prior odds."""
        return float(expit(-self.centre.common.log_odds - self.heterogeneity.log_odds))

    @property
    def effects_differ(self) -> float:
        """The chance that they do, from even prior odds. τ has half of the prior's weight, and m's terms the rest."""
        scatter, terms = self.heterogeneity.log_odds, self.centre.log_odds
        trend = np.logaddexp.reduce(terms) - np.log(len(terms)) if terms else scatter
        return float(expit(np.logaddexp(scatter, trend) - np.log(2)))

    def calm(self, oriented: Block) -> Block:
        """An oriented block with its shocks removed."""
        return without_shocks(oriented, self.centre.shocks, self.scale.relative)

    def read(self, block: Block, held_out: bool = False) -> Reading:
        """From an oriented block, with its shocks removed."""
        evidence = self.scale.evidence(block, self.paired, held_out)
        traits = self.traits.describe(block, evidence)
        trend = self.noise.trend(traits.size, traits.seen_level)
        moderated = self.noise.moderate(trend, evidence)
        centre, tau = self.centre.mean(traits), np.sqrt(self.heterogeneity.of(traits))
        y = np.where(evidence.known, (evidence.y - self.centre.common.shared_mean - centre) / tau, 0.0)
        noise = np.where(evidence.known, moderated * evidence.reach / tau**2, NO_EVIDENCE)
        own_noise = noise.clip(LEAST_NOISE, NO_EVIDENCE)
        skew = evidence.skew_allowance() if self.scale.relative else 1.0
        # With a single replicate, nothing shows that a far value would come again.
        dof = (self.noise.prior.dof + evidence.dof) * (block.count > 1)
        noise = own_noise * noise_inflation(self.prior, y, own_noise, dof, skew)
        posterior = self.prior.posterior(y.ravel(), noise.ravel())
        mean, variance = (values.reshape(y.shape) for values in posterior.moments())
        return Reading(evidence, traits, trend, moderated, centre, tau, y, own_noise, noise, mean, variance, posterior)

    def doubt(self, reading: Reading) -> Array:
        """(N,) the variance in units of y that intervals add, for the shared noise and for a prior that was fitted."""
        of_prior = self.centre.variance(reading.traits) + self.heterogeneity.margin * reading.tau**2
        # A larger τ stretches the posterior that a unit has. So one that is surely unaffected stays narrow.
        of_slopes = self.heterogeneity.slope_doubt.rise(reading.traits) * reading.variance * reading.tau**2
        return reading.from_prior**2 * of_prior + reading.from_prior * of_slopes + self.centre.common.shared_variance

    def seen(self, reading: Reading) -> Seen:
        """The reading as the two-part shapes take it."""
        blur = self.centre.common.shared_variance / reading.tau**2
        dof = self.noise.prior.dof + reading.evidence.dof
        return Seen(reading.y, reading.noise, dof, -reading.centre / reading.tau, blur)

    def steady(self, block: Block) -> Array:
        """(N,) which units of an oriented block, with its shocks still in, have no noise to remove."""
        if not self.scale.relative:
            return np.zeros(len(block), dtype=bool)
        evidence = self.scale.evidence(block, self.paired)
        size, level = self.traits.size(safe_log(evidence.denominator)), self.traits.seen_level(evidence)
        return is_steady(evidence, self.noise.trend(size, level))

    def unaffected(self, reading: Reading) -> Array:
        """(N,) `no_effect`, but for units too far out for noise. About one unit in all may be such an exception."""
        common = self.centre.common
        noise = reading.noise * reading.tau**2 + common.variance + (common.mean + common.shared_mean) ** 2
        chance = self.no_effect * expit(np.log(self.n_units) - reading.evidence.y**2 / noise / 2)
        return chance + (1 - chance) * reading.traits.true_level.untracked

    def terms(self, covariates: tuple[str, ...]) -> Iterable[Term]:
        yield Term("evidence", "scale", setting="relative" if self.scale.relative else "absolute")
        yield from (Term("evidence", "sign", self.scale.sign), Term("evidence", "offset", self.scale.offset))
        if self.traits.levels is not None:
            yield from self.traits.levels.terms()
        yield from self.noise.terms()
        yield Term("noise", "spread", setting="paired" if self.paired else "within arms")
        yield from self.centre.terms(covariates)
        yield from self.heterogeneity.terms()
        yield from self.prior.terms("prior_shape")


def without_shocks(block: Block, shocks: Array, relative: bool) -> Block:
    """The block with each cell's shared noise (A, K) taken out. An arm's shocks average zero, so the effect stays."""
    numerator, denominator = block.arms
    if relative:
        numerator = numerator / (1 + shocks.clip(-LARGEST_SHOCK, LARGEST_SHOCK))[..., None]
    else:
        numerator = numerator - shocks[..., None] * denominator
    return Block.of_arms(numerator, denominator, block.ids, block.covariates)
