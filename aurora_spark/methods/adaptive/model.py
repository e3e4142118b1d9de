"""The fitted default: the base model's posterior, moved by the held-out regression, for any block of its groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from aurora_spark.core.block import Array, Block
from aurora_spark.core.groups import Groups, mapped, picked
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding, Term
from aurora_spark.methods.adaptive import centre, estimates, features, terms
from aurora_spark.methods.adaptive.base_model import ODD_UNITS, BaseModel
from aurora_spark.methods.adaptive.correction import Correction, Solved
from aurora_spark.methods.adaptive.draws import draw_effects
from aurora_spark.methods.adaptive.estimates import Conversion
from aurora_spark.methods.adaptive.posterior import Posterior, Update, bayes
from aurora_spark.methods.base import LiftModel, Lifts, Prediction
from aurora_spark.methods.grouped import GroupedModel
from aurora_spark.methods.linear.stratified import StratifiedModel
from aurora_spark.noise.model import Units
from aurora_spark.noise.sample import NO_SCATTER


class Assessed(NamedTuple):
    """A block's units, from their summaries to their corrected `posterior`."""

    block: Block  # prepared
    groups: Groups
    units: Units
    update: Update
    posterior: Posterior


@dataclass(frozen=True, eq=False)
class AdaptiveModel(GroupedModel):
    """`auroral` holds each group's pooled Auroral, or None. `confidence` is that of the intervals."""

    base: BaseModel
    solved: Solved
    auroral: Sequence[StratifiedModel | None]
    confidence: float

    def predict(self, block: Block) -> Prediction:
        found = self.assess(block)
        theta, positive = estimates.with_bounds(found.posterior, estimates.moments(found.posterior), self.confidence)
        return self._effects(found, theta, positive)

    def predict_lifts(self, block: Block, threshold: float) -> tuple[Prediction, Lifts]:
        return self._predict_lifts(block, threshold, all_bounds=True)

    def predict_verdicts(self, block: Block, threshold: float) -> tuple[Prediction, Lifts]:
        return self._predict_lifts(block, threshold, all_bounds=False)

    def _predict_lifts(self, block: Block, threshold: float, all_bounds: bool) -> tuple[Prediction, Lifts]:
        found = self.assess(block)
        posterior, conversion = found.posterior, self._conversion(found)
        theta = estimates.moments(posterior)
        beyond = conversion.beyond(posterior, theta, threshold)
        if all_bounds:
            theta, positive = estimates.with_bounds(posterior, theta, self.confidence)
        else:
            # Within the threshold, at most a tail lies past it. Twice that leaves room for the quantiles' tolerance.
            near = np.flatnonzero(beyond <= (1 - self.confidence) * (1 - posterior.unaffected))
            bounded, _ = estimates.with_bounds(picked(posterior, near), picked(theta, near), self.confidence)
            theta.lower[near], theta.upper[near], positive = bounded.lower, bounded.upper, np.nan * beyond
        lifts = conversion.lifts(theta, beyond, found.units.own.known, self.confidence)
        return self._effects(found, theta, positive), lifts

    def draw_lifts(self, block: Block, n_draws: int, rng: Generator) -> Array:
        found, prior = self.assess(block), self.base.prior
        moves = np.array(prior.centre.moves(found.groups, centre.design(found.units, block.covariates)))
        theta = draw_effects(prior, found.groups, found.update, found.posterior, moves, n_draws, rng)
        conversion = mapped(lambda values: values.astype(theta.dtype), self._conversion(found))
        for draw in theta:
            draw[:] = conversion.lift(conversion.gain * draw)
        return theta

    def assess(self, block: Block) -> Assessed:
        """Returns the units' summaries and their posterior, each computed once."""
        groups = Groups.of(block, len(self.auroral))
        prepared = self.base.noise.prepare(block, groups)
        units = self.base.noise.describe(prepared, groups)
        update = bayes(self.base.prior, groups, units, block.covariates)
        found = Assessed(prepared, groups, units, update, update.posterior)
        if not self.solved.correction.coefficients.any():
            return found
        tested = (block.count > 1) * units.own.known * (1 - units.constant)
        return found._replace(posterior=self.solved.correction.apply(groups, update, self._move(block, found), tested))

    def _move(self, block: Block, found: Assessed) -> Array:
        """Returns how far the held-out regression moves each unit's mean of θ."""
        prepared, groups, units, update, posterior = found
        coefficients, (mean, variance) = self.solved.correction.coefficients, posterior.moments()
        built = features.build(prepared, units, update, mean, variance)
        move = groups.linear(coefficients[:-1], (one.values for one in built)) * np.sqrt(update.signal)
        to_theta = groups.each(self.base.noise.scale.sign) / units.true_level.mean
        start = mean + groups.each(self.base.prior.centre.shock_mean)
        for auroral, weight, span in zip(self.auroral, coefficients[-1], groups.spans, strict=True):
            if auroral is not None and weight and span.stop > span.start:
                move[span] += weight * (auroral.predict(block.take(span)).estimate * to_theta[span] - start[span])
        return move

    def _effects(self, found: Assessed, theta: estimates.Interval, positive: Array) -> Prediction:
        sign = found.groups.each(self.base.noise.scale.sign)
        return estimates.effects(theta, positive, found.units.true_level, sign, self.confidence)

    def _conversion(self, found: Assessed) -> Conversion:
        return Conversion.of(found.block, found.groups, found.units, self.base.noise.scale, self.base.has_control)

    def refitted_parts(self, block: Block, parents: Array) -> GroupedModel:
        # The regression was learnt on the group's prior, so a part with its own has no use for it.
        base, correction = self.base.refitted(block, parents), picked(self.solved.correction, parents)
        kept = np.isnan(base.prior.effects_differ)
        correction = mapped(partial(np.where, kept), correction, Correction.none(len(parents)))
        auroral = [self.auroral[parent] for parent in parents]
        return replace(self, base=base, solved=self.solved._replace(correction=correction), auroral=auroral)

    def refitted(self, block: Block) -> LiftModel | None:
        model = self.refitted_parts(block, np.zeros(1, dtype=int))
        return None if np.isnan(model.chance_of_differing()) else model

    def chances_of_differing(self) -> Array:
        return self.base.prior.effects_differ

    def failures(self) -> list[str | None]:
        return [None if is_fitted else NO_SCATTER for is_fitted in self.base.is_fitted]

    def terms_by_group(self, problems: Sequence[Problem]) -> list[list[Term]]:
        return terms.by_group(self.base, self.solved, self.auroral, problems)

    def findings_by_group(self) -> list[list[Finding]]:
        figures = zip(
            self.base.prior.no_effect.tolist(), self.base.odd_shares.T.tolist(), self.solved.findings, strict=True
        )
        return [
            [
                Finding("prob_no_effect", None, no_effect),
                *(Finding("odd_units", cause, share) for cause, share in zip(ODD_UNITS, shares, strict=True) if share),
                *held_out,
            ]
            for no_effect, shares, held_out in figures
        ]
