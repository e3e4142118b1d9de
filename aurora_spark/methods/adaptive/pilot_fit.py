"""Fits the pilot to a seeded sample of units, on one executor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.sampling import Sample, Sampler
from aurora_spark.core.views import view
from aurora_spark.methods.adaptive import cells, centre, heterogeneity
from aurora_spark.methods.adaptive.cells import BlindScatter
from aurora_spark.methods.adaptive.centre import Centre, Projection
from aurora_spark.methods.adaptive.evidence import Evidence, Scale
from aurora_spark.methods.adaptive.heterogeneity import Excess, Heterogeneity
from aurora_spark.methods.adaptive.pilot import Pilot, without_shocks
from aurora_spark.methods.adaptive.shape import fit_shape
from aurora_spark.methods.adaptive.traits import TraitModel, Traits, fit_traits
from aurora_spark.methods.adaptive.unit_noise import UnitNoise, fit_unit_noise, is_steady
from aurora_spark.methods.noise import require_scatter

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
# Odd units are left out only if this many ordinary ones remain.
LEAST_ORDINARY = 5


def gather(sampler: Sampler, block: Block) -> Sample:
    """The cells of the sampled units that have data in both arms."""
    block = block.take(sampler.mask(block) & ~np.isnan(block.aggregate))
    return Sample.of(block.ids, *block.arms, block.covariates)


class Units(NamedTuple):
    """The units that the prior is learnt from."""

    block: Block
    evidence: Evidence
    traits: Traits
    trend: Array
    parts: Array  # the cells' contributions
    blind: BlindScatter
    design: Array


def _describe(block: Block, scale: Scale, paired: bool, model: TraitModel, noise: UnitNoise) -> Units:
    evidence = scale.evidence(block, paired)
    traits = model.describe(block, evidence)
    blind = BlindScatter.of(block, evidence, paired)
    design = np.array(np.broadcast_arrays(*centre.design(traits)))
    trend = noise.trend(traits.size, traits.seen_level)
    return Units(block, evidence, traits, trend, cells.contributions(block, evidence.divisor), blind, design)


@dataclass(frozen=True, eq=False)
class PriorFit:
    """The alternation between the centre and the heterogeneity."""

    units: Units
    noise: UnitNoise
    relative: bool
    paired: bool

    def _parts(self, parts: Array) -> Array:
        return parts.sum(axis=0, keepdims=True) if self.paired else parts

    def _exceptional(self, total: Array, residual: Array) -> Array:
        """`total`, raised for units whose residual nothing explains."""
        own = (self.units.parts**2).sum(axis=(0, 1))
        return total * np.maximum(residual**2 / (WILD_EFFECT * (total + own)), 1)

    def centre_noise(self, residual: Array, signal: Array) -> Array:
        """The variance of y that the centre's weights assume."""
        units = self.units
        usual = units.trend * units.evidence.reach
        own = units.blind.variance(residual, usual / (usual + signal)) * units.evidence.reach
        return np.maximum(usual, own / WILD_SCATTER)

    def project(self, residual: Array, signal: Array) -> Projection:
        total = self._exceptional(signal + self.centre_noise(residual, signal), residual)
        return Projection.of(self.units.design, 1 / total)

    def excess(self, fit: Projection, signal: Array) -> tuple[Excess, Array]:
        """The terms of the heterogeneity's equation, and the contributions to the residuals."""
        block, evidence, _, trend, parts, blind, _ = self.units
        residual, visible = fit.residual(evidence.y), 1 - fit.leverage
        if self.relative:
            # The residual is treated - control - m × pooled, over the pooled metric. That is noisy itself, and hides
            # a part of τ²: all of it for a unit with one event.
            shares = block.totals[1] / evidence.denominator
            pooled_parts = parts * (shares * [[-1], [1]])[:, None]
            visible = visible * np.maximum(1 - (pooled_parts.sum(axis=0) ** 2).sum(axis=0), 0)
            parts = parts - (evidence.y - residual) * pooled_parts
        replicated = (np.count_nonzero(block.arms[1], axis=1) > 1).all(axis=0)
        parts = fit.residual(parts) * replicated
        noise = trend * evidence.reach
        for _ in range(SPLIT_ROUNDS):
            dof = blind.dof + (noise_share := noise / (noise + signal))
            noise = self.noise.prior.moderate(trend, dof * blind.variance(residual, noise_share), dof) * evidence.reach
        noise = np.minimum(noise, np.maximum(trend * evidence.reach, noise / NOISY))
        own_variance = (parts.sum(axis=0) ** 2).sum(axis=0)
        total = self._exceptional(signal + noise, residual)
        return Excess(residual**2 * replicated, own_variance, visible * replicated, signal, total), self._parts(parts)

    def solve(self) -> tuple[Centre, Heterogeneity]:
        block, evidence, traits, trend, parts, _, _ = self.units
        residual = evidence.y - np.median(evidence.y)
        # Taking all the variation for real is a safe start, since it weights units about equally.
        found = Heterogeneity.start(float(np.median(residual**2 + trend * evidence.reach)))
        for _ in range(ROUNDS):
            before, signal = found, found.of(traits)
            fit = self.project(residual, signal)
            residual = fit.residual(evidence.y)
            by = np.array([traits.level, traits.bounded_size])
            found = heterogeneity.refit(before, *self.excess(fit, signal), by, self.relative)
            moves = np.append(np.log(found.variance / before.variance), found.slopes - before.slopes)
            if np.abs(moves).max() < TOLERANCE:
                break
        signal = found.of(traits)
        fit = self.project(residual, signal)
        per_total = fit.influence[0] / block.totals[1][:, None]
        rates = ratio(
            (cells.residuals(block) / evidence.divisor * per_total).sum(axis=-1),
            (block.arms[1] * per_total).sum(axis=-1),
            0.0,
        )
        noise = self.centre_noise(residual, signal)
        return centre.fit_centre(fit, evidence.y, noise, self._parts(parts), rates, self.relative), found


def _choose_scale(block: Block, paired: bool) -> Scale:
    """The relative scale needs some units with events."""
    scale = Scale.choose(block)
    return scale if scale.evidence(scale.orient(block), paired).known.sum() >= LEAST_ORDINARY else Scale(False)


def _fit_noise(block: Block, scale: Scale, paired: bool, model: TraitModel) -> UnitNoise:
    evidence = scale.evidence(block, paired)
    blind = BlindScatter.of(block, evidence, paired)
    return fit_unit_noise(evidence, blind, model.describe(block, evidence), scale.relative)


def _odd_units(block: Block, evidence: Evidence, model: TraitModel, noise: UnitNoise) -> dict[str, Array]:
    """Masks (N,), by cause, of the units that say nothing of the others' effects on the relative scale."""
    traits = model.describe(block, evidence)
    return {
        "no_events": ~evidence.known,
        "steady": is_steady(evidence, noise.trend(traits.size, traits.seen_level)),
        "wrong_sign": block.arms[0].min(axis=(0, 1)) < 0,
    }


def _with_shape(pilot: Pilot, calm: Block) -> Pilot:
    reading = pilot.read(calm)
    usual = np.maximum(reading.own_noise, reading.trend * reading.evidence.reach / reading.tau**2)
    dof, zero = pilot.noise.prior.dof + reading.evidence.dof, float(np.median(-reading.centre / reading.tau))
    return replace(pilot, prior=fit_shape(reading.y, reading.own_noise, usual, dof, zero, pilot.heterogeneity))


def fit_pilot(sample: Sample) -> Pilot:
    """From the merged results of `gather`."""
    ids, numerator, denominator, covariates = sample.arrays()
    block = Block.of_arms(numerator, denominator, ids, covariates)
    require_scatter(view(block))
    paired = cells.arms_share_noise(block)
    scale = _choose_scale(block, paired)
    block = scale.orient(block)
    evidence = scale.evidence(block, paired)
    model = fit_traits(block, evidence, scale.relative)
    noise = _fit_noise(block, scale, paired, model)

    odd = _odd_units(block, evidence, model, noise) if scale.relative else {}
    ordinary = evidence.known & ~np.any([*odd.values()], axis=0)
    block = block.take(ordinary if np.count_nonzero(ordinary) >= LEAST_ORDINARY else evidence.known)
    found_centre, found = PriorFit(_describe(block, scale, paired, model, noise), noise, scale.relative, paired).solve()

    calm = without_shocks(block, found_centre.shocks, scale.relative)
    noise, set_aside = _fit_noise(calm, scale, paired, model), {cause: float(odd[cause].mean()) for cause in odd}
    return _with_shape(Pilot(scale, paired, model, noise, found_centre, found, found.doubt, len(ids), set_aside), calm)
