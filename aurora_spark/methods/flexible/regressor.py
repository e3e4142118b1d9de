"""Aurora with any scikit-learn regressor: fitted on a bounded sample, and applied to every unit.

A flexible regressor that has seen a unit's held-out replicate hands it back, and the average over hold-outs
is then the raw mean. So units are split into folds, and each is predicted by a fit that never saw it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from aurora_spark.core import targets
from aurora_spark.core.block import Array, Block
from aurora_spark.core.passes import Fit, Pass, together
from aurora_spark.core.records import Finding, Term
from aurora_spark.core.sampling import Sample, Sampler, uniform
from aurora_spark.core.targets import Target
from aurora_spark.errors import DataError
from aurora_spark.methods.base import Method, Model, Prediction, Problem, require_at_least
from aurora_spark.methods.linear.auroral import AuroralPooled
from aurora_spark.methods.targets.regression import TargetRegression
from aurora_spark.runtime.libraries import require_libraries


@dataclass(frozen=True)
class FeatureMatrix:
    """Builds a regressor's columns: the K - r sorted others, their mean if asked, their count, and the covariates.

    A unit with fewer replicates has its order statistics interpolated to the same K - r quantiles.
    """

    target: Target
    with_mean: bool

    def rows(self, block: Block) -> Iterator[tuple[Array, Array, Array]]:
        """For each stratum and hold-out: the positions of units, their features (P, n) and their response (n,)."""
        width = len(block.z) - self.target.arity
        for count, units, stratum in block.strata(range(self.target.arity + 1, len(block.z) + 1)):
            z = stratum.compact(stratum.z)
            position = np.linspace(0, count - self.target.arity - 1, width)
            below, part = np.floor(position).astype(int), (position % 1)[:, None]
            for others, response in zip(targets.others(z, self.target.arity), self.target.held_out(z), strict=True):
                quantiles = others[below] * (1 - part) + others[np.ceil(position).astype(int)] * part
                extra = [others.mean(axis=0)] * self.with_mean + [np.full(len(stratum), float(count))]
                yield units, np.vstack([quantiles, *extra, stratum.covariates]), response


def _fold_of(ids: Array, seed: int, folds: int) -> Array:
    return (uniform(ids, seed + 2) * folds).astype(int)


def _gather(sampler: Sampler, design: FeatureMatrix, block: Block) -> Sample | None:
    block = sampler(block)
    parts = [(block.ids[units], features, response) for units, features, response in design.rows(block)]
    return Sample(list(parts)) if parts else None


@dataclass(frozen=True, eq=False)
class RegressorModel(Model):
    design: FeatureMatrix
    fits: list[Any]
    n_rows: int
    seed: int
    rest: Model

    def predict(self, block: Block) -> Prediction:
        total, uses = np.zeros(len(block)), np.zeros(len(block))
        fold = _fold_of(block.ids, self.seed, len(self.fits))
        for units, features, _ in self.design.rows(block):
            for index, fit in enumerate(self.fits):
                if (own := fold[units] == index).any():
                    total[units[own]] += np.ravel(fit.predict(features.T[own]))
            uses[units] += 1
        estimate, _, sources = self.rest.predict(block)
        estimate = np.where(uses > 0, total / np.maximum(uses, 1), estimate).clip(*self.design.target.bounds)
        return Prediction(estimate, sources=tuple((name, mask & (uses == 0)) for name, mask in sources))

    def terms(self, problem: Problem) -> Iterable[Term]:
        yield Term("regressor", "estimator", setting=repr(self.fits[0]))
        yield Term("regressor", "folds", len(self.fits))

    def findings(self) -> Iterable[Finding]:
        yield Finding("training_rows", None, self.n_rows)


@dataclass(frozen=True)
class Regressor(Method):
    """Aurora with a scikit-learn regressor.

    `folds` = 0 cross-fits in four, unless the regressor is a linear model. 1 never cross-fits.
    """

    regressor: Any = None
    target: Target = targets.MEAN
    max_rows: int = 200_000
    folds: int = 0
    takes_covariates = True
    with_mean: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_at_least("max_rows", self.max_rows, 1000)
        require_at_least("folds", self.folds, 0)
        require_libraries("scikit-learn")

    def make(self, n_monotone: int, n_features: int, n_rows: int) -> Any:
        """An unfitted regressor. The first `n_monotone` features should not lower the prediction."""
        from sklearn.base import clone

        return clone(self.regressor, safe=False)

    def fit(self, problem: Problem) -> Fit[Model]:
        design = FeatureMatrix(self.target, self.with_mean)
        simple = AuroralPooled() if self.target == targets.MEAN else TargetRegression(self.target)
        (fits, n_rows), rest = yield from together(self._train(problem, design), simple.fit(problem))
        return RegressorModel(design, fits, n_rows, problem.seed, rest)

    def _train(self, problem: Problem, design: FeatureMatrix) -> Fit[tuple[list[Any], int]]:
        per_unit = len(targets.subsets(max(len(problem.buckets), self.target.arity), self.target.arity))
        gather = partial(_gather, problem.sampler(self.max_rows / per_unit), design)
        return (yield Pass(gather, partial(self._solve, problem), bulky=True))

    def _solve(self, problem: Problem, sample: Sample | None) -> tuple[list[Any], int]:
        if sample is None:
            raise DataError(f"No sampled unit has over {self.target.arity} replicates to learn from. Add buckets.")
        ids, features, response = sample.arrays()
        n_monotone = (len(features) - len(problem.covariates) - 1) * (self.target == targets.MEAN)
        make = partial(self.make, n_monotone, len(features), len(ids))
        folds = self.folds or (1 if type(make()).__module__.startswith("sklearn.linear_model") else 4)
        fold, fits = _fold_of(ids, problem.seed, folds), []
        for index in range(folds):
            train = (fold != index) | (fold == index).all()
            regressor = make()
            if hasattr(regressor, "get_params"):
                unseeded = [k for k, v in regressor.get_params().items() if k.endswith("random_state") and v is None]
                regressor.set_params(**dict.fromkeys(unseeded, problem.seed))
            try:
                regressor.fit(features.T[train], response[train])
            except ValueError as error:
                raise DataError(f"The regressor could not be fitted to {train.sum():,} rows: {error}") from None
            fits.append(regressor)
        return fits, len(ids)


@dataclass(frozen=True)
class SingleIndex(Regressor):
    def make(self, n_monotone: int, n_features: int, n_rows: int) -> Any:
        from aurora_spark.methods.flexible.single_index import MonotoneSingleIndex

        return MonotoneSingleIndex()


@dataclass(frozen=True)
class Boosting(Regressor):
    # Trees cut along one axis at a time, so they cannot form the mean for themselves.
    with_mean: ClassVar[bool] = True

    def make(self, n_monotone: int, n_features: int, n_rows: int) -> Any:
        from sklearn.ensemble import HistGradientBoostingRegressor

        return HistGradientBoostingRegressor(
            monotonic_cst=[1] * n_monotone + [0] * (n_features - n_monotone),
            max_iter=80,
            max_leaf_nodes=12,
            min_samples_leaf=max(int(n_rows**0.5 / 2), 5),
            early_stopping=False,
        )


@dataclass(frozen=True)
class Forest(Regressor):
    with_mean: ClassVar[bool] = True

    def make(self, n_monotone: int, n_features: int, n_rows: int) -> Any:
        from sklearn.ensemble import RandomForestRegressor

        share, leaf = min(1.0, 20_000 / n_rows), max(int(min(n_rows, 20_000) ** 0.5 / 2), 5)
        return RandomForestRegressor(50, min_samples_leaf=leaf, max_features=0.4, max_samples=share)
