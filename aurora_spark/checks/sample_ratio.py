"""Whether the arms were split as planned: by their users, or by exposure in total and unit by unit.

Users are dealt independently, so their counts take an exact binomial test. One user brings many impressions, so for
exposure the binomial variance is scaled up by the dispersion seen between buckets. Imbalances in single units can
cancel in the total, so both are tested.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc, ndtr

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.records import Finding
from aurora_spark.wording import setting

ALARM = 1e-4
# The normal approximation needs about this much expected exposure in the smaller arm.
MIN_EXPECTED = 20
# A unit is lopsided beyond this many standard errors, which chance gives under once in 1,000.
LOPSIDED_Z = 3.5
# Share of lopsided units that is tolerated, since dispersion is only roughly known.
TOLERATED = 0.01
# Dispersion is pooled in bands of size, and z² is binned so that it can be applied after the pass.
SIZE_BANDS = 16
EXCESS_EDGES = LOPSIDED_Z**2 * 1.25 ** np.arange(40)
# The share that was seen would silence the check whatever its cause, so the advice warns against giving it.
PLAN_ONLY = (
    "Never take a split from the data: that hides lost users, a split that changed over time, or an effect on "
    f"traffic. If you planned another from the start, give the planned split with {setting('shares')}."
)


def of_users(control: int, treated: int, share: float, during: str = "") -> Finding:
    """Returns the treated share of the users, with a warning if chance does not explain its distance from `share`."""
    n_users = control + treated
    p_value = 2 * min(bdtr(treated, n_users, share), bdtr(control, n_users, 1 - share))
    message = (
        f"The split of users is not as planned: the treated arm has {treated / n_users:.2%} of the {n_users:,} "
        f"counted{during}, against a planned {share:.2%}. If an arm has lost users, the effects are biased, and "
        "those on totals most. Check the assignment and the logging, and that users with no events have a row too. "
        f"{PLAN_ONLY}"
    )
    error = float(np.sqrt(share * (1 - share) / n_users))
    return Finding("sample_ratio", "treated_share", treated / n_users, error).warn_if(p_value < ALARM, message)


class ExposureSums(NamedTuple):
    """The sums of exposure that test the split. Each array ends with an axis of groups, until one is picked."""

    by_bucket: Array  # (2, K) exposure
    pearson: Array  # (bands,) between-bucket chi-square
    dof: Array  # (bands,)
    beyond: Array  # (bands, edges + 1) units by z², over their own dispersion
    beyond_plain: Array  # the same by z² alone


def summarise(exposure: Array, groups: Groups, shares: Array) -> ExposureSums:
    """Returns the sums that test `exposure` (2, K, N) against the planned `shares` (G,).

    Units absent from an arm are skipped.
    """
    arms = exposure.sum(axis=1)
    testable = (arms.min(axis=0) > 0) & (arms.sum(axis=0) * groups.each(np.minimum(shares, 1 - shares)) >= MIN_EXPECTED)
    exposure, arms, groups = exposure.compress(testable, axis=2), arms.compress(testable, axis=1), groups.take(testable)
    share = groups.each(shares)
    total, cell = arms.sum(axis=0), exposure.sum(axis=0)
    own = arms[1] / total
    pearson = ratio((exposure[1] - own * cell) ** 2, cell, 0.0).sum(axis=0) / (own * (1 - own))
    dof = (cell > 0).sum(axis=0) - 1
    z2 = (arms[1] - share * total) ** 2 / (total * share * (1 - share))
    band = np.minimum(np.log2(total) // 2, SIZE_BANDS - 1).astype(int) + groups.index * SIZE_BANDS

    def by_band(values: Array) -> Array:
        return np.bincount(band, values, groups.n * SIZE_BANDS).reshape(groups.n, -1).T

    def histogram(values: Array) -> Array:
        width = len(EXCESS_EDGES) + 1
        index = band * width
        far = values > EXCESS_EDGES[0]
        index[far] += np.searchsorted(EXCESS_EDGES, values[far])
        counts = np.bincount(index, minlength=groups.n * SIZE_BANDS * width).astype(np.int32)
        return np.moveaxis(counts.reshape(groups.n, SIZE_BANDS, width), 0, -1)

    own_z2 = z2 / np.maximum(ratio(pearson, dof, 1.0), 1)
    return ExposureSums(groups.sum(exposure), by_band(pearson), by_band(dof), histogram(own_z2), histogram(z2))


def findings(sums: ExposureSums, share: float, subject: str) -> list[Finding]:
    """Returns the treated share of the exposure under this subject, and the share of lopsided units."""
    units = int(sums.beyond.sum())
    if not units:
        return []
    dispersion = np.maximum(ratio(sums.pearson, sums.dof, 1.0), 1)

    cell = sums.by_bucket.sum(axis=0)
    total, k = cell.sum(), np.count_nonzero(cell)
    observed = sums.by_bucket[1].sum() / total
    binomial = total * share * (1 - share) * np.average(dispersion, weights=_band_exposure(sums))
    between = ((sums.by_bucket[1] - observed * cell) ** 2).sum() * k / max(k - 1, 1)
    error = float(np.sqrt(max(binomial, between)) / total)
    skewed = bool(2 * ndtr(-abs(observed - share) / error) < ALARM)

    # A unit must stand out against both its own dispersion and that of units of its size.
    past_band = np.append(0.0, EXCESS_EDGES) >= 0.9 * LOPSIDED_Z**2 * dispersion[:, None]
    against_band = (sums.beyond_plain * past_band).sum(axis=1)
    lopsided = int(np.minimum(sums.beyond[:, 1:].sum(axis=1), against_band).sum())
    many = bool(lopsided and bdtrc(lopsided - 1, units, TOLERATED) < ALARM)

    remedy = f"Check the randomisation, and whether the treatment can move this count. {PLAN_ONLY}"
    overall = f"The treated arm has {observed:.2%} of the exposure, against a planned {share:.2%}. {remedy}"
    by_unit = f"{lopsided:,} of {units:,} units have arm sizes far from the planned split. {remedy}"
    return [
        Finding("sample_ratio", subject, float(observed), error).warn_if(skewed, overall),
        Finding("sample_ratio", "lopsided_units", lopsided / units).warn_if(many, by_unit),
    ]


def _band_exposure(sums: ExposureSums) -> Array:
    return sums.beyond.sum(axis=1) * 4.0 ** np.arange(SIZE_BANDS)
