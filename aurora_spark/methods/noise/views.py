"""Summaries of a unit's buckets: all of them (N,), or all but each in turn (K, N)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, contrast, ratio, sum_of_others


class View(NamedTuple):
    """Each unit's aggregate, and the scatter of its buckets.

    `squares` / `dof` estimates σ², and σ² × `inverse_size` is the variance of `estimate`. Buckets with data in only one
    arm count towards everything but a paired spread.
    """

    estimate: Array  # the aggregate; NaN if an arm has no denominator
    inverse_size: Array  # Σ over arms of 1 / denominator
    squares: Array
    dof: Array
    numerator: Array  # pooled over arms
    denominator: Array
    control_inverse_size: Array  # the first arm's part of `inverse_size`
    control_squares: Array  # the first arm's share of the squares within the arms
    least_dof: Array  # of either arm


def _products(left: Array, right: Array) -> Array:
    """Returns the sums (..., 1, N) over buckets of the products of two (..., K, N) arrays."""
    return np.einsum("...kn,...kn->...n", left, right)[..., None, :]


def _spread(numerator: Array, denominator: Array, held_out: bool) -> tuple[Array, Array]:
    """Returns σ² times its degrees of freedom, and the degrees of freedom, from (..., K, N) cells.

    σ² is cluster-robust: it comes from the plain squares of the residuals. A cell is often large because of one heavy
    user, so its ratio is no more precise for that. Weights that assumed so would understate the noise, and the more
    buckets there are, the more their sizes differ.
    """
    total = denominator.sum(axis=-2, keepdims=True)
    mean = ratio(numerator.sum(axis=-2, keepdims=True), total, 0.0)
    residuals = numerator - mean * denominator
    squares, second = _products(residuals, residuals), _products(denominator, denominator)
    dof = np.count_nonzero(denominator, axis=-2, keepdims=True) - 1
    # Equal values must give exactly zero, in any unit of measure.
    rounding = 1e-24 * second * mean**2
    if held_out:
        rounding = rounding + 1e-12 * squares
        total, second, dof = total - denominator, second - denominator**2, dof - (denominator > 0)
        move, cross = ratio(residuals, total, 0.0), _products(residuals, denominator) - residuals * denominator
        squares = squares - residuals**2 + move * (2 * cross + move * second)
    dof = np.maximum(dof, 0)
    squares = ratio(squares * total, total**2 - second, 0.0) * dof * (squares > rounding)
    return (squares, dof) if held_out else (squares[..., 0, :], dof[..., 0, :])


def arm_spreads(block: Block, held_out: bool = False) -> tuple[Array, Array]:
    """Returns each arm's sum of squares and its degrees of freedom: (A, N), or (A, K, N) if `held_out`."""
    return _spread(*block.arms, held_out)


def bucket_inverse_sizes(block: Block) -> Array:
    """(K, N) the `inverse_size` of each single replicate; NaN where it is missing."""
    return ratio(np.ones(1), block.arms.denominator).sum(axis=0)


def paired_spread(block: Block, held_out: bool = False) -> tuple[Array, Array]:
    """Spread of the differences between arms, from which anything that a bucket's arms share has dropped out."""
    sizes = np.where(block.present, 1 / bucket_inverse_sizes(block), 0.0)
    return _spread(block.filled * sizes, sizes, held_out)


def half_variances(block: Block) -> Array:
    """(2, N) σ² from the even buckets alone and from the odd ones: two independent estimates, or NaN."""
    numerator, denominator = block.arms
    halves = (_spread(numerator[:, start::2], denominator[:, start::2], False) for start in (0, 1))
    return np.array([ratio(squares.sum(axis=0), dof.sum(axis=0)) for squares, dof in halves])


def view(block: Block, *, held_out: bool = False, paired: Array | float = 0.0) -> View:
    """Returns the units' summaries. With `held_out`, row j has not seen bucket j.

    `paired`, from 0 to 1, is the weight that the paired spread has beside the spread within the arms.
    """
    numerator, denominator = block.arms
    by_arm, arm_dof = arm_spreads(block, held_out)
    squares, dof = by_arm.sum(axis=0), arm_dof.sum(axis=0)
    control_squares = ratio(by_arm[0], squares, 0.5)
    if np.any(paired):
        across = paired_spread(block, held_out)
        squares, dof = ((1 - paired) * one + paired * other for one, other in zip((squares, dof), across, strict=True))
    top, bottom = (sum_of_others(numerator), sum_of_others(denominator)) if held_out else block.totals
    inverse = ratio(np.ones(1), bottom)
    pooled = top.sum(axis=0), bottom.sum(axis=0)
    return View(
        contrast(top * inverse),
        inverse.sum(axis=0),
        squares,
        dof,
        *pooled,
        inverse[0],
        control_squares,
        arm_dof.min(axis=0),
    )
