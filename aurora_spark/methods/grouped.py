"""What a method offers if it can fit many groups at once, along the group axis of its blocks.

The groups of a batch have one metric, and the same numbers of arms, buckets and covariates. Unless they are pooled, no
group's results depend on the others, beyond rounding.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

from numpy.random import Generator

from aurora_spark.core.block import Array, Block
from aurora_spark.core.passes import Fit
from aurora_spark.core.records import Finding, Term
from aurora_spark.errors import DataError
from aurora_spark.methods.base import LiftModel, Lifts, Method, Model, Prediction, Problem


class GroupedModel(LiftModel):
    """A model of G groups. It predicts and draws each unit under the group that the block's `groups` gives it."""

    @abstractmethod
    def failures(self) -> list[str | None]:
        """Returns for each group why it could not be fitted, or None. Such a group's predictions mean nothing."""

    @abstractmethod
    def terms_by_group(self, problems: Sequence[Problem]) -> list[list[Term]]:
        """Returns each group's rows of the `models` table."""

    @abstractmethod
    def findings_by_group(self) -> list[list[Finding]]:
        """Returns each group's rows of the `diagnostics` table."""

    @abstractmethod
    def chances_of_differing(self) -> Array:
        """Returns the (G,) chances that a group's true effects are not all the same."""

    @abstractmethod
    def draw_parts(self, block: Block, parents: Array, n_draws: int, rng: Generator) -> tuple[Array, Array]:
        """Returns draws (D, N) of the lifts in parts of the groups, and each part's chance that its effects differ.

        The block's `groups` number the P parts, and `parents` (P,) gives the group that each is a part of. A part's
        prior is learnt from its own units. One with too few keeps that group's prior, and its chance is NaN.
        """

    def predict_verdicts(self, block: Block, threshold: float) -> tuple[Prediction, Lifts]:
        """Returns the prediction and the lifts, but may leave out the bounds of a unit not within the threshold.

        In all else they are what `predict_lifts` gives. Bounds are the larger part of the work, and the roll-up needs
        no others. The roll-up alone reads `beyond_shared`.
        """
        return self.predict_lifts(block, threshold)

    def terms(self, problem: Problem) -> Iterable[Term]:
        return self.terms_by_group([problem])[0]

    def findings(self) -> Iterable[Finding]:
        return self.findings_by_group()[0]

    def chance_of_differing(self) -> float:
        return float(self.chances_of_differing()[0])


class GroupedMethod(Method):
    """An estimator that fits a batch of groups in the passes that one would take."""

    gives_lifts = True

    @abstractmethod
    def fit_groups(self, problems: Sequence[Problem], pooled: Any = None) -> Fit[GroupedModel]:
        """Yields the passes over a batch, and returns its model. `pooled` is what `pool` gave, if groups are pooled."""

    @abstractmethod
    def evidence(self, problems: Sequence[Problem]) -> Fit[Any]:
        """Yields the passes over a batch, and returns what its groups say of their priors. That is small."""

    @abstractmethod
    def pool(self, evidence: Sequence[Any]) -> Any:
        """Returns what all the groups of a metric teach each other, from each batch's `evidence`."""

    def fit(self, problem: Problem) -> Fit[Model]:
        model = yield from self.fit_groups([problem])
        if failure := model.failures()[0]:
            raise DataError(failure)
        return model
