"""The shape of the prior: an average over candidates, each weighted by how well it explains the precise units.

    effect = 0 with chance π, and otherwise m / (1 - π) + σ × (a draw from a slab of two normals)

σ is such that every candidate has the mean m and the variance τ² that the moments gave. Estimates barely depend on the
shape. Verdicts do: under a normal prior no effect is exactly zero, so if half of them are, calls are wrong far more
often than stated.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from aurora_spark.core.block import Array, ramp, ratio
from aurora_spark.core.groups import Groups, mapped, picked
from aurora_spark.methods.adaptive.design_effect import normalised
from aurora_spark.methods.adaptive.heterogeneity import MULTIPLES
from aurora_spark.methods.adaptive.likelihood import density

# The values of π, with their prior chances.
ZERO_SHARES = {0.0: 1.5, 0.15: 0.5, 1 / 3: 0.75, 0.5: 1.5, 0.65: 1.5, 0.8: 1.5, 0.9: 1, 0.95: 0.5, 0.98: 0.25}
# Slabs of mean 0 and variance 1. Each is given by its first normal's weight, mean and variance, and its prior chance.
SLABS = np.array(
    [
        (0.5, 0.0, 1.0, 6),  # normal
        (0.75, 0.0, 0.45, 2),  # heavy tails
        (0.9, 0.0, 0.4, 1),
        (0.6, 0.0, 0.05, 1),  # a peak
        (0.9, 0.0, 0.05, 1),
        (0.5, 0.8, 0.36, 0.5),  # flat
        (0.5, 0.995, 0.01, 0.1),  # two clusters
        (0.75, 0.35, 0.4, 0.5),  # skewed
        (0.75, -0.35, 0.4, 0.5),
    ]
)
# The posterior of τ² is cut at these quantiles, and each slice stands for one value of it.
SLICES = np.array([0, 0.25, 0.7, 0.95, 1])
# Units tell shapes apart in full where their noise is at most the first of these times the mean square of the effects,
# and not at all from the second. In noisier units, the shape of the noise would pass for that of the effects.
CLEAR = (2.0, 6.0)
# No candidate is exactly right, so units count as at most the first of these. No more than the second are read.
EFFECTIVE_UNITS, MOST_UNITS = 2000, 6000
# A slab's variance is at least this share of τ².
NARROWEST = 0.02
# Centred normals are merged by their variance, in units of the working τ². Each pair is a range that one merged normal
# takes whole, and a variance between two ranges is shared.
LADDER = np.log([(0.01, 0.1), (0.2, 0.5), (0.7, 2.0), (4.0, 1e6)])
# A merged normal with less than this share of the prior's weight and of its variance is dropped, which saves time.
NEGLIGIBLE = 0.004
# The least density that single precision holds.
TINY = np.finfo(np.float32).tiny
# The roll-up draws from this many equally likely candidates.
CANDIDATES = 40


class Shape(NamedTuple):
    """A point mass at zero and J normals, each centred on `multiple` × m + `offset` × τ. Arrays are (J, G)."""

    weights: Array  # (1 + J, G) the point mass comes first
    multiples: Array
    offsets: Array
    variances: Array  # in units of the working τ²
    shocked: Array  # (G,) the share of the point mass whose y lies about m, since m is all common shock
    candidates: Array  # (CANDIDATES, 1 + J, G) weights, whose mean is near `weights`


class Seen(NamedTuple):
    """Units' evidence, in units of their working τ. Each array is (N,)."""

    y: Array  # less the common shock
    noise: Array
    dof: Array
    centre: Array
    centre_variance: Array
    shock_variance: Array
    exceptional: Array  # the density of y if the unit is an exception, times the odds of that
    usual: Array  # the larger of the noise and its trend
    ordinary: Array


def _catalogue() -> tuple[Array, ...]:
    """Returns the H candidates, in the order of the names that they are given below."""
    rows = [(zero, False, *slab[:3], chance * slab[3]) for zero, chance in ZERO_SHARES.items() for slab in SLABS]
    rows += [(zero, True, *SLABS[0, :3], chance * SLABS[:, 3].sum()) for zero, chance in ZERO_SHARES.items() if zero]
    zero, shocked, weight, mean, variance, chance = np.array(sorted(rows, key=lambda row: row[0])).T
    other = -weight * mean / (1 - weight)
    rest = (1 - weight * (variance + mean**2)) / (1 - weight) - other**2
    return zero, shocked, chance / chance.sum(), *np.array([[weight, 1 - weight], [mean, other], [variance, rest]])


# Each candidate's π, whether it puts the centre down to the common shock, its prior chance, and its slab (2, H).
ZERO, SHOCKED, CHANCES, WEIGHTS, MEANS, VARIANCES = _catalogue()
# The slab is centred on this multiple of m.
MULTIPLE = np.where(SHOCKED, 1, 1 / (1 - ZERO))


def _slices(masses: Array) -> Array:
    """Returns the mean (T, G) of each slice of a posterior (M, G) on MULTIPLES."""
    above = np.cumsum(masses, axis=0)
    inside = np.minimum(above, SLICES[1:, None, None]) - np.maximum(above - masses, SLICES[:-1, None, None])
    return (inside.clip(min=0) * MULTIPLES).sum(axis=1) / np.diff(SLICES)[:, None]


def _log_likelihood(seen: Seen, groups: Groups, weights: Array, spread: Array) -> Array:
    """Returns the log-likelihood (T, H, G) of each candidate, whose slab has the variance `spread` (T, H, G)."""
    # Single precision is ample for weighing candidates, and twice as fast.
    seen = mapped(lambda values: values.clip(-1e9, 1e9).astype(np.float32), seen._replace(noise=seen.noise + 1e-9))
    spread = spread.astype(np.float32)
    at_zero = density(seen.y, seen.shock_variance, seen.noise, seen.dof)
    out, at_centre = np.zeros(spread.shape), density(seen.y - seen.centre, seen.centre_variance, seen.noise, seen.dof)
    for h, (zero, multiple, *slab) in enumerate(
        zip(*(one.T.tolist() for one in (ZERO, MULTIPLE, WEIGHTS, MEANS, VARIANCES)), strict=True)
    ):
        gap, uncertain = seen.y - seen.centre * multiple, seen.centre_variance * multiple**2
        variance, total = groups.each(spread[:, h]), zero * (at_centre if SHOCKED[h] else at_zero) + seen.exceptional
        for weight, mean, share in zip(*slab, strict=True):
            offset = mean * np.sqrt(variance) if mean else 0
            total = total + (1 - zero) * weight * density(
                gap - offset, share * variance + uncertain, seen.noise, seen.dof
            )
        out[:, h] = groups.sum(weights * np.log(np.maximum(total, TINY)))
    return out


def _clearest(groups: Groups, noise: Array, weights: Array) -> Array:
    """Returns the positions of the units that have weight, but of only the MOST_UNITS least noisy in a group."""
    chosen = weights > 0
    for group in np.flatnonzero(groups.sum(chosen) > MOST_UNITS):
        span = groups.spans[group]
        chosen[span][np.argsort(np.where(chosen[span], noise[span], np.inf), kind="stable")[MOST_UNITS:]] = False
    return np.flatnonzero(chosen)


def fit_shape(
    seen: Seen, groups: Groups, masses: Array, design_effect: Array, chances: Array, is_clear: Array, varying: Array
) -> tuple[Shape, Array]:
    """Returns the shape, and each candidate's likelihood (H, G). `masses` (M, G) is the posterior of τ².

    `chances` (H,) are the candidates' prior chances. `is_clear` (G,) says which overall effects are, and
    `varying` (G,) is the log Bayes factor for a centre that varies between units.
    """
    slices, precise = _slices(masses), seen.ordinary / (1 + seen.usual) ** 2
    centre = groups.mean(seen.centre, precise)
    # Units at zero lie off the centre, so τ² must be at least what they alone would give.
    needed = np.outer(MULTIPLE - 1, groups.mean(seen.centre**2, precise))
    room = np.einsum("mg,mhg->hg", masses, ramp(ratio(MULTIPLES[..., None], needed, np.inf), 0.7, 1.1))
    spread = np.maximum(slices[:, None] - needed, NARROWEST * slices[:, None]) / (1 - ZERO[:, None])

    # The chance that less than half of the centre is an effect, and the rest is the common shock. No common shock makes
    # the centre vary between units, so any evidence that it does counts against that.
    shocked = ndtr(-ratio(np.abs(centre), 2 * np.sqrt(groups.mean(seen.shock_variance, precise)), np.inf))
    shocked *= np.exp(-np.maximum(varying, 0))
    room *= np.where(ZERO[:, None] > 0, np.where(SHOCKED[:, None], shocked, 1 - shocked), 1)
    # The fewer units move, the further they must to give a clear overall effect, and large effects are rare.
    # That says nothing against a candidate that puts the effect down to the common shock.
    room *= 1 - (ZERO * (1 - SHOCKED))[:, None] * is_clear

    weights = seen.ordinary * ramp(seen.usual / groups.each(slices[0] + centre**2), *CLEAR[::-1])
    clear = _clearest(groups, seen.usual, weights)
    among, weights = groups.take(clear), weights[clear]
    tempering = np.maximum(design_effect, among.sum(weights) / EFFECTIVE_UNITS)
    logs = _log_likelihood(picked(seen, clear), among, weights, spread) / tempering
    logs += np.log(np.diff(SLICES))[:, None, None] + np.log(np.maximum(room, 1e-300))
    likelihood = normalised(normalised(logs)[1])[0]
    posterior = normalised((logs + np.log(chances)[:, None]).reshape(-1, groups.n))[0].reshape(logs.shape)
    return _merged(posterior, spread, centre), likelihood


def _merged(posterior: Array, spread: Array, centre: Array) -> Shape:
    """Returns the average of the candidates (T, H, G), with like normals merged so as to keep their moments."""
    multiple, offset = MULTIPLE[:, None], MEANS[:, None, :, None] * np.sqrt(spread)
    variance = VARIANCES[:, None, :, None] * spread
    # Each normal (2, T, H, G) goes to one side if it is off the slab's centre, and is otherwise shared between rungs.
    rung = np.interp(np.log(variance), LADDER.ravel(), np.arange(len(LADDER)).repeat(2))
    places = [np.maximum(1 - np.abs(rung - j), 0) * (offset == 0) for j in range(len(LADDER))] + [
        offset < 0,
        offset > 0,
    ]
    shares = np.array(places) * ((1 - ZERO) * WEIGHTS)[:, None, :, None]

    def summed(values: Array) -> Array:
        return np.einsum("jpthg,pthg->jg", shares, np.broadcast_to(values * posterior, variance.shape))

    weights = summed(np.ones(1))
    multiples, offsets = (ratio(summed(values), weights, 0.0) for values in (multiple, offset))
    squares = ratio(summed(variance + (multiple * centre + offset) ** 2), weights, 1.0)
    variances = np.maximum(squares - (multiples * centre + offsets) ** 2, 1e-12)

    kept = ramp(weights * np.maximum(variances + offsets**2, 1), NEGLIGIBLE / 2, NEGLIGIBLE)

    # Candidates are picked at even steps of the posterior, in the order of π.
    steps = (np.arange(CANDIDATES) + 0.5)[:, None, None] / CANDIDATES
    below = np.cumsum(posterior.transpose(1, 0, 2).reshape(-1, len(centre)), axis=0)
    h, t = np.divmod((below[:-1] < steps).sum(axis=1), len(posterior))
    candidates = np.concatenate(
        [
            ZERO[h][None],
            shares.sum(axis=1)[:, t, h, np.arange(len(centre))] * kept[:, None]
            + 1e-9 * weights[:, None] * kept[:, None],
        ]
    )
    zero, shocked = np.array([ZERO, ZERO * SHOCKED]) @ posterior.sum(axis=0)
    return Shape(
        np.vstack([zero, weights * kept]),
        multiples,
        offsets,
        variances,
        ratio(shocked, zero, 0.0),
        candidates.transpose(1, 0, 2),
    )
