"""Linear Aurora for the long tail: one regression for each count of replicates.

Order statistics of m replicates mean nothing to a rule learnt on K, so units are stratified by count.
Rare counts go to `fallback`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.core.moments import Moments
from aurora_spark.core.passes import Fit, Pass
from aurora_spark.core.records import Term
from aurora_spark.methods.base import Method, Model, Prediction, Problem
from aurora_spark.methods.linear import fallback

# With fewer units per coefficient, a regression's own error outweighs what it could learn.
UNITS_PER_COEFFICIENT = 50


def has_own_rule(n_units: float, n_coefficients: int, all_units: float) -> bool:
    """Says whether a stratum has enough units for a regression of its own.

    The main stratum gets the method that was asked for whenever that is identified.
    """
    return n_units >= UNITS_PER_COEFFICIENT * n_coefficients or (2 * n_units > all_units and n_units > n_coefficients)


@dataclass(frozen=True, eq=False)
class Rule(ABC):
    """J regressions for one stratum: one per held-out bucket, or J = 1 when pooled.

    intercepts: (J,). weights: (J, P) on the replicates' features. side: (J, C) on the covariates.
    """

    intercepts: Array
    weights: Array
    side: Array

    @classmethod
    def from_regressions(cls, fits: Iterable[tuple[float, Array, Array]]) -> Any:
        return cls(*map(np.array, zip(*fits, strict=True)))

    def offset(self, block: Block) -> Array:
        """(N,) intercept and covariate part, averaged over the regressions."""
        return self.intercepts.mean() + self.side.mean(axis=0) @ block.covariates

    @abstractmethod
    def predict(self, block: Block) -> Array:
        """(N,) the average over hold-outs, for units that all have this rule's count."""

    def held_out(self, block: Block) -> Array:
        """(K, N) each replicate predicted from the others, for the rules that `auto` ranks."""
        raise NotImplementedError

    def feature_names(self) -> list[str]:
        return [f"order[{k + 1}]" for k in range(self.weights.shape[1])]


@dataclass(frozen=True, eq=False)
class StratifiedModel(Model):
    rules: dict[int, Rule]
    fallback: fallback.ShrunkenMean
    with_cells: bool

    def predict(self, block: Block) -> Prediction:
        estimate = self.fallback.predict(block).estimate
        rare = np.ones(len(block), dtype=bool)
        for count, units, stratum in block.strata(self.rules, self.with_cells):
            estimate[units] = self.rules[count].predict(stratum)
            rare[units] = False
        return Prediction(estimate, sources=((fallback.NAME, rare),))

    def held_out(self, block: Block) -> Array:
        """(K, N) each replicate predicted from the others; meaningless where it is missing."""
        out = self.fallback.shrink(block.held_out_means(), block.count - 1)
        for count, units, stratum in block.strata(self.rules, self.with_cells):
            out[:, units] = self.rules[count].held_out(stratum)
        return out

    @property
    def n_coefficients(self) -> int:
        return sum(1 + rule.weights.shape[1] + rule.side.shape[1] for rule in self.rules.values())

    def terms(self, problem: Problem) -> Iterable[Term]:
        for count, rule in sorted(self.rules.items()):
            names = ["intercept", *rule.feature_names(), *problem.covariates]
            rows = np.column_stack([rule.intercepts, rule.weights, rule.side])
            labels = [f"bucket={b}" for b in problem.buckets] if len(rows) > 1 else [f"replicates={count}"]
            for label, row in zip(labels, rows.tolist(), strict=True):
                yield from (Term(label, name, value) for name, value in zip(names, row, strict=True))
        yield from self.fallback.terms(problem)


class Stratified(Method):
    """A method with one regression for each stratum. Subclasses give a stratum's Gram sums, and make a rule of them."""

    takes_covariates = True
    # Whether the features need numerators and denominators, and not just the replicates.
    with_cells: ClassVar[bool] = False

    @abstractmethod
    def moments(self, stratum: Block, count: int) -> tuple[Moments, ...]: ...

    @abstractmethod
    def rule(self, moments: tuple[Moments, ...], count: int) -> Rule: ...

    def n_features(self, count: int) -> int:
        return count - 1

    def fit(self, problem: Problem) -> Fit[Model]:
        return (yield self.as_pass(problem))

    def as_pass(self, problem: Problem) -> Pass:
        return Pass(self._summarise, partial(self._solve, len(problem.covariates)))

    def _summarise(self, block: Block) -> tuple[Any, ...]:
        strata = block.strata(range(2, len(block.z) + 1), self.with_cells)
        return {count: self.moments(part, count) for count, _, part in strata}, fallback.summarise(block)

    def _solve(self, n_covariates: int, statistics: tuple[Any, ...]) -> StratifiedModel:
        grams, simple = statistics
        replicated = sum(simple[count].n for count in grams)
        rules = {}
        for count, moments in grams.items():
            n, size = simple[count].n, 1 + self.n_features(count) + n_covariates
            if has_own_rule(n, size, replicated):
                rules[count] = self.rule(moments, count)
        return StratifiedModel(rules, fallback.solve(simple), self.with_cells)
