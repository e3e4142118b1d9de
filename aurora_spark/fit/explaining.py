"""The pass before a method's own, which ranks the columns that may explain effects and makes covariates of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtr

from aurora_spark.core.bins import NumberTally
from aurora_spark.core.block import Array, Block
from aurora_spark.core.groups import Groups
from aurora_spark.core.passes import Fit, Pass, through
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding
from aurora_spark.core.sampling import Sample, in_sample
from aurora_spark.lifts.critical_values import critical_value
from aurora_spark.lifts.rollup.segments import Segmentation
from aurora_spark.methods.explaining import evidence, learner, shares, split
from aurora_spark.methods.explaining.evidence import Evidence
from aurora_spark.methods.explaining.learner import Learner
from aurora_spark.methods.explaining.split import Split
from aurora_spark.packing.covariates import Encoder, UnitValues
from aurora_spark.packing.labels import natural_order
from aurora_spark.text.answer import EXPLAINED_SHARE

T = TypeVar("T")

# The columns are ranked, and the learner is fitted, on at most this many of a group's units and replicates.
SAMPLE_UNITS, SAMPLE_REPLICATES = 30_000, 600_000
# Two values of ten units each are the least that can be compared.
LEAST_UNITS = 2 * shares.LEAST_UNITS
# The chance that any of a task's columns is shown to explain by luck is at most this. It is under the usual 5%, since
# the test of single segments has a chance of its own.
ALARM = 0.02
# The method gets at most this many linear terms, from the columns that explain most. Its time grows as their square.
MOST_TERMS = 100
# In a group with more units, terms cost much time, and the sample is large enough to show the columns that matter. No
# such group is fitted in a batch.
LARGE_GROUP = 50_000
# What `models` calls the learner's prediction, and the terms that only give a batch's groups the same number.
LEARNT, PADDING = "learnt from the attributes", ""


class Column(NamedTuple):
    """One group's view of a column that may explain its effects."""

    encoder: Encoder
    segmentation: Segmentation

    @classmethod
    def learn(cls, name: str, tally: Any, n_units: int) -> Column:
        """Returns the column with this tally of its values."""
        if isinstance(tally, NumberTally):
            segmentation = Segmentation.of_bins(name, tally.bins(), int(tally.moments.n), n_units)
            return cls(Encoder.learn(name, tally.moments, n_units), segmentation)
        in_order = {text: tally[text] for text in natural_order(tally or ())}
        return cls(Encoder.learn(name, tally, n_units), Segmentation.learn(name, in_order, n_units))

    def attribute(self, given: UnitValues) -> Array:
        """Returns the column's row (N,) of a block's `attributes`."""
        if self.segmentation.edges is not None:
            return given.values
        return self.segmentation.number(given.values, given.categories or [])

    def linear_terms(self, attribute: Array) -> list[Array]:
        """Returns the column's covariates, from its row of a block's `attributes`."""
        if self.segmentation.edges is not None:
            return self.encoder.encode(UnitValues(attribute))
        names = [value for value in self.segmentation.values if value is not None]
        return self.encoder.encode(UnitValues(np.where(attribute < len(names), attribute, np.nan), names))


class Explanation(NamedTuple):
    """What one group's columns explain, and the `width` covariates that its method gets from them.

    `linear` holds the positions of the columns whose linear terms are among those. `splits` is by the positions of the
    columns that are shown to explain, the first in rank first.
    """

    columns: Sequence[Column]
    linear: Sequence[int]
    learner: Learner | None
    width: int
    findings: Sequence[Finding] = ()
    splits: tuple[tuple[int, Split], ...] = ()

    @property
    def term_names(self) -> list[str]:
        """The names of the `terms`."""
        names = [name for at in self.linear for name in self.columns[at].encoder.names]
        return names + [LEARNT] * (self.learner is not None)

    @property
    def names(self) -> list[str]:
        """The names of all `width` covariates."""
        return self.term_names + [PADDING] * (self.width - len(self.term_names))

    def terms(self, ids: Array, attributes: Array) -> Iterator[Array]:
        """Yields the covariates (N,) of some units, but for the padding."""
        for at in self.linear:
            yield from self.columns[at].linear_terms(attributes[at])
        if self.learner is not None:
            yield self.learner.predict(ids, attributes)


@dataclass(frozen=True, eq=False)
class Explained:
    """The explanations of a batch's groups."""

    groups: Sequence[Explanation]

    def apply(self, block: Block) -> Block:
        """Returns the block with the covariates that its attributes give."""
        assert block.attributes is not None
        added = np.zeros((self.groups[0].width, len(block)))
        for own, span in zip(self.groups, Groups.of(block, len(self.groups)).spans, strict=True):
            if span.stop > span.start:
                for row, values in enumerate(own.terms(block.ids[span], block.attributes[:, span])):
                    added[row, span] = values
        return replace(block, covariates=np.vstack([block.covariates, added]))


def width(columns: Sequence[Column], n_units: int) -> int:
    """Returns the most covariates that a group's columns can give. The groups of a batch must agree on it."""
    return min(sum(len(one.encoder.names) for one in columns), MOST_TERMS) + _may_learn(columns, n_units)


def _may_learn(columns: Sequence[Column], n_units: int) -> bool:
    """Says whether a learner could add to the linear terms. Those of a single column of categories leave it nothing."""
    return n_units >= learner.LEAST_UNITS and (len(columns) > 1 or any(one.segmentation.edges for one in columns))


def _affordable(columns: Sequence[Column], ranked: Sequence[int]) -> list[int]:
    """Returns the positions of the first of the ranked columns, as many as MOST_TERMS allows, in their own order."""
    n_terms = np.cumsum([len(columns[at].encoder.names) for at in ranked])
    return sorted(at for at, n in zip(ranked, n_terms, strict=True) if n <= MOST_TERMS)


def _alarm(problem: Problem, n_columns: int) -> float:
    """Returns each column's chance of being shown to explain by luck, at one look."""
    return float(ndtr(-critical_value(np.zeros(1), 1 - 2 * ALARM / n_columns, problem.sequential)[0]))


def _explain(columns: Sequence[Column], problem: Problem, is_of_mean: bool, sample: Evidence | None) -> Explanation:
    every, most = range(len(columns)), width(columns, problem.n_units)
    if sample is None or len(sample.y) < LEAST_UNITS:
        return Explanation(columns, _affordable(columns, every), None, most)
    values = [one.segmentation.of_attribute(row) for one, row in zip(columns, sample.attributes, strict=True)]
    alarm = _alarm(problem, len(columns))
    found = [shares.of_column(sample, own, alarm) for own in values]
    ranked = sorted(every, key=lambda at: -np.float32(found[at].value))
    shown = [at for at in ranked if found[at].is_shown]
    plain = Explanation(
        columns,
        _affordable(columns, ranked),
        None,
        most,
        [Finding(EXPLAINED_SHARE, columns[at].encoder.name, *found[at]) for at in ranked],
        tuple((at, split.best_split(sample, values[at], columns[at].segmentation.n_bins)) for at in shown),
    )
    if not is_of_mean:
        return plain
    learnt = None
    if _may_learn(columns, problem.n_units):
        is_ordered = np.array([one.segmentation.edges is not None for one in columns])
        linear = np.reshape([*plain.terms(sample.ids, sample.attributes)], (-1, len(sample.y)))
        learnt = learner.learn(sample, is_ordered, linear, problem.seed)
    if learnt is None and problem.n_units <= LARGE_GROUP:
        return plain
    chosen = plain._replace(linear=_affordable(columns, shown), learner=learnt)
    return chosen._replace(width=len(chosen.term_names)) if problem.n_units > LARGE_GROUP else chosen


def _gather(rates: Array, seed: int, block: Block) -> Sample:
    block = block.take(in_sample(block, rates, seed) & ~np.isnan(block.aggregate))
    assert block.attributes is not None
    return Sample.of(block.ids, Groups.of(block).index, *block.arms, block.attributes)


def _solve(
    columns: Sequence[Sequence[Column]], problems: Sequence[Problem], is_of_mean: bool, sample: Sample
) -> Explained:
    ids, groups, numerator, denominator, attributes = sample.arrays(by_group=True)
    block = replace(Block.of_arms(numerator, denominator, ids, np.empty((0, len(ids))), groups), attributes=attributes)
    samples = evidence.of_groups(problems, block) if len(block) >= LEAST_UNITS else [None] * len(problems)
    return Explained(
        [_explain(own, problem, is_of_mean, one) for own, problem, one in zip(columns, problems, samples, strict=True)]
    )


def explained(
    columns: Sequence[Sequence[Column]],
    is_of_mean: bool,
    start: Callable[[Sequence[Problem]], Fit[T]],
    problems: Sequence[Problem],
) -> Fit[tuple[T, Explained | None]]:
    """Returns the result of a fit that has each task's `columns` as covariates, and what those explain.

    What explains the mean need not explain another target, so unless the fit `is_of_mean` it gets the linear terms.
    """
    if not columns[0]:
        return (yield from start(problems)), None
    n_sampled = min(SAMPLE_UNITS, SAMPLE_REPLICATES / len(problems[0].buckets))
    rates = n_sampled / np.array([problem.n_units for problem in problems])
    found = yield Pass(
        partial(_gather, rates, problems[0].seed), partial(_solve, columns, problems, is_of_mean), bulky=True
    )
    widened = [
        replace(problem, covariates=(*problem.covariates, *own.names))
        for problem, own in zip(problems, found.groups, strict=True)
    ]
    return (yield from through(found.apply, start(widened))), found
