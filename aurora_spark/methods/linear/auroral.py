"""Auroral: least squares of the held-out replicate on the sorted others.

m_j(X) = β_0 + Σ_k β_k X^(k),    estimate = mean over j of m_j(X(j))

`by_definition` is the whole method, as the paper states it. The classes below give the same numbers from Gram sums,
which merge across blocks, and `stratified` lets them serve units that lack some buckets.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aurora_spark.core import order_statistics as order
from aurora_spark.core.block import Array, Block
from aurora_spark.core.moments import Moments
from aurora_spark.methods.linear.stratified import Rule, Stratified


def by_definition(z: Array) -> Array:
    """(N,) Auroral's estimates from complete replicates (N, K), with no shortcut."""
    n_units, n_buckets = z.shape
    predictions = []
    for j in range(n_buckets):
        held_out, others = z[:, j], np.sort(np.delete(z, j, axis=1), axis=1)
        features = np.column_stack([np.ones(n_units), others])
        predictions.append(features @ np.linalg.lstsq(features, held_out, rcond=None)[0])
    return np.mean(predictions, axis=0)


class PooledRule(Rule):
    def predict(self, block: Block) -> Array:
        weights = order.averaged_weights(self.weights[0])
        return self.offset(block) + weights @ block.ordered[: len(weights)]

    def held_out(self, block: Block) -> Array:
        count = self.weights.shape[1] + 1
        by_rank = self.offset(block) + order.held_out_sums(block.ordered[:count], self.weights[0])
        out = np.zeros_like(block.z)
        np.put_along_axis(out, np.argsort(block.z, axis=0)[:count], by_rank, axis=0)
        return out


class PerBucketRule(Rule):
    def predict(self, block: Block) -> Array:
        total = np.zeros(len(block))
        for weights, (others, _) in zip(self.weights, order.leave_one_out(block.ordered, block.z), strict=True):
            total += weights @ others
        return self.offset(block) + total / len(self.weights)


def _regress(moments: Moments, count: int) -> tuple[float, Array, Array]:
    intercept, slopes = moments.regress_last()
    return intercept, order.weights_from_spacings(slopes[: count - 1]), slopes[count - 1 :]


@dataclass(frozen=True)
class AuroralPooled(Stratified):
    """One regression over all hold-outs. It ignores bucket labels and costs O(NK²)."""

    def moments(self, stratum: Block, count: int) -> tuple[Moments, ...]:
        return (order.row_moments(stratum.ordered[:count], stratum.covariates),)

    def rule(self, moments: tuple[Moments, ...], count: int) -> Rule:
        return PooledRule.from_regressions([_regress(order.pool_hold_outs(moments[0], count), count)])


@dataclass(frozen=True)
class Auroral(AuroralPooled):
    """The paper's method: one regression per held-out bucket, O(NK³). Incomplete units are pooled."""

    def moments(self, stratum: Block, count: int) -> tuple[Moments, ...]:
        if count < len(stratum.z):
            return super().moments(stratum, count)
        hold_outs = order.leave_one_out(stratum.ordered, stratum.z)
        return tuple(order.spacing_moments(others, held_out, stratum.covariates) for others, held_out in hold_outs)

    def rule(self, moments: tuple[Moments, ...], count: int) -> Rule:
        if len(moments) == 1:
            return super().rule(moments, count)
        return PerBucketRule.from_regressions(_regress(one, count) for one in moments)
