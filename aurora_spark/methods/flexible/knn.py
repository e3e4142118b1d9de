"""Aurora with nearest neighbours, as in the paper's supplement.

For each held-out bucket j, with o(i, 1), o(i, 2), ... the nearest units to i in its sorted other replicates:

    LOO(k) = mean over i of (Y_i - mean of Y_o(i,1..k))²,      LOO(0) = mean of Y_i²
    k* = the k in 1..k_max with the least LOO(k - 1),            estimate = (Y_i + Σ Y_o(i,1..k*-1)) / k*

Distances need every bucket, so incomplete units are left to `auroral-pooled`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from aurora_spark.core.block import Array, Block
from aurora_spark.core.neighbours import nearest
from aurora_spark.core.order_statistics import leave_one_out
from aurora_spark.core.passes import Fit, Pass, together
from aurora_spark.core.records import Finding, Term
from aurora_spark.core.sampling import Sample, Sampler, uniform
from aurora_spark.methods.base import Method, Model, Prediction, Problem, require_at_least
from aurora_spark.methods.linear.auroral import AuroralPooled

MIN_REFERENCE = 10


@dataclass(frozen=True, eq=False)
class Reference:
    """The units that are searched: ids (M,) in order, and replicates (K, M).

    Where values repeat, each unit gets an extra coordinate, a seeded number up to `jitter`, to break ties.
    """

    ids: Array
    z: Array
    jitter: float
    seed: int

    def position(self, ids: Array) -> Array:
        index = np.minimum(np.searchsorted(self.ids, ids), len(self.ids) - 1)
        return np.where(self.ids[index] == ids, index, -1)

    def _points(self, ordered: Array, z: Array, ids: Array) -> Iterator[Array]:
        tie_break = [self.jitter * uniform(ids, self.seed + 1)] if self.jitter else []
        return (np.vstack([others, *tie_break]).T.copy() for others, _ in leave_one_out(ordered, z))

    def responses(self, block: Block, counts: Iterable[int]) -> Iterator[tuple[int, slice, Array]]:
        """For each bucket and span of units, the held-out replicates of their `counts[j]` nearest neighbours."""
        own, searched = self.position(block.ids), self._points(np.sort(self.z, axis=0), self.z, self.ids)
        asking = self._points(block.ordered, block.z, block.ids)
        for j, (k, points, queries) in enumerate(zip(counts, searched, asking, strict=True)):
            for rows, found in nearest(points, queries, own, k, self.jitter > 0) if k else ():
                yield j, rows, self.z[j][found]


def _gather(sampler: Sampler, block: Block) -> Sample:
    block = block.take(sampler.mask(block) & (block.count == len(block.z)))
    return Sample.of(block.ids, block.z)


def _reference(seed: int, sample: Sample) -> Reference:
    ids, z = sample.arrays()
    tied = any(len(np.unique(row)) < len(row) for row in z)
    # Small beside the data's usual steps, and large enough to survive the rounding of a squared distance.
    steps = np.diff(np.unique(z))
    jitter = (1e-3 * float(np.median(steps)) if len(steps) else 1.0) if tied else 0.0
    return Reference(ids, z, jitter, seed)


def _sample(problem: Problem, max_units: int) -> Fit[Reference]:
    return (yield Pass(partial(_gather, problem.sampler(max_units)), partial(_reference, problem.seed), bulky=True))


def _loo_errors(reference: Reference, k_max: int, block: Block) -> Array:
    """(K, k_max) sums of squared errors with 0 to k_max - 1 neighbours, by running sums."""
    block = block.take(reference.position(block.ids) >= 0)
    errors = np.zeros((len(block.z), k_max))
    errors[:, 0] = (block.z**2).sum(axis=1)
    for j, rows, responses in reference.responses(block, [k_max - 1] * len(block.z)) if len(block) else ():
        misses = np.cumsum(responses - block.z[j, rows, None], axis=1)
        errors[j, 1:] += np.einsum("nk,nk->k", misses, misses) / np.arange(1, k_max) ** 2
    return errors


def _best_counts(errors: Array) -> list[int]:
    return (errors.argmin(axis=1) + 1).tolist()


@dataclass(frozen=True, eq=False)
class NeighboursModel(Model):
    reference: Reference
    counts: list[int]
    pooled: Model
    exact: bool

    def predict(self, block: Block) -> Prediction:
        estimate, _, sources = self.pooled.predict(block)
        searched = (block.count == len(block.z)) & bool(self.counts)
        if searched.any():
            complete = block.take(searched)
            totals = complete.z.copy()
            for j, rows, responses in self.reference.responses(complete, [k - 1 for k in self.counts]):
                totals[j, rows] += responses.sum(axis=1)
            estimate[searched] = (totals / np.array(self.counts)[:, None]).mean(axis=0)
        others = [("auroral-pooled", ~searched), *((name, mask & ~searched) for name, mask in sources)]
        return Prediction(estimate, sources=tuple(others))

    def terms(self, problem: Problem) -> Iterable[Term]:
        yield from (Term(f"bucket={b}", "k", k) for b, k in zip(problem.buckets, self.counts, strict=False))
        yield from self.pooled.terms(problem)

    def findings(self) -> Iterable[Finding]:
        size = len(self.reference.ids)
        note = None if self.exact else f"Neighbours were searched in a seeded sample of {size:,} units, not in all."
        found = Finding("knn_reference", "exact" if self.exact else "sampled", size, message=note)
        yield found.warn_if(not self.counts, "Too few units have every bucket, so auroral-pooled stood in for all.")


@dataclass(frozen=True)
class AuroraKNN(Method):
    """Aurora with nearest neighbours.

    It is exact for groups of up to `max_units`. Larger ones are searched against a sample of about that size.
    """

    k_max: int = 1000
    max_units: int = 50_000

    def __post_init__(self) -> None:
        require_at_least("k_max", self.k_max, 1)
        require_at_least("max_units", self.max_units, 100)

    def fit(self, problem: Problem) -> Fit[Model]:
        reference, pooled = yield from together(_sample(problem, self.max_units), AuroralPooled().fit(problem))
        counts = []
        if len(reference.ids) >= MIN_REFERENCE:
            counts = yield Pass(partial(_loo_errors, reference, min(self.k_max, len(reference.ids))), _best_counts)
        return NeighboursModel(reference, counts, pooled, problem.n_units <= self.max_units)
