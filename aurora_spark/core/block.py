"""A block of units: what every method reads."""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, fields
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")

# Replicates per block. Small enough that a method's temporaries stay in the processor's cache.
BLOCK_CELLS = 1 << 17


def block_size(n_buckets: int) -> int:
    """Units per block."""
    return max(BLOCK_CELLS // max(n_buckets, 1), 2048)


def ratio(numerator: Array, denominator: Array, otherwise: float = np.nan) -> Array:
    """Elementwise quotient, with `otherwise` where the denominator is not positive."""
    # Dividing everything and then patching is twice as fast as a masked division.
    with np.errstate(divide="ignore", invalid="ignore"):
        out = np.asarray(np.divide(numerator, denominator, dtype=float))
    if not (positive := np.greater(denominator, 0)).all():
        np.copyto(out, otherwise, where=~positive)
    return out


def ramp(values: Array, start: float, end: float) -> Array:
    """Returns weights that go evenly from 0 at `start` to 1 at `end`, in place of a switch that one cell could flip."""
    return np.clip((values - start) / (end - start), 0, 1)


def contrast(per_arm: Array) -> Array:
    """Treated minus control along the first axis. Ready-made replicates have one arm, which is kept."""
    return per_arm[1] - per_arm[0] if len(per_arm) == 2 else per_arm[0]


class Sums(NamedTuple):
    """The two sums of a metric, in arrays of one shape."""

    numerator: Array
    denominator: Array


class cached(Generic[T]):
    """`functools.cached_property` without the lock by which Python 3.11 makes all instances take turns."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        value = instance.__dict__[self.compute.__name__] = self.compute(instance)
        return value


@dataclass(frozen=True, eq=False)
class Block:
    """One comparison and metric for N units. Units lie along the last axis of every array.

    z: (K, N) replicates, NaN where missing.
    ids: (N,) hashes of the unit keys. They drive all sampling, so it ignores partitioning.
    covariates: (C, N) numeric side information.
    cells: numerators and denominators, each (2, K, N) with control first; None for ready-made replicates.
    exposure: (2, K, N) counts that the treatment should not move, for the sample-ratio check.
    variances: (N,) known variances of one replicate.
    before: as `cells`, for the same users before the experiment.
    segments: (S, N) for each segment column, the number of the unit's value.
    groups: (N,) each unit's position among the groups that are fitted together, never falling; None for one group.
    attributes: (E, N) for each column that may explain the effects, the unit's number, or that of its category.
    """

    z: Array
    ids: Array
    covariates: Array
    cells: tuple[Array, Array] | None = None
    exposure: Array | None = None
    variances: Array | None = None
    before: Sums | None = None
    segments: Array | None = None
    groups: Array | None = None
    attributes: Array | None = None

    @classmethod
    def of_arms(
        cls, numerator: Array, denominator: Array, ids: Array, covariates: Array, groups: Array | None = None
    ) -> Block:
        """Returns the block with these numerators and denominators, each (A, K, N) as `arms` gives them."""
        cells = (numerator, denominator) if len(numerator) == 2 else None
        return cls(contrast(ratio(numerator, denominator)), ids, covariates, cells, groups=groups)

    @classmethod
    def joined(cls, blocks: Sequence[Block]) -> Block:
        """Returns the units of blocks that are alike but for their units, one block after another."""

        def join(parts: Sequence[Any]) -> Any:
            if isinstance(parts[0], tuple):
                return Sums(*map(join, zip(*parts, strict=True)))
            return None if parts[0] is None else np.concatenate(parts, axis=-1)

        return (
            blocks[0]
            if len(blocks) == 1
            else cls(*(join([getattr(one, f.name) for one in blocks]) for f in fields(cls)))
        )

    def __len__(self) -> int:
        return self.z.shape[1]

    def take(self, which: Array | slice) -> Block:
        """The units picked by a boolean mask, by positions or by a slice."""
        if not isinstance(which, slice) and which.dtype == bool:
            if which.all():
                return self
            which = np.flatnonzero(which)

        def pick(values: Array) -> Array:
            return values[..., which] if isinstance(which, slice) else values.take(which, axis=-1)

        return Block(
            pick(self.z),
            pick(self.ids),
            pick(self.covariates),
            None if self.cells is None else (pick(self.cells[0]), pick(self.cells[1])),
            None if self.exposure is None else pick(self.exposure),
            None if self.variances is None else pick(self.variances),
            None if self.before is None else Sums(*map(pick, self.before)),
            None if self.segments is None else pick(self.segments),
            None if self.groups is None else pick(self.groups),
            None if self.attributes is None else pick(self.attributes),
        )

    @cached
    def summaries(self) -> dict[Any, Any]:
        """The dictionary keeps any summary of the block that several passes ask for."""
        return {}

    @cached
    def present(self) -> Array:
        """(K, N) whether each replicate exists."""
        return ~np.isnan(self.z)

    @cached
    def complete(self) -> bool:
        return bool(self.present.all())

    @cached
    def count(self) -> Array:
        """(N,) replicates per unit."""
        return np.full(len(self), len(self.z)) if self.complete else self.present.sum(axis=0)

    @cached
    def filled(self) -> Array:
        """(K, N) replicates with zero for missing, to be summed."""
        return self.z if self.complete else np.where(self.present, self.z, 0.0)

    @cached
    def ordered(self) -> Array:
        """(K, N) order statistics, with the NaNs last."""
        return np.sort(self.z, axis=0)

    @cached
    def mean(self) -> Array:
        """(N,) mean replicate."""
        return ratio(self.filled.sum(axis=0), self.count)

    @cached
    def residuals(self) -> Array:
        """(K, N) replicates less their unit's mean, zero where missing."""
        deviations = self.z - self.mean
        return deviations if self.complete else np.where(self.present, deviations, 0.0)

    @cached
    def sample_variance(self) -> Array:
        """(N,) variance between replicates; NaN with fewer than two."""
        return ratio(np.einsum("kn,kn->n", self.residuals, self.residuals), self.count - 1)

    @cached
    def arms(self) -> Sums:
        """Numerators and denominators, each (A, K, N). A ready-made replicate is one arm over 1."""
        return Sums(*(self.cells or (self.filled[None], self.present[None].astype(float))))

    @cached
    def totals(self) -> Sums:
        """`arms` summed over buckets, each (A, N)."""
        if self.cells is None:
            return Sums(self.filled.sum(axis=0)[None], self.count[None].astype(float))
        return Sums(self.arms.numerator.sum(axis=1), self.arms.denominator.sum(axis=1))

    @cached
    def aggregate(self) -> Array:
        """(N,) the paper's aggregate estimate: pool the buckets, then compare the arms."""
        return self.mean if self.cells is None else contrast(ratio(*self.totals))

    @cached
    def simple_estimate(self) -> Array:
        """(N,) the mean replicate, or the aggregate where the arms share no bucket."""
        return self.mean if self.cells is None else np.where(self.count > 0, self.mean, self.aggregate)

    def sizes(self, is_total: bool) -> Array:
        """(N,) each unit's volume over both arms: its denominator, or for a total its numerator."""
        return (np.abs(self.totals.numerator) if is_total else self.totals.denominator).sum(axis=0)

    def held_out_means(self) -> Array:
        """(K, N) mean of the replicates other than j."""
        return self.mean - ratio(self.residuals, self.count - 1)

    def held_out_aggregates(self) -> Array:
        """(K, N) aggregate of the buckets other than j."""
        if self.cells is None:
            return self.held_out_means()
        return contrast(ratio(sum_of_others(self.arms.numerator), sum_of_others(self.arms.denominator)))

    def compact(self, values: Array) -> Array:
        """(K, N) to (m, N) by dropping missing buckets, for a block whose units all have m replicates."""
        if self.complete:
            return values
        return values.T[self.present.T].reshape(len(self), -1).T

    def strata(self, counts: Container[int], with_cells: bool = False) -> list[tuple[int, Array, Block]]:
        """Units with each of the given counts of replicates, as (count, positions, block)."""
        sizes = np.bincount(self.count)
        found = [m for m in np.flatnonzero(sizes).tolist() if m in counts]
        if found and sizes[found[0]] == len(self):
            return [(found[0], np.arange(len(self)), self)]
        cells = self.cells if with_cells else None
        order, ends = np.argsort(self.count.astype(np.int16), kind="stable"), np.cumsum(sizes)
        grouped = Block(self.z, self.ids, self.covariates, cells).take(order)
        spans = (slice(ends[m] - sizes[m], ends[m]) for m in found)
        return [(m, order[span], grouped.take(span)) for m, span in zip(found, spans, strict=True)]


def sum_of_others(values: Array) -> Array:
    """(..., K, N) sums over the buckets other than j.

    Built from running sums, since total minus own leaves a rounding trace of the held-out value.
    """
    out = np.zeros_like(values)
    n_buckets = values.shape[-2]
    for j in range(1, n_buckets):
        np.add(out[..., j - 1, :], values[..., j - 1, :], out=out[..., j, :])
    after = np.zeros_like(values[..., 0, :])
    for j in range(n_buckets - 1, 0, -1):
        after += values[..., j, :]
        out[..., j - 1, :] += after
    return out
