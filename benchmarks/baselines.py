"""Rules that the default must beat to be worth its steps: no effect, one lift for all, and its own base model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.passes import Fit, Pass
from aurora_spark.methods.adaptive.correction import Correction
from aurora_spark.methods.adaptive.method import Adaptive
from aurora_spark.methods.adaptive.model import AdaptiveModel
from aurora_spark.methods.base import Method, Model, Prediction, Problem
from aurora_spark.methods.grouped import GroupedModel
from aurora_spark.methods.registry import Estimator


@dataclass(frozen=True)
class Common(Model):
    """Every unit's effect is `shift`, plus `lift` times its metric over both arms."""

    shift: float = 0.0
    lift: float = 0.0

    def predict(self, block: Block) -> Prediction:
        numerator, denominator = (totals.sum(axis=0) for totals in block.totals)
        return Prediction(self.shift + self.lift * ratio(numerator, denominator, 0.0))


def _arm_totals(block: Block) -> Array:
    return np.sum(block.totals, axis=-1)


@dataclass(frozen=True)
class NoEffect(Method):
    def fit(self, problem: Problem) -> Fit[Model]:
        yield Pass(len)
        return Common()


@dataclass(frozen=True)
class OneLift(Method):
    """The lift of all units pooled. Ready-made replicates have no level, so they get their grand mean."""

    def fit(self, problem: Problem) -> Fit[Model]:
        numerator, denominator = yield Pass(_arm_totals)
        rates = numerator / denominator
        return Common(shift=rates[0]) if len(rates) == 1 else Common(lift=rates[1] / rates[0] - 1)


@dataclass(frozen=True)
class BaseModelAlone(Adaptive):
    """`adaptive` without its held-out regression."""

    def fit_groups(self, problems: Sequence[Problem], pooled: Any = None) -> Fit[GroupedModel]:
        model = yield from super().fit_groups(problems, pooled)
        assert isinstance(model, AdaptiveModel)
        return replace(model, solved=model.solved._replace(correction=Correction.none(len(problems))))


BASELINES = {
    name: Estimator(name, name, method, None)
    for name, method in (("no effect", NoEffect()), ("one lift", OneLift()), ("base model", BaseModelAlone()))
}
