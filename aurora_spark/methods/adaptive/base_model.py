"""The base model of a batch of groups: their noise and their priors, fitted to a sample on one executor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.core.groups import Groups, mapped, picked
from aurora_spark.core.problem import Problem
from aurora_spark.lifts.overall_sums import control_variate
from aurora_spark.methods.adaptive.pooling import GroupEvidence, Hyperprior
from aurora_spark.methods.adaptive.prior import Prior, fit_prior
from aurora_spark.methods.adaptive.tail import Tail
from aurora_spark.methods.noise.fit import Sampled, fit_noise
from aurora_spark.methods.noise.model import NoiseModel

# Why a unit may be left out of the prior's fit.
ODD_UNITS = ("no_events", "steady", "wrong_sign")
# The log odds of a fit that is told of no clear overall effect.
NO_OVERALL_EFFECT = np.array([-np.inf])

# Only groups on one scale can teach each other. The key is whether it is relative, and its sign.
Hyperpriors = Mapping[tuple[bool, float], Hyperprior]


class BaseModel(NamedTuple):
    """The model of G groups, before the held-out regression. Every array has the groups along its last axis."""

    noise: NoiseModel
    prior: Prior
    is_fitted: Array  # whether the sample showed any scatter
    has_control: Array  # whether the control arm has any event
    odd_shares: Array  # (3, G) the sample's shares of ODD_UNITS
    n_units: Array

    def scales(self) -> list[tuple[bool, float]]:
        """Returns each group's key in `Hyperpriors`."""
        return list(zip(self.noise.scale.relative.tolist(), self.noise.scale.sign.tolist(), strict=True))

    def refitted(self, block: Block, parents: Array, overall_log_odds: Array) -> BaseModel:
        """Returns the model of parts of the groups, each with a prior of its own. The noise model stays."""
        noise, block = picked(self.noise, parents), block.take(~np.isnan(block.aggregate))
        groups, tail = Groups.of(block, len(parents)), picked(self.prior.tail, parents)
        prior, _ = fit_prior(noise, Sampled.of(noise, block, groups), groups, tail, overall_log_odds, Hyperprior())
        return BaseModel(noise, prior, *(values[..., parents] for values in self[2:]))


def fit_base_model(
    problems: Sequence[Problem], pooled: Hyperpriors | None, block: Block, overall_log_odds: Array = NO_OVERALL_EFFECT
) -> tuple[BaseModel, GroupEvidence]:
    """Returns the model of a sample, and what its groups have to teach. Groups that are `pooled` share their noise."""
    groups, n_units = Groups.of(block, len(problems)), np.array([problem.n_units for problem in problems])
    if pooled is not None:
        most_weighted = max(problems, key=lambda one: one.weights.design_effect if one.weights else 0)
        noise, sample = fit_noise(block, sources := Groups.single(len(block)), [most_weighted])
        noise = picked(noise, np.zeros(groups.n, dtype=int))
    else:
        (noise, sample), sources = fit_noise(block, groups, problems), groups
    own, relative = sample.units.own, noise.scale.relative
    odd = np.array([~own.known, sample.units.constant > 0.5, sample.wrong_sign])
    is_fitted = (sources.sum(own.dof) > 0) & (groups.sizes > 0)
    has_control = groups.sum(block.arms.numerator[0].any(axis=0)) > 0

    tail = Tail.fit(groups, sample.units, n_units, relative, problems[0].is_total)
    overall = control_variate(problems)
    prior, evidence = fit_prior(noise, sample, groups, tail, overall_log_odds, Hyperprior(), overall)
    for (is_relative, sign), hyperprior in (pooled or {}).items():
        if (applies := (relative == is_relative) & (noise.scale.sign == sign)).any():
            taught = fit_prior(noise, sample, groups, tail, overall_log_odds, hyperprior, overall)[0]
            prior = mapped(partial(np.where, applies), taught, prior)
    return BaseModel(noise, prior, is_fitted, has_control, groups.mean(odd, np.ones(len(block))), n_units), evidence
