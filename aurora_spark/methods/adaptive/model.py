"""The fitted default: the base model's posterior, corrected and made to add up, for any block of its groups."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from aurora_spark.core.block import Array, Block
from aurora_spark.core.groups import Groups, mapped, picked
from aurora_spark.core.passes import Pass
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding, Term
from aurora_spark.methods.adaptive import centre, estimates, features, terms
from aurora_spark.methods.adaptive.adding_up import EffectSums, Shift
from aurora_spark.methods.adaptive.base_model import ODD_UNITS, BaseModel
from aurora_spark.methods.adaptive.correction import Solved
from aurora_spark.methods.adaptive.draws import draw_effects
from aurora_spark.methods.adaptive.estimates import LiftScale
from aurora_spark.methods.adaptive.overall_effect import OverallEffect, overall_pass
from aurora_spark.methods.adaptive.parts import are_large, leading_covariates
from aurora_spark.methods.adaptive.posterior import Posterior, Update, bayes
from aurora_spark.methods.base import LiftModel, Lifts, Prediction
from aurora_spark.methods.grouped import GroupedModel
from aurora_spark.methods.linear.stratified import StratifiedModel
from aurora_spark.methods.noise.model import Units
from aurora_spark.methods.noise.sample import NO_SCATTER


class Assessed(NamedTuple):
    """A block's units, from their summaries to their corrected `posterior`."""

    block: Block  # prepared
    groups: Groups
    units: Units
    update: Update
    posterior: Posterior


@dataclass(frozen=True, eq=False)
class AdaptiveModel(GroupedModel):
    """The fitted default method of G groups.

    `auroral` holds each group's pooled Auroral, or None. `problem` is the first group's.
    """

    base: BaseModel
    overall: OverallEffect
    problem: Problem
    solved: Solved
    auroral: Sequence[StratifiedModel | None]
    shift: Shift

    @classmethod
    def of(cls, base: BaseModel, overall: OverallEffect, problem: Problem) -> AdaptiveModel:
        """Returns the model whose posteriors are the base model's."""
        n_groups = len(base.n_units)
        return cls(base, overall, problem, Solved.none(n_groups), [None] * n_groups, Shift.none(n_groups))

    @property
    def confidence(self) -> float:
        """The confidence of the intervals."""
        return self.problem.level

    def predict(self, block: Block) -> Prediction:
        found = self.assess(block)
        theta, positive = estimates.with_bounds(found.posterior, estimates.moments(found.posterior), self.confidence)
        return self._effects(found, theta, positive)

    def means_and_errors(self, block: Block) -> tuple[Array, Array]:
        found = self.assess(block)
        sign = found.groups.each(self.base.noise.scale.sign)
        return estimates.moments(found.posterior).mean_times(found.units.true_level, sign)

    def held_out_estimates(self, block: Block, kept: Array) -> Array:
        """Returns the base model's estimates, with a centre that has not seen the other buckets either."""
        prior = self.base.prior._replace(centre=self.base.prior.centre.from_only(kept))
        model = replace(self.of(self.base._replace(prior=prior), self.overall, self.problem), shift=self.shift)
        numerator, denominator = (values[:, kept] for values in block.arms)
        own = Block.of_arms(numerator, denominator, block.ids, block.covariates, block.groups)
        return model.means_and_errors(own)[0]

    def predict_lifts(self, block: Block, threshold: float) -> tuple[Prediction, Lifts]:
        return self._predict_lifts(block, threshold, for_roll_up=False)

    def predict_verdicts(self, block: Block, threshold: float) -> tuple[Prediction, Lifts]:
        return self._predict_lifts(block, threshold, for_roll_up=True)

    def _predict_lifts(self, block: Block, threshold: float, for_roll_up: bool) -> tuple[Prediction, Lifts]:
        found = self.assess(block)
        posterior, conversion = found.posterior, self._conversion(found)
        theta = estimates.moments(posterior)
        beyond = conversion.beyond(posterior, theta, threshold)
        if for_roll_up:
            # Within the threshold, at most a tail lies past it. Twice that leaves room for the quantiles' tolerance.
            near = np.flatnonzero(beyond <= (1 - self.confidence) * (1 - posterior.unaffected))
            bounded, _ = estimates.with_bounds(picked(posterior, near), picked(theta, near), self.confidence)
            theta.lower[near], theta.upper[near], positive = bounded.lower, bounded.upper, np.nan * beyond
        else:
            theta, positive = estimates.with_bounds(posterior, theta, self.confidence)
        lifts = conversion.lifts(theta, beyond, found.units.own.known, self.confidence)
        if for_roll_up:
            # A unit that is unlikely to be past the threshold is no likelier to be further, and is never called.
            likely, beyond_shared = np.flatnonzero(beyond > 0.5), np.zeros(len(block))
            shared = (found.update.centre + found.groups.each(self.shift.common))[likely]
            beyond_shared[likely] = picked(conversion, likely).beyond(
                picked(posterior, likely), picked(theta, likely), threshold, shared
            )
            lifts = lifts._replace(beyond_shared=beyond_shared)
        return self._effects(found, theta, positive), lifts

    def draw_lifts(self, block: Block, n_draws: int, rng: Generator) -> Array:
        found = self.assess(block)
        moves = self._shared_moves(block, found)
        theta = draw_effects(
            self.base.prior, self.overall.is_clear, found.groups, found.update, found.posterior, moves, n_draws, rng
        )
        conversion = mapped(lambda values: values.astype(theta.dtype), self._conversion(found))
        for draw in theta:
            draw[:] = conversion.lift(conversion.gain * draw)
        return theta

    def _shared_moves(self, block: Block, found: Assessed) -> Array:
        """Returns how far (M, N) units move with a standard error of the centre's terms, the shock and the shift."""
        fitted, groups, posterior = self.base.prior.centre, found.groups, found.posterior
        from_centre, follows = (
            np.einsum("jn,jn->n", posterior.weights, values) / np.maximum(1 - posterior.zero, 1e-12)
            for values in (found.update.from_centre, self._follows(found))
        )
        of_terms = np.array(fitted.moves(groups, centre.design(found.units, block.covariates))) * from_centre
        shock = np.broadcast_to(np.sqrt(groups.each(fitted.shock_variance)), follows.shape)
        return np.vstack([of_terms, shock, groups.each(self.shift.common) * follows])

    def assess(self, block: Block) -> Assessed:
        """Returns the units' summaries and their posterior, each computed once."""
        found = self._corrected(block)
        if not self.shift.own.any():
            return found
        posterior = self.shift.apply(found.groups, found.posterior, self._follows(found), self._weights(block, found))
        return found._replace(posterior=posterior)

    def shift_pass(self) -> Pass:
        """Returns the pass over every unit whose result is the `Shift` that makes them add up."""
        return Pass(self._sum_effects, self._solve_shift)

    def _sum_effects(self, block: Block) -> EffectSums | None:
        is_wanted = self.overall.is_bounded & self.base.is_fitted
        if not len(block := block.take(is_wanted[Groups.of(block).index])):
            return None
        found = self._corrected(block)
        return EffectSums.of(found.groups, found.posterior, self._follows(found), self._weights(block, found))

    def _solve_shift(self, sums: EffectSums | None) -> Shift:
        return Shift.none(len(self.auroral)) if sums is None else Shift.solve(self.overall, sums)

    def _follows(self, found: Assessed) -> Array:
        """Returns how far each normal (J, N) follows a common lift: as it does m, or wholly if that was the shock."""
        shock = found.groups.each(self.base.prior.centre.shock_share) * (1 - found.units.constant)
        return shock + (1 - shock) * found.update.from_centre

    def _weights(self, block: Block, found: Assessed) -> Array:
        """Returns what one unit of each θ (N,) adds to the overall effect."""
        sign = found.groups.each(self.base.noise.scale.sign)
        return self.overall.weights(block, found.groups) * sign * found.units.true_level.mean

    def _corrected(self, block: Block) -> Assessed:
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

    def _conversion(self, found: Assessed) -> LiftScale:
        return LiftScale.of(found.block, found.groups, found.units, self.base.noise.scale, self.base.has_control)

    def draw_parts(self, block: Block, parents: Array, n_draws: int, rng: Generator) -> tuple[Array, Array]:
        parts, lifts = Groups.of(block, len(parents)), np.empty((n_draws, len(block)), np.float32)
        is_large, differing = are_large(self.base.noise, block, parents), np.full(len(parents), np.nan)
        # Each kind of part starts from the same random numbers, so no group's draws depend on the groups beside it.
        in_large, for_small = is_large[parts.index], deepcopy(rng)
        if is_large.any():
            own = replace(block, groups=(np.cumsum(is_large) - 1)[parts.index]).take(in_large)
            own = replace(own, covariates=leading_covariates(self.base.prior.centre, own, parents[is_large]))
            model = self._refitted(own, parents[is_large])
            lifts[:, in_large], differing[is_large] = model.draw_lifts(own, n_draws, rng), model.chances_of_differing()
        if not in_large.all():
            own = replace(block, groups=parents[parts.index]).take(~in_large)
            lifts[:, ~in_large] = self.draw_lifts(own, n_draws, for_small)
        return lifts, differing

    def _refitted(self, block: Block, parents: Array) -> AdaptiveModel:
        """Returns the model of parts, each with its own prior. The regression was learnt on the group's, and goes."""
        sizes = Groups.of(block, len(parents)).sizes.tolist()
        overall = overall_pass([replace(self.problem, n_units=size) for size in sizes]).over(block)
        model = self.of(self.base.refitted(block, parents, overall.log_odds), overall, self.problem)
        return replace(model, shift=model.shift_pass().over(block))

    def refitted(self, block: Block) -> LiftModel | None:
        parent = np.zeros(1, dtype=int)
        return self._refitted(block, parent) if are_large(self.base.noise, block, parent).item() else None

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
