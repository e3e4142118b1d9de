"""The likelihood of y under one part of the prior.

A unit's noise variance is only an estimate, so its noise is Student's t. The sum of that and a normal effect is taken
to be t too, with Satterthwaite's degrees of freedom. Then a few dear clicks do not pass for a huge effect.
"""

from __future__ import annotations

import numpy as np

from aurora_spark.core.block import Array

# Student's t has a variance only above two degrees of freedom.
LEAST_DOF = 3.0


def _student(gap: Array, variance: Array, noise: Array, dof: Array) -> tuple[Array, Array, Array]:
    """Returns the density of a gap, the degrees of freedom of its t, and their product with its squared scale."""
    total = variance + noise
    dof = np.maximum(dof, LEAST_DOF) * np.minimum(total / noise, 1e4) ** 2
    width = total * (dof - 2)
    exponent = (dof + 1) / 2 * np.log1p(gap * gap / width) + 0.25 / dof
    return np.exp(-np.minimum(exponent, 400)) * np.sqrt(dof / width), dof, width


def density(gap: Array, variance: Array, noise: Array, dof: Array) -> Array:
    """Returns √(2π) times the density of y, at this `gap` from the centre of a normal part. It is never zero."""
    return _student(gap, variance, noise, dof)[0]


def update(gap: Array, variance: Array, noise: Array, dof: Array) -> tuple[Array, Array, Array]:
    """Returns the `density`, then the share of the gap that the posterior mean moves by, and the posterior variance.

    Tweedie's formula gives both moments from the derivatives of the density.
    """
    found, dof, width = _student(gap, variance, noise, dof)
    pull = variance * (dof + 1) / (width + gap * gap)
    # The difference of two large terms loses its digits where the noise is tiny, and the noise is then the answer.
    spread = variance * (1 - pull) + 2 * (pull * gap) ** 2 / (dof + 1)
    return found, pull, np.where(variance < 1e3 * noise, spread, noise)


def update_tail(y: Array, scale: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Returns the density of y, the share of y that the posterior mean keeps, and the posterior variance.

    This is `update` for a Cauchy prior about zero whose squared scale is `scale`.
    """
    width = scale + noise
    # A Cauchy is a mixture of normals. This is the variance of the one that a value as far out as y came from.
    variance = (scale + y * y * scale / width) / 2 + scale / 2
    pull = variance / (variance + noise)
    return np.sqrt(2 / np.pi * width) / (width + y * y), pull, pull * noise
