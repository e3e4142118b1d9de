"""`adaptive` and `auto`, in two passes: fit the base model on a sample, then sum the held-out regression."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.core.groups import Groups, picked
from aurora_spark.core.passes import Fit, Pass, combine, for_each_group, unchanged
from aurora_spark.core.problem import Problem
from aurora_spark.core.sampling import in_sample
from aurora_spark.methods.adaptive import correction, held_out, pooling
from aurora_spark.methods.adaptive.base_model import BaseModel, Hyperpriors, fit_base_model
from aurora_spark.methods.adaptive.held_out import GramSums
from aurora_spark.methods.adaptive.model import AdaptiveModel
from aurora_spark.methods.adaptive.overall_effect import overall_pass
from aurora_spark.methods.adaptive.pooling import GroupEvidence
from aurora_spark.methods.base import require_at_least
from aurora_spark.methods.grouped import GroupedMethod, GroupedModel
from aurora_spark.methods.linear.auroral import AuroralPooled
from aurora_spark.methods.linear.stratified import StratifiedModel
from aurora_spark.methods.noise.sample import SAMPLE_UNITS, sample_pass

# The base model is fitted on at most this many of a group's replicates: 32 MB on one executor.
SAMPLE_REPLICATES = 1_000_000
# Auroral has no group axis, and pays only where the noise is far from normal. So a group with fewer units gets it, in
# two more passes, only once the regression without it has shown a gain.
AURORAL_UNITS = 1000


@dataclass(frozen=True)
class Adaptive(GroupedMethod):
    """The method `adaptive`. `max_rows` bounds the held-out rows that fit and score each group's correction."""

    max_rows: int = 400_000
    takes_covariates = True
    with_auroral: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_at_least("max_rows", self.max_rows, 100_000)

    def fit_groups(self, problems: Sequence[Problem], pooled: Any = None) -> Fit[GroupedModel]:
        # Auroral sees every unit: with a coefficient for each replicate, it keeps improving past `max_rows`.
        is_large = np.array([self.with_auroral and one.n_units >= AURORAL_UNITS for one in problems])
        model, auroral = yield combine([_base_pass(problems, pooled), _auroral_pass(problems, is_large)])
        solved, shift = yield combine([self._held_out_pass(model.base, auroral, problems[0]), model.shift_pass()])
        is_corrected = solved.correction.coefficients.any(axis=0)
        if self.with_auroral and (wanted := is_corrected & ~is_large).any():
            auroral = [
                own or later for own, later in zip(auroral, (yield _auroral_pass(problems, wanted)), strict=True)
            ]
            solved = yield self._held_out_pass(model.base, auroral, problems[0])
        model = replace(model, solved=solved, auroral=auroral)
        if (is_corrected & model.overall.is_bounded).any():
            shift = yield model.shift_pass()
        return replace(model, shift=shift)

    def _held_out_pass(self, base: BaseModel, auroral: Sequence[StratifiedModel | None], problem: Problem) -> Pass:
        rates = self.max_rows / len(problem.buckets) / base.n_units
        sizes = np.array([one.n_coefficients if one else 0 for one in auroral]) * np.minimum(rates, 1)
        summarise = partial(_summarise, base, auroral, rates, problem.seed)
        return Pass(summarise, partial(correction.solve, base.prior.design_effect, sizes))

    def evidence(self, problems: Sequence[Problem]) -> Fit[Any]:
        return (yield _sample_pass(problems, partial(_evidence, problems)))

    def pool(self, evidence: Sequence[dict[tuple[bool, float], GroupEvidence]]) -> Hyperpriors:
        by_scale = defaultdict(list)
        for scale, found in (item for batch in evidence for item in batch.items()):
            by_scale[scale].append(found)
        return {
            scale: pooling.learn(found) for scale, found in by_scale.items() if sum(len(one.mean) for one in found) > 1
        }


@dataclass(frozen=True)
class Auto(Adaptive):
    """`adaptive`, with pooled Auroral's estimate as one more feature of the correction."""

    with_auroral = True


def _sample_pass(problems: Sequence[Problem], then: Callable[[Block], Any]) -> Pass:
    return sample_pass(problems, then, min(SAMPLE_UNITS, SAMPLE_REPLICATES / len(problems[0].buckets)))


def _auroral_pass(problems: Sequence[Problem], wanted: Array) -> Pass:
    return for_each_group([AuroralPooled().as_pass(one) if wanted[i] else None for i, one in enumerate(problems)])


def _base_pass(problems: Sequence[Problem], pooled: Hyperpriors | None) -> Pass:
    """Returns the pass whose result is the model before the held-out regression, and before its units add up."""
    both = combine([_sample_pass(problems, unchanged), overall_pass(problems)])
    return replace(both, solve=partial(_base_model, problems, pooled, both.solve))


def _base_model(
    problems: Sequence[Problem], pooled: Hyperpriors | None, solve: Callable[[Any], Any], statistics: Any
) -> AdaptiveModel:
    sample, overall = solve(statistics)
    return AdaptiveModel.of(fit_base_model(problems, pooled, sample, overall.log_odds)[0], overall, problems[0])


def _evidence(problems: Sequence[Problem], block: Block) -> dict[tuple[bool, float], GroupEvidence]:
    base, evidence = fit_base_model(problems, {}, block)
    members = defaultdict(list)
    for group, scale in enumerate(base.scales()):
        if base.is_fitted[group]:
            members[scale].append(group)
    return {scale: picked(evidence, np.array(groups)) for scale, groups in members.items()}


def _summarise(
    base: BaseModel, auroral: Sequence[StratifiedModel | None], rates: Array, seed: int, block: Block
) -> GramSums | None:
    if not len(block := block.take(in_sample(block, rates, seed) & (block.count > 1))):
        return None
    groups, rivals = Groups.of(block, len(rates)), np.full(block.z.shape, np.nan)
    for model, span in zip(auroral, groups.spans, strict=True):
        if model is not None and span.stop > span.start:
            rivals[:, span] = model.held_out(block.take(span))
    return held_out.summarise(base.noise, base.prior, block, groups, rivals)
