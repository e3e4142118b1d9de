"""Points a method at a target other than the mean."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aurora_spark.core.block import Block
from aurora_spark.core.passes import Fit, Pass, through
from aurora_spark.core.records import Finding, Term
from aurora_spark.core.targets import VARIANCE, Target
from aurora_spark.errors import SettingsError
from aurora_spark.methods.adaptive.method import Adaptive
from aurora_spark.methods.base import Method, Model, Prediction, Problem, Uncertainty
from aurora_spark.methods.baselines.location import Aggregate, Mean
from aurora_spark.methods.flexible.regressor import Regressor
from aurora_spark.methods.linear.auroral import AuroralPooled
from aurora_spark.methods.targets.regression import TargetModel, TargetRegression, raw_totals
from aurora_spark.methods.targets.variance import ModeratedVariance


def _transformed(target: Target, block: Block) -> Block:
    """Returns the block whose replicates are h(Z).

    Known variances are those of Z, not of h(Z), so they are dropped and the method learns its own.
    """
    z = np.full(block.z.shape, np.nan)
    z[block.present] = target.apply(block.z[block.present])
    return Block(z, block.ids, block.covariates)


@dataclass(frozen=True, eq=False)
class TransformedModel(Model):
    target: Target
    inner: Model

    def predict(self, block: Block) -> Prediction:
        estimate, uncertainty, sources = self.inner.predict(_transformed(self.target, block))
        if uncertainty is not None:
            error, lower, upper, positive = uncertainty
            uncertainty = Uncertainty(error, lower.clip(*self.target.bounds), upper.clip(*self.target.bounds), positive)
        return Prediction(estimate.clip(*self.target.bounds), uncertainty, sources)

    def terms(self, problem: Problem) -> Iterable[Term]:
        return self.inner.terms(problem)

    def findings(self) -> Iterable[Finding]:
        return self.inner.findings()


@dataclass(frozen=True)
class Transformed(Method):
    """Runs a method on the values h(Z). For r = 1 they are replicates, so any method can denoise their mean."""

    target: Target
    inner: Method

    def fit(self, problem: Problem) -> Fit[Model]:
        inner = yield from through(partial(_transformed, self.target), self.inner.fit(problem))
        return TransformedModel(self.target, inner)


@dataclass(frozen=True)
class RawStatistic(Method):
    """Each unit's own U-statistic, or their mean for a unit with too few replicates."""

    target: Target
    stands_alone = True

    def fit(self, problem: Problem) -> Fit[Model]:
        total, n_units = yield Pass(partial(raw_totals, self.target))
        return TargetModel(self.target, {}, total / n_units if n_units else np.nan, 1.0)


def retarget(name: str, method: Method, target: Target, has_covariates: bool) -> Method:
    if isinstance(method, Regressor):
        return replace(method, target=target)
    if isinstance(method, Aggregate | Mean):
        return RawStatistic(target)
    if isinstance(method, Adaptive) and target == VARIANCE and not has_covariates:
        return ModeratedVariance()
    if isinstance(method, AuroralPooled) or (isinstance(method, Adaptive) and target.arity > 1):
        return TargetRegression(target)
    if target.arity == 1:
        return Transformed(target, method)
    raise SettingsError(f"{name} cannot estimate the target {target.name!r}. Use auto, auroral, mean or a regressor.")
