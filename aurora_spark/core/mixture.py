"""Priors that are mixtures of normals: maximum likelihood weights, and posteriors under normal noise."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from aurora_spark.core.block import Array
from aurora_spark.core.records import Term


def nonnegative_quadratic(gram: Array, cross: Array) -> Array:
    """The x ≥ 0 that minimises x'·gram·x / 2 - cross·x."""
    from scipy.linalg import cholesky, solve_triangular
    from scipy.optimize import nnls

    diagonal = np.diag(gram)
    scale = np.where(diagonal > 1e-200, diagonal, np.inf) ** -0.5
    root = cholesky(gram * np.outer(scale, scale) + 1e-10 * np.eye(len(gram)), check_finite=False)
    target = solve_triangular(root, cross * scale, trans="T", check_finite=False)
    return scale * nnls(root, target, maxiter=100 * len(gram))[0]


def fit_weights(likelihood: Array, trust: Array, steps: int = 60) -> tuple[Array, float]:
    """Mixing weights (J,) that maximise Σ trust × log(weights @ likelihood), and that maximum.

    The problem is convex. Each step solves its quadratic model under the sign constraints, as mix-SQP does
    (Kim, Carbonetto, Stephens and Anitescu, 2020), which leaves few weights above zero.
    """
    share, root = trust / trust.sum(), np.sqrt(trust / trust.sum())
    weights = np.full(len(likelihood), 1 / len(likelihood))
    for _ in range(3):
        weights = weights * (likelihood @ (share / (weights @ likelihood)))
    density = weights @ likelihood
    best = share @ np.log(density)
    for _ in range(steps):
        scaled = likelihood * (root / density)
        proposal = nonnegative_quadratic(scaled @ scaled.T, 2 * (scaled @ root) - 1)
        if not proposal.any():
            break
        proposal /= proposal.sum()
        proposed = proposal @ likelihood
        # No step may take nearly all the density from a point: the next model would be useless there.
        step = min(1.0, 0.95 / max(1 - (proposed / density).min(), 1e-9))
        while (value := share @ np.log(moved := density + step * (proposed - density))) < best and step > 1e-4:
            step /= 2
        if value < best:
            break
        gain = (value - best) * trust.sum()
        weights, density, best = weights + step * (proposal - weights), moved, value
        if gain < 1e-3:
            break
    return weights, float(best * trust.sum())


def likelihoods(centres: Array, variances: Array, y: Array, noise: Array) -> Array:
    """(J, N) densities of y under each component plus noise, up to a constant. Never zero."""
    total = variances[:, None] + noise
    return np.exp(np.maximum(-0.5 * (y - centres[:, None]) ** 2 / total, -200)) / np.sqrt(total)


class NormalMixture(NamedTuple):
    """A normal mixture for each of N units. Arrays are (J, N)."""

    weights: Array
    means: Array
    variances: Array

    def moments(self) -> tuple[Array, Array]:
        mean = np.einsum("jn,jn->n", self.weights, self.means)
        return mean, np.einsum("jn,jn->n", self.weights, self.variances + (self.means - mean) ** 2)

    def below(self, point: Array) -> Array:
        """(N,) the probability of a value under `point`."""
        return np.einsum("jn,jn->n", self.weights, ndtr((point - self.means) / np.sqrt(self.variances)))


@dataclass(frozen=True, eq=False)
class Mixture:
    """A prior that is a mixture of J normals. Arrays are (J,). A variance of zero is a point mass."""

    weights: Array
    centres: Array
    variances: Array

    def terms(self, component: str) -> Iterator[Term]:
        for name, values in (("weight", self.weights), ("centre", self.centres), ("variance", self.variances)):
            yield from (Term(component, f"{name}[{j + 1}]", value) for j, value in enumerate(values.tolist()))

    def posterior(self, y: Array, noise: Array) -> NormalMixture:
        """Returns each unit's posterior, given observations (N,) and their noise variances (N,)."""
        gap, precision = y - self.centres[:, None], 1 / (self.variances[:, None] + noise)
        exponent = gap * gap * precision
        exponent -= exponent.min(axis=0)
        weights = np.exp(-0.5 * np.minimum(exponent, 1000)) * np.sqrt(precision) * self.weights[:, None]
        weights /= weights.sum(axis=0)
        pull = self.variances[:, None] * precision
        return NormalMixture(weights, self.centres[:, None] + pull * gap, pull * noise)
