"""Fits the pilot to a seeded sample of units, on one executor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.core.problem import Problem
from aurora_spark.core.sampling import Sample, Sampler
from aurora_spark.methods.adaptive import cells
from aurora_spark.methods.adaptive.cells import BlindScatter
from aurora_spark.methods.adaptive.evidence import Evidence, Scale
from aurora_spark.methods.adaptive.levels import fit_levels
from aurora_spark.methods.adaptive.pilot import Pilot, without_shocks
from aurora_spark.methods.adaptive.prior_fit import PriorFit
from aurora_spark.methods.adaptive.shape import fit_shape
from aurora_spark.methods.adaptive.sparsity import fit_sparsity
from aurora_spark.methods.adaptive.traits import TraitModel, fit_traits, safe_log
from aurora_spark.methods.adaptive.unit_noise import UnitNoise, fit_unit_noise, is_steady
from aurora_spark.noise.model import require_scatter
from aurora_spark.noise.views import view

# Odd units are left out only if this many ordinary ones remain.
LEAST_ORDINARY = 5
# A segment with fewer units says too little of its own prior, and keeps the group's.
SEGMENT_UNITS = 30


def gather(sampler: Sampler, block: Block) -> Sample:
    """The cells of the sampled units that have data in both arms."""
    block = block.take(sampler.mask(block) & ~np.isnan(block.aggregate))
    return Sample.of(block.ids, *block.arms, block.covariates)


def _choose_scale(block: Block, paired: bool, problem: Problem | None) -> Scale:
    """The relative scale needs some units with events."""
    scale = Scale.choose(block, problem)
    return scale if scale.evidence(scale.orient(block), paired).known.sum() >= LEAST_ORDINARY else Scale(False)


def _fit_noise(block: Block, evidence: Evidence, scale: Scale, paired: bool, model: TraitModel) -> UnitNoise:
    blind = BlindScatter.of(block, evidence, paired)
    return fit_unit_noise(evidence, blind, model.describe(block, evidence), scale.relative)


def _has_wrong_sign(block: Block, scale: Scale) -> Array:
    return (np.sum if scale.adjusted else np.min)(block.arms.numerator, axis=(0, 1)) < 0


def _odd_units(block: Block, evidence: Evidence, model: TraitModel, noise: UnitNoise, scale: Scale) -> dict[str, Array]:
    """Masks (N,), by cause, of the units that say nothing of the others' effects on the relative scale."""
    traits = model.describe(block, evidence)
    return {
        "no_events": ~evidence.known,
        "steady": is_steady(evidence, noise.trend(traits.size, traits.seen_level)),
        "wrong_sign": _has_wrong_sign(block, scale),
    }


def _can_leave_out(odd: Array, evidence: Evidence) -> bool:
    """Whether there are odd units, and enough others to learn from."""
    return bool(odd.any() and np.count_nonzero(evidence.known & ~odd) >= LEAST_ORDINARY)


def _first_fit(
    block: Block, evidence: Evidence, scale: Scale, paired: bool, has_empty: bool | None
) -> tuple[TraitModel, UnitNoise]:
    """The traits and the noise, by which steady units are told. Refunds would pass for noise, so they are left out."""
    if scale.relative and _can_leave_out(wrong_sign := _has_wrong_sign(block, scale), evidence):
        block, evidence = block.take(~wrong_sign), evidence.take(~wrong_sign)
    model = fit_traits(block, evidence, scale.relative, has_empty)
    return model, _fit_noise(block, evidence, scale, paired, model)


def _with_ordinary_levels(
    model: TraitModel, block: Block, evidence: Evidence, odd: dict[str, Array], has_empty: bool | None
) -> TraitModel:
    """Fits the levels again if some units are steady, since those make the others' levels seem surer than they are.

    Units with no events stay in: they show how low a level can be.
    """
    left_out = odd["steady"] | odd["wrong_sign"]
    if not (odd["steady"].any() and _can_leave_out(left_out, evidence)):
        return model
    evidence = evidence.take(~left_out)
    size = model.size(safe_log(evidence.denominator))
    return replace(model, levels=fit_levels(block.take(~left_out), evidence, size, has_empty))


def _with_shape(pilot: Pilot, calm: Block) -> Pilot:
    reading = pilot.read(calm)
    usual = np.maximum(reading.own_noise, reading.trend * reading.evidence.reach / reading.tau**2)
    seen = pilot.seen(reading)._replace(noise=reading.own_noise)
    prior = fit_shape(seen.y, seen.noise, usual, seen.dof, float(np.median(seen.zero)), pilot.heterogeneity)
    common = pilot.centre.common
    sparsity = fit_sparsity(
        seen, usual, abs(common.mean) / np.sqrt(common.variance + 1e-300), pilot.heterogeneity, prior
    )
    level_variance = float(np.average(reading.traits.true_level.log_variance, weights=(1 + usual) ** -2.0))
    return replace(pilot, prior=prior, sparsity=sparsity, level_variance=level_variance)


def _teaching(block: Block, evidence: Evidence, odd: dict[str, Array]) -> Block:
    """The units that the prior is learnt from."""
    left_out = np.any([*odd.values()], axis=0)
    return block.take(evidence.known & ~left_out if _can_leave_out(left_out, evidence) else evidence.known)


def refit_prior(pilot: Pilot, block: Block) -> Pilot | None:
    """With the centre, τ and shape of these units alone, or None if they are too few. The noise model stays."""
    scale = pilot.scale
    block = scale.orient(block.take(~np.isnan(block.aggregate)))
    if len(block) < SEGMENT_UNITS:
        return None
    evidence = scale.evidence(block, pilot.paired)
    odd = _odd_units(block, evidence, pilot.traits, pilot.noise, scale) if scale.relative else {}
    if len(block := _teaching(block, evidence, odd)) < SEGMENT_UNITS:
        return None
    found_centre, found = PriorFit.of(block, scale, pilot.paired, pilot.traits, pilot.noise).solve()
    pilot = replace(pilot, centre=found_centre, heterogeneity=found, prior=found.doubt)
    return _with_shape(pilot, pilot.calm(block))


def fit_pilot(sample: Sample, problem: Problem | None = None) -> Pilot:
    """From the merged results of `gather`."""
    ids, numerator, denominator, covariates = sample.arrays()
    block = Block.of_arms(numerator, denominator, ids, covariates)
    require_scatter(view(block))
    paired = cells.arms_share_noise(block)
    scale = _choose_scale(block, paired, problem)
    block = scale.orient(block)
    evidence = scale.evidence(block, paired)
    has_empty = problem.as_counted.has_empty_cells if problem and problem.as_counted else None
    model, noise = _first_fit(block, evidence, scale, paired, has_empty)

    odd: dict[str, Array] = {}
    if scale.relative:
        odd = _odd_units(block, evidence, model, noise, scale)
        model = _with_ordinary_levels(model, block, evidence, odd, has_empty)
    share = float(evidence.treated_share[evidence.known].mean())
    block = _teaching(block, evidence, odd)
    found_centre, found = PriorFit.of(block, scale, paired, model, noise).solve()

    calm = without_shocks(block, found_centre.shocks, scale.relative)
    noise = _fit_noise(calm, scale.evidence(calm, paired), scale, paired, model)
    set_aside = {cause: float(odd[cause].mean()) for cause in odd}
    pilot = Pilot(scale, paired, model, noise, found_centre, found, found.doubt, len(ids), set_aside, share)
    return _with_shape(pilot, calm)
