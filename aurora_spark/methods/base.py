"""What a method is given, and what it gives back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

from numpy.random import Generator

from aurora_spark.core.block import Array, Block
from aurora_spark.core.passes import Fit
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding, Term
from aurora_spark.errors import SettingsError

__all__ = ["LiftModel", "Lifts", "Method", "Model", "Prediction", "Problem", "Uncertainty", "require_at_least"]


class Uncertainty(NamedTuple):
    """The `std_error`, `ci_lower`, `ci_upper` and `prob_positive` of N estimates, each (N,)."""

    std_error: Array
    ci_lower: Array
    ci_upper: Array
    prob_positive: Array


class Prediction(NamedTuple):
    """A block's `estimate` (N,) and any `uncertainty`. `sources` has (method name, mask) for another rule's rows."""

    estimate: Array
    uncertainty: Uncertainty | None = None
    sources: tuple[tuple[str, Array], ...] = ()


class Model(ABC):
    """A fitted rule, small enough to send to every executor."""

    @abstractmethod
    def predict(self, block: Block) -> Prediction:
        """A finite estimate for every unit, those without data included."""

    def terms(self, problem: Problem) -> Iterable[Term]:
        """Returns the model's rows of the `models` table."""
        return ()

    def findings(self) -> Iterable[Finding]:
        """Returns the model's rows of the `diagnostics` table."""
        return ()


class Lifts(NamedTuple):
    """True effects over true control levels. Each is (N,), and NaN where the level is not positive.

    Attributes:
        lift, lower, upper: The estimate and its interval. 0.03 is +3%.
        beyond: The chance that the true lift is past the threshold, on the side of `lift`.
        control: The true control level, as estimated.
        informed: Whether the unit's own data say anything of its lift.
        beyond_shared: The chance that the true lift is as far past the lift that similar units share. A model may
            leave it out.
    """

    lift: Array
    lower: Array
    upper: Array
    beyond: Array
    control: Array
    informed: Array
    beyond_shared: Array | None = None


class LiftModel(Model):
    """A model that also gives lifts, from which verdicts and the roll-up are made."""

    @abstractmethod
    def predict_lifts(self, block: Block, threshold: float) -> tuple[Prediction, Lifts]:
        """Returns the prediction, as `predict` gives it, and the lifts of a block that has two arms."""

    def means_and_errors(self, block: Block) -> tuple[Array, Array]:
        """Returns the estimates (N,) that `predict` gives, and their standard errors. It needs no intervals."""
        estimate, uncertainty, _ = self.predict(block)
        assert uncertainty is not None, "a model with lifts gives intervals"
        return estimate, uncertainty.std_error

    def held_out_estimates(self, block: Block, kept: Array) -> Array:
        """Returns the estimates (N,) from only the buckets that the mask (K,) keeps."""
        numerator, denominator = (values * kept[:, None] for values in block.arms)
        own = Block.of_arms(numerator, denominator, block.ids, block.covariates, block.groups)
        return self.means_and_errors(own)[0]

    @abstractmethod
    def draw_lifts(self, block: Block, n_draws: int, rng: Generator) -> Array:
        """(D, N) joint draws of the true lifts from their posterior. The units of a draw share what is in doubt."""

    @abstractmethod
    def refitted(self, block: Block) -> LiftModel | None:
        """A model whose prior is learnt from just these units, for drawing their lifts. None if they are too few."""

    @abstractmethod
    def chance_of_differing(self) -> float:
        """Returns the chance that the true effects are not the same for all units, from even prior odds."""


class Method(ABC):
    """An estimator. Subclasses are dataclasses, whose fields are the method's options.

    Example:
        >>> import numpy as np
        >>> from aurora_spark.core.passes import Pass
        >>> class Constant(Model):
        ...     def __init__(self, value):
        ...         self.value = value
        ...
        ...     def predict(self, block):
        ...         return Prediction(np.full(len(block), self.value))
        >>> class GrandMean(Method):
        ...     def fit(self, problem):
        ...         total, count = yield Pass(lambda block: (block.filled.sum(), block.count.sum()))
        ...         return Constant(total / count)
        >>> wanted = next(GrandMean().fit(Problem(n_units=1, buckets=("a", "b"))))
        >>> [float(one) for one in wanted.summarise(Block(np.array([[1.0], [3.0]]), np.arange(1), np.empty((0, 1))))]
        [4.0, 2.0]
    """

    takes_covariates: ClassVar[bool] = False
    takes_variances: ClassVar[bool] = False
    # Whether each unit is estimated from its own data alone, so that no group is too small.
    stands_alone: ClassVar[bool] = False
    # Whether its models are `LiftModel`s.
    gives_lifts: ClassVar[bool] = False

    @abstractmethod
    def fit(self, problem: Problem) -> Fit[Model]:
        """Yield at least one pass, and return the model."""


def require_at_least(option: str, value: float, bound: float) -> None:
    """Raises a SettingsError that names the option, the value and the bound."""
    if not value >= bound:
        raise SettingsError(f"The option {option} must be at least {bound}, not {value}.")
