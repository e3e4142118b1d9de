"""Mergeable Gram sums, and least squares on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aurora_spark.core.block import Array

# Directions with a smaller share of the scaled Gram matrix are ties or rounding.
RANK_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Moments:
    """Count, means (P,) and centred Gram matrix (P, P) of P variables.

    Centring keeps XᵀX exact when the data sit far from zero.
    """

    n: float
    mean: Array
    gram: Array

    @classmethod
    def of(cls, variables: Array, overwrite: bool = False) -> Moments:
        """Returns the moments of (P, N) observations, where N > 0."""
        mean = variables.sum(axis=1) / variables.shape[1]
        centred = np.subtract(variables, mean[:, None], out=variables if overwrite else None)
        return cls(variables.shape[1], mean, centred @ centred.T)

    def __add__(self, other: Moments) -> Moments:
        n = self.n + other.n
        gap = other.mean - self.mean
        between = np.outer(gap, gap * (self.n * other.n / n))
        return Moments(n, self.mean + gap * (other.n / n), self.gram + other.gram + between)

    def select(self, index: Array) -> Moments:
        """Moments of some of the variables, in the given order."""
        return Moments(self.n, self.mean[index], self.gram[index][:, index])

    def transform(self, matrix: Array) -> Moments:
        """Moments of `matrix @ variables`."""
        return Moments(self.n, matrix @ self.mean, matrix @ self.gram @ matrix.T)

    def regress_last(self) -> tuple[float, Array]:
        """Intercept and slopes of the last variable on the others."""
        slopes = solve_gram(self.gram[:-1, :-1], self.gram[:-1, -1], self.n * self.mean[:-1] ** 2)
        return float(self.mean[-1] - slopes @ self.mean[:-1]), slopes


def solve_gram(gram: Array, cross: Array, offsets: Array | float = 0.0) -> Array:
    """A least-squares solution of `gram @ x = cross` that tolerates any loss of rank.

    `offsets` are the sums of squares that centring removed. A column that varies only in its last
    digits is constant, and must not be scaled up into a feature.
    """
    diagonal = np.diag(gram)
    varies = diagonal > 1e-26 * offsets
    scale = np.zeros(len(diagonal))
    scale[varies] = diagonal[varies] ** -0.5
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    keep = values > RANK_TOLERANCE * max(values[-1], 0.0)
    basis = vectors[:, keep]
    return scale * (basis @ (basis.T @ (scale * cross) / values[keep]))
