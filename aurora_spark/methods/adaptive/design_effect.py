"""The design effect g: how much noise that units share inflates the variance of a sum over units.

The same users meet many units, so a sum over thousands of units may rest on 2K independent cells. Sums of cell
residuals, which hold no effect, measure it:

    measured ratio ~ g × χ²(dof) / dof,     g = 1 with chance one half, and otherwise log-uniform up to N

Averaging over g gives Student's t where noise is plainly shared, and little more uncertainty where it is not.
"""

from __future__ import annotations

import numpy as np

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.lifts.control_variate import ControlVariate

# The values of g, as a column. They reach the size of the largest sample, in steps that suit up to 40 buckets.
DESIGN_EFFECTS = 1.5 ** np.arange(30.0)[:, None]
# With more degrees of freedom in an arm, the posterior would fall between two of those steps.
MOST_ARM_DOF = 39


def normalised(logs: Array) -> tuple[Array, Array]:
    """Returns weights that sum to one along the first axis, from their logs, and the log of what they summed to."""
    top = logs.max(axis=0)
    weights = np.exp(logs - top)
    total = weights.sum(axis=0)
    return weights / total, top + np.log(total)


def measure(between: Array, within: Array, dof: Array, n_units: Array) -> Array:
    """Returns the posterior (E, G) of g on DESIGN_EFFECTS. `within` is the variance `between` of independent units."""
    possible = np.maximum(n_units, 2) * (dof > 0) * (within > 0) > DESIGN_EFFECTS[:-1]
    prior = np.vstack([np.maximum(possible.sum(axis=0), 1), possible])
    log_likelihood = -dof / 2 * (np.log(DESIGN_EFFECTS) + ratio(between, within, 1.0) / DESIGN_EFFECTS)
    return normalised(np.where(prior > 0, np.log(np.maximum(prior, 1)) + log_likelihood, -np.inf))[0]


def typical(chances: Array, values: Array = DESIGN_EFFECTS) -> Array:
    """Returns the geometric mean (G,) of values at each g, under its posterior."""
    return np.exp((chances * np.log(values)).sum(axis=0))


def of_means(groups: Groups, influence: Array, parts: Array, overall: ControlVariate | None = None) -> list[Array]:
    """Returns the posterior of g for each of the sums `influence` (Q, N) @ y, from the cells' parts (A, K, N) of y.

    Under an uneven split the small arm holds nearly all the noise, so the degrees of freedom are Satterthwaite's. Where
    the users are known, the noise in the `overall` levels steadies the measure.
    """
    n_arms, n_buckets, _ = parts.shape
    sums = groups.gram(influence, parts.reshape(n_arms * n_buckets, -1)).reshape(groups.n, -1, n_arms, n_buckets)
    within = groups.gram(influence**2, np.einsum("akn,akn->an", parts, parts))
    total, arm_dof = within.sum(axis=-1), np.maximum(np.count_nonzero(sums, axis=-1) - 1, 1)
    between = (sums**2).sum(axis=-1)
    if overall is not None:
        steadied = overall.steadied(sums.transpose(1, 2, 0, 3), arm_dof.transpose(1, 2, 0))
        between, arm_dof = (values.transpose(2, 0, 1) for values in steadied)
        arm_dof = np.minimum(arm_dof, max(MOST_ARM_DOF, n_buckets - 1))
    dof = ratio(total**2, (within**2 / arm_dof).sum(axis=-1), 0.0)
    return [measure(*one, groups.sizes) for one in zip(between.sum(axis=-1).T, total.T, dof.T, strict=True)]


def of_products(groups: Groups, weight: Array, parts: Array, folds: Array) -> Array:
    """Returns the posterior of g for a weighted sum of products of a unit's folds. `folds` (K,) gives each bucket's.

    Products of cells' parts (A, K, N) in different arms, or in two halves of a single arm, are placebos for them. Two
    cells of one fold are none, since noise that they share cancels in its score.
    """
    first, second = parts if len(parts) == 2 else (half - half.mean(axis=0) for half in (parts[0, ::2], parts[0, 1::2]))
    products = groups.gram(first * weight, second)
    within = groups.sum(weight**2 * np.einsum("kn,kn->n", first, first) * np.einsum("kn,kn->n", second, second))
    rows, columns = (products.any(axis=axis).sum(axis=1) for axis in (2, 1))
    used = (products != 0) & ((folds[:, None] != folds) if len(parts) == 2 else True)
    n_used, total, squares = (values.sum(axis=(1, 2)) for values in (used, products * used, products**2 * used))
    between = ratio((squares - ratio(total**2, n_used, 0.0)).clip(min=0) * rows * columns, n_used - len(parts) + 1, 0.0)
    dof = np.minimum((rows - 1) * (columns - 1) - len(parts) + 1, n_used)
    return measure(between, within, dof * (n_used > 0), groups.sizes)
