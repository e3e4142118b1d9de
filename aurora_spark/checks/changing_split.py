"""Whether the split between the arms changed over time: by users' first exposures, or failing those by volume."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import chdtrc, fdtrc, xlogy

from aurora_spark.checks.sample_ratio import ALARM
from aurora_spark.core.block import Array, ratio
from aurora_spark.core.records import Finding
from aurora_spark.wording import setting

# The diagnostic that has a row for each change, with its moment as the subject.
SPLIT_CHANGE = "split_change"
# A change is placed at a likely time, such as midnight, unless another fits better by this much deviance. That is the
# bound of a 99% confidence set for a change point.
PLACEMENT_DEVIANCE = 10.6
# An effect may itself move an arm's volume from day to day. A ramp moves it by more than this factor.
LEAST_VOLUME_CHANGE = 1.1


def _log_likelihood(counts: Array) -> Array:
    """Returns the log-likelihood of counts of users (..., A) under their own shares."""
    total = counts.sum(axis=-1)
    return xlogy(counts, counts).sum(axis=-1) - xlogy(total, total)


def change_points(users: Array, is_likely: Array) -> list[int]:
    """Returns the rows of `users` (T, A) at which the arms' shares change, by binary segmentation.

    `is_likely` (T,) marks the rows that a change is placed at if the data allow.
    """
    found, spans = [], [(0, len(users))]
    while spans:
        start, end = spans.pop()
        total, early = users[start:end].sum(axis=0), users[start : end - 1].cumsum(axis=0)
        if not len(early) or (dof := np.count_nonzero(total) - 1) < 1:
            continue
        deviance = 2 * (_log_likelihood(early) + _log_likelihood(total - early) - _log_likelihood(total))
        if chdtrc(dof, max(deviance.max(), 0)) * len(deviance) < ALARM:
            cut = start + 1 + int(np.argmax(deviance + PLACEMENT_DEVIANCE * is_likely[start + 1 : end]))
            found.append(cut)
            spans += [(start, cut), (cut, end)]
    return sorted(found)


def _pearson(table: Array) -> tuple[float, int]:
    """Returns the chi-square for the independence of a table's rows and columns, and its degrees of freedom."""
    expected = ratio(np.outer(table.sum(axis=1), table.sum(axis=0)), table.sum(), 0.0)
    rows, columns = (max(int(np.count_nonzero(table.sum(axis=axis))) - 1, 0) for axis in (1, 0))
    return float(ratio((table - expected) ** 2, expected, 0.0).sum()), rows * columns


def of_volume(by_arm: Mapping[str, Mapping[int, Array]]) -> Iterator[Finding]:
    """Yields a warning if the arms' shares differ between days by more than those of an arm's own buckets do.

    Each arm has, for each day's number, the volume in sets of buckets.
    """
    by_day = {day: own[day] for own in by_arm.values() for day in own}
    days, nothing = sorted(by_day), np.zeros_like(by_day[min(by_day)])
    volume = np.array([[own.get(day, nothing) for day in days] for own in by_arm.values()])
    totals = volume.sum(axis=2)
    between, dof = _pearson(totals)
    within, within_dof = np.sum([_pearson(own) for own in volume], axis=0)
    if not (dof and within_dof) or fdtrc(dof, within_dof, between / dof / max(within / within_dof, 1e-300)) >= ALARM:
        return
    shares = ratio(totals, totals.sum(axis=0))
    least, most = np.nanmin(shares, axis=1), np.nanmax(shares, axis=1)
    if (most > LEAST_VOLUME_CHANGE * least).any():
        arm = int(np.argmax((most - least) / (most + least + 1e-300)))
        low, high = (np.datetime64(days[pick(shares[arm])], "D") for pick in (np.nanargmin, np.nanargmax))
        message = (
            f"The split changed over the days: the arm {list(by_arm)[arm]!r} has {least[arm]:.1%} of the volume on "
            f"{low}, and {most[arm]:.1%} on {high}. If that is a ramp, totals are wrong and ratios are biased, and "
            f"rows of buckets cannot be corrected. Give rows of users with {setting('user')}, or keep to days with one "
            f"split with {setting('where')}."
        )
        yield Finding("sample_ratio", "changing_split", warning=True, message=message)
