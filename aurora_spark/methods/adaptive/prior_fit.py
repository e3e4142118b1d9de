"""Fits the centre and the heterogeneity in turn, since the weights of each depend on the other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.methods.adaptive import cells, centre, heterogeneity
from aurora_spark.methods.adaptive.cells import BlindScatter
from aurora_spark.methods.adaptive.centre import Centre, Projection
from aurora_spark.methods.adaptive.evidence import Evidence, Scale
from aurora_spark.methods.adaptive.heterogeneity import Excess, Heterogeneity
from aurora_spark.methods.adaptive.traits import TraitModel, Traits
from aurora_spark.methods.adaptive.unit_noise import UnitNoise

# The weights depend on τ², so the fit repeats until log τ² and its slopes move by less than this, or this often.
TOLERANCE, ROUNDS = 0.05, 10
# A unit's own scatter lowers its weight in the centre only beyond this many times the trend. Short of that, weights
# that ignore the scatter keep the centre unbiased under skewed noise.
WILD_SCATTER = 100.0
# A unit is an exception, and loses weight, where its squared residual is this many times all that could explain it.
# Skewed noise never gets there, since a large event raises the unit's own variance with it.
WILD_EFFECT = 36.0
# Rounds of splitting a unit's residual into effect and noise, for the weights of the heterogeneity's equation.
SPLIT_ROUNDS = 3
# Those weights follow a unit's own scatter only beyond this many times the trend. Nearer, they would mistake a large
# effect for noise, and τ² would come out too low.
NOISY = 3.0


@dataclass(frozen=True, eq=False)
class PriorFit:
    """The units that the prior is learnt from. Arrays are (N,), as are `residual` and `signal`, which is τ²(unit)."""

    block: Block
    evidence: Evidence
    traits: Traits
    trend: Array
    parts: Array  # (A, K, N) the cells' contributions
    blind: BlindScatter
    design: Array  # (P, N)
    noise: UnitNoise
    relative: bool
    paired: bool

    @classmethod
    def of(cls, block: Block, scale: Scale, paired: bool, model: TraitModel, noise: UnitNoise) -> PriorFit:
        """From an oriented block in which every unit is `known`."""
        evidence = scale.evidence(block, paired)
        traits = model.describe(block, evidence)
        trend, parts = noise.trend(traits.size, traits.seen_level), cells.contributions(block, evidence.divisor)
        blind, design = BlindScatter.of(block, evidence, paired), np.array(np.broadcast_arrays(*centre.design(traits)))
        return cls(block, evidence, traits, trend, parts, blind, design, noise, scale.relative, paired)

    def _independent(self, parts: Array) -> Array:
        """Where the arms share noise, the independent piece is the bucket and not the cell."""
        return parts.sum(axis=0, keepdims=True) if self.paired else parts

    def _exceptional(self, total: Array, residual: Array) -> Array:
        """`total`, raised for units whose residual nothing explains."""
        own = (self.parts**2).sum(axis=(0, 1))
        return total * np.maximum(residual**2 / (WILD_EFFECT * (total + own)), 1)

    def centre_noise(self, residual: Array, signal: Array) -> Array:
        """The variance of y that the centre's weights assume."""
        usual = self.trend * self.evidence.reach
        own = self.blind.variance(residual, usual / (usual + signal)) * self.evidence.reach
        return np.maximum(usual, own / WILD_SCATTER)

    def heterogeneity_noise(self, residual: Array, signal: Array) -> Array:
        """The variance of y that the heterogeneity's weights assume."""
        reach = self.evidence.reach
        noise = usual = self.trend * reach
        for _ in range(SPLIT_ROUNDS):
            noise_share = noise / (noise + signal)
            dof = self.blind.dof + noise_share
            noise = self.noise.prior.moderate(self.trend, dof * self.blind.variance(residual, noise_share), dof) * reach
        return np.minimum(noise, np.maximum(usual, noise / NOISY))

    def project(self, residual: Array, signal: Array) -> Projection:
        """The centre's weighted least squares."""
        total = self._exceptional(signal + self.centre_noise(residual, signal), residual)
        return Projection.of(self.design, 1 / total)

    def excess(self, fit: Projection, signal: Array) -> tuple[Excess, Array]:
        """The terms of the heterogeneity's equation, and the contributions to the residuals."""
        parts, residual, visible = self.parts, fit.residual(self.evidence.y), 1 - fit.leverage
        if self.relative:
            # The residual is treated - control - m × pooled, over the pooled metric. That is noisy itself, and hides
            # a part of τ²: all of it for a unit with one event.
            shares = self.block.totals.denominator / self.evidence.denominator
            pooled_parts = parts * (shares * [[-1], [1]])[:, None]
            visible = visible * np.maximum(1 - (pooled_parts.sum(axis=0) ** 2).sum(axis=0), 0)
            parts = parts - (self.evidence.y - residual) * pooled_parts
        replicated = (np.count_nonzero(self.block.arms.denominator, axis=1) > 1).all(axis=0)
        parts = fit.residual(parts) * replicated
        own_variance = (parts.sum(axis=0) ** 2).sum(axis=0)
        total = self._exceptional(signal + self.heterogeneity_noise(residual, signal), residual)
        excess = Excess(residual**2 * replicated, own_variance, visible * replicated, signal, total)
        return excess, self._independent(parts)

    def cell_rates(self, fit: Projection) -> Array:
        """(A, K) how far each cell runs above its arm in units of y, as a mean over units with the centre's weights."""
        per_total = fit.influence[0] / self.block.totals.denominator[:, None]
        residuals = cells.residuals(self.block) / self.evidence.divisor
        return ratio((residuals * per_total).sum(axis=-1), (self.block.arms.denominator * per_total).sum(axis=-1), 0.0)

    def solve(self) -> tuple[Centre, Heterogeneity]:
        """Alternates until the heterogeneity settles, then shrinks the centre's coefficients."""
        y, slope_traits = self.evidence.y, heterogeneity.slope_traits(self.traits)
        residual = y - np.median(y)
        # Taking all the variation for real is a safe start, since it weights units about equally.
        found = Heterogeneity.start(float(np.median(residual**2 + self.trend * self.evidence.reach)))
        for _ in range(ROUNDS):
            before, signal = found, found.of(self.traits)
            fit = self.project(residual, signal)
            residual = fit.residual(y)
            found = heterogeneity.refit(before, *self.excess(fit, signal), slope_traits, self.relative)
            moves = np.append(np.log(found.variance / before.variance), found.slopes - before.slopes)
            if np.abs(moves).max() < TOLERANCE:
                break
        signal = found.of(self.traits)
        fit, noise = self.project(residual, signal), self.centre_noise(residual, signal)
        parts = self._independent(self.parts)
        return centre.fit_centre(fit, y, noise, parts, self.cell_rates(fit), self.relative), found
