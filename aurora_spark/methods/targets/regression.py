"""Auroral for a general target: hold out r replicates, and regress h of them on the rest.

The features are the sorted rest and, where they are enough to form it, their own U-statistic: an h such as a
square is far from linear in the order statistics.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from aurora_spark.core import targets
from aurora_spark.core.block import Array, Block
from aurora_spark.core.moments import Moments
from aurora_spark.core.passes import Fit, Pass, merge
from aurora_spark.core.records import Term
from aurora_spark.core.targets import Target
from aurora_spark.errors import DataError
from aurora_spark.methods.base import Method, Model, Prediction, Problem
from aurora_spark.methods.linear import fallback
from aurora_spark.methods.linear.stratified import has_own_rule


def _variables(target: Target, stratum: Block) -> Iterator[Array]:
    """For each hold-out, [sorted rest, covariates, U-statistic of the rest, response] as (P, N)."""
    z = stratum.compact(stratum.z)
    responses = target.held_out(z)
    member = np.zeros((len(responses), len(z)))
    np.put_along_axis(member, targets.subsets(len(z), target.arity), 1, axis=1)
    apart = (member @ member.T == 0).astype(float)
    own = apart @ responses / np.maximum(apart.sum(axis=1, keepdims=True), 1)
    for rest, statistic, response in zip(targets.others(z, target.arity), own, responses, strict=True):
        yield np.vstack([rest, stratum.covariates, statistic, response])


def raw_totals(target: Target, block: Block) -> Array:
    """The sum and the count of the units' own U-statistics."""
    raw = target.statistic(block)
    return np.array([np.nansum(raw), np.count_nonzero(~np.isnan(raw))])


def _summarise(target: Target, block: Block) -> tuple[Any, ...]:
    strata = block.strata(range(target.arity + 1, len(block.z) + 1))
    grams = {m: (len(part), reduce(merge, map(Moments.of, _variables(target, part)))) for m, _, part in strata}
    return grams, raw_totals(target, block)


@dataclass(frozen=True, eq=False)
class TargetModel(Model):
    """Predicts a target by the regression for each unit's count of replicates.

    Units with a rare count have their own U-statistic shrunk by `slope` towards `centre`.
    """

    target: Target
    rules: dict[int, tuple[float, Array]]
    centre: float
    slope: float

    def predict(self, block: Block) -> Prediction:
        estimate = self.centre + self.slope * np.nan_to_num(self.target.statistic(block) - self.centre)
        rare = np.ones(len(block), dtype=bool)
        for count, units, stratum in block.strata(self.rules):
            intercept, slopes = self.rules[count]
            estimate[units] = intercept + np.mean([slopes @ v[:-1] for v in _variables(self.target, stratum)], axis=0)
            rare[units] = False
        if self.slope == 1:
            rare &= block.count < self.target.arity
        return Prediction(estimate.clip(*self.target.bounds), sources=((fallback.NAME, rare),))

    def terms(self, problem: Problem) -> Iterable[Term]:
        for count, (intercept, slopes) in sorted(self.rules.items()):
            order = [f"order[{k + 1}]" for k in range(count - self.target.arity)]
            names = ["intercept", *order, *problem.covariates, "u_statistic"]
            values = [intercept, *slopes.tolist()]
            yield from (Term(f"replicates={count}", name, value) for name, value in zip(names, values, strict=True))
        yield from (Term(fallback.NAME, "centre", self.centre), Term(fallback.NAME, "slope", self.slope))


def _solve(target: Target, statistics: tuple[Any, ...]) -> TargetModel:
    grams, (total, n_units) = statistics
    if not grams:
        raise DataError(f"The target {target.name!r} holds out {target.arity} replicates, and no unit has more.")
    usable = sum(n for n, _ in grams.values())
    rules = {m: one.regress_last() for m, (n, one) in grams.items() if has_own_rule(n, len(one.mean), usable)}
    simple = [one.select(np.array([-2, -1])) for m, (_, one) in grams.items() if m >= 2 * target.arity]
    slope = float(reduce(merge, simple).regress_last()[1].clip(0, 1)[0]) if simple else 0.5
    return TargetModel(target, rules, total / n_units, slope)


@dataclass(frozen=True)
class TargetRegression(Method):
    target: Target
    takes_covariates = True

    def fit(self, problem: Problem) -> Fit[Model]:
        return (yield Pass(partial(_summarise, self.target), partial(_solve, self.target)))
