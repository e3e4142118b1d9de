"""CC-L (Coey and Cunningham): least squares of the held-out replicate on one summary of the others."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.core.moments import Moments
from aurora_spark.methods.linear.stratified import Rule, Stratified


class MeanRule(Rule):
    @staticmethod
    def summary(block: Block) -> Array:
        return block.held_out_means()

    def feature_names(self) -> list[str]:
        return ["mean"]

    def held_out(self, block: Block) -> Array:
        return self.intercepts[:, None] + self.weights * self.summary(block) + self.side @ block.covariates

    def predict(self, block: Block) -> Array:
        return block.compact(self.held_out(block)).mean(axis=0)


class AggregateRule(MeanRule):
    @staticmethod
    def summary(block: Block) -> Array:
        return block.held_out_aggregates()

    def feature_names(self) -> list[str]:
        return ["aggregate"]


@dataclass(frozen=True)
class CCL(Stratified):
    """One regression per held-out bucket. Incomplete units are pooled over their hold-outs."""

    rule_type: ClassVar[type[MeanRule]] = MeanRule

    def n_features(self, count: int) -> int:
        return 1

    def moments(self, stratum: Block, count: int) -> tuple[Moments, ...]:
        summary, response = stratum.compact(self.rule_type.summary(stratum)), stratum.compact(stratum.z)
        side = stratum.covariates
        if count < len(stratum.z):
            return (Moments.of(np.vstack([summary.ravel(), np.tile(side, count), response.ravel()])),)
        return tuple(Moments.of(np.vstack([x, side, y])) for x, y in zip(summary, response, strict=True))

    def rule(self, moments: tuple[Moments, ...], count: int) -> Rule:
        fits = (one.regress_last() for one in moments)
        return self.rule_type.from_regressions((a, b[:1], b[1:]) for a, b in fits)


@dataclass(frozen=True)
class CCLAggregate(CCL):
    rule_type: ClassVar[type[MeanRule]] = AggregateRule
    with_cells: ClassVar[bool] = True
