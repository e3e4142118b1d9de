"""The paper's three simulation studies."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array

HETEROSKEDASTIC = (("independent", "normal"), ("linked", "normal"), ("linked", "rectangular"))


class Draw(NamedTuple):
    """One simulated data set: replicates `z` (N, K), true means (N,), and the variances (N,) of one replicate."""

    z: Array
    truth: Array
    variances: Array


def _around(rng: np.random.Generator, truth: Array, variances: Array, noise: str, replicates: int) -> Draw:
    shape = (len(truth), replicates)
    draws: dict[str, Callable[[], Array]] = {
        "normal": lambda: rng.standard_normal(shape),
        "laplace": lambda: rng.laplace(0, 0.5**0.5, shape),
        "rectangular": lambda: rng.uniform(-(3**0.5), 3**0.5, shape),
    }
    return Draw(truth[:, None] + np.sqrt(variances)[:, None] * draws[noise](), truth, variances)


def homoskedastic(
    prior: str, noise: str, prior_sd: float, *, units: int = 10_000, replicates: int = 10, seed: int = 0
) -> Draw:
    """A `normal` or `three-point` prior, with `normal`, `laplace` or `rectangular` noise of variance 4."""
    rng = np.random.default_rng(seed)
    standard = {"normal": rng.standard_normal(units), "three-point": rng.integers(-1, 2, units) * 1.5**0.5}
    truth = 0.5 * (prior == "normal") + prior_sd * standard[prior]
    return _around(rng, truth, np.full(units, 4.0), noise, replicates)


def heteroskedastic(
    prior: str, noise: str, max_variance: float, *, units: int = 10_000, replicates: int = 10, seed: int = 0
) -> Draw:
    """Returns a draw in which the variance of a unit's mean is uniform on [0.1, max_variance].

    Its true mean is `independent` of that variance, or `linked`: equal to it.
    """
    rng = np.random.default_rng(seed)
    variance = rng.uniform(0.1, max_variance, units)
    truth = {"independent": rng.normal(0, 0.5**0.5, units), "linked": variance}[prior]
    return _around(rng, truth, variance * replicates, noise, replicates)


def pareto(max_mean: float, *, units: int = 10_000, replicates: int = 20, seed: int = 0) -> Draw:
    """Means uniform on [2, max_mean]; Pareto replicates with tail index 3."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform(2, max_mean, units)
    z = (2 / 3 * truth)[:, None] * (1 + rng.pareto(3, (units, replicates)))
    return Draw(z, truth, truth**2 / 3)
