"""Warns of events that are left out, or counted, because their times or those of the exposures are off."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from aurora_spark.checks import exposure_timing
from aurora_spark.checks.exposure_timing import DAILY_EDGES, SHORT_EDGES, Lags, Pile
from aurora_spark.core.records import Finding
from aurora_spark.input.times import DAY, HOUR
from aurora_spark.packing.labels import arm_key, find_arm
from aurora_spark.settings import Settings
from aurora_spark.warehouse.audit.evidence import Evidence
from aurora_spark.warehouse.user_weights import GroupUsers
from aurora_spark.wording import counted, setting

# An arm that lacks the time of a larger share of its events may lack enough of them to bias a lift.
UNTIMED_SHARE = 0.01
# Rows of whole days are compared with the usual rate once exposures cover every day of the week.
WEEK = 7
UNKNOWN_DAYS = Finding(
    "exposure",
    "daily_rows",
    warning=True,
    message=(
        "The events have one time a day, which is not midnight on the run's clock, so it is not known which of them "
        f"precede an exposure. Each is taken to cover the 24 hours from its time. Give their zone with "
        f"{setting('time_zone')}, or give their days as dates."
    ),
)


def _duration(seconds: int) -> str:
    size, unit = next(
        one for one in ((86_400, "day"), (3600, "hour"), (60, "minute"), (1, "second")) if seconds >= one[0]
    )
    return counted(-(-seconds // size), unit)


def _of_pile(pile: Pile, edges: tuple[int, ...], who: str) -> Finding:
    size, side = abs(pile.number), "before" if pile.number < 0 else "after"
    if edges != DAILY_EDGES and size > len(SHORT_EDGES):
        where, cause = (
            f"about {counted(size - len(SHORT_EDGES), 'hour')}",
            "One table's clock or time zone is likely off",
        )
    else:
        where, cause = f"in the {_duration(edges[size - 1]).removeprefix('1 ')}", "Exposures or a clock are likely late"
    harm = "the visit that caused it is left out" if pile.number < 0 else "events from before it count"
    message = (
        f"{who} events pile up {where} {side} exposure: {pile.per_user:.2g} a user, where {pile.usual:.2g} would be "
        f"usual. {cause}, so that {harm}. Correct the times, or check {setting('time_zone')}. If the times are right, "
        f"add {setting('accept')} pile_up."
    )
    return Finding("exposure", "pile_up", pile.per_user, warning=True, message=message)


def _of_uneven(arms: list[str], lags: list[Lags], n_bins: int, edges: tuple[int, ...]) -> Finding:
    means = [one.before[:n_bins].sum() / one.users for one in lags]
    message = (
        f"In the {_duration(edges[n_bins - 1]).removeprefix('1 ')} before exposure, users have {means[0]:.3g} events "
        f"each in {arms[0]!r} and {means[1]:.3g} in {arms[1]!r}. No treatment acts that early, so one arm's exposures "
        "are likely stamped late, and it loses events that the other counts. Log exposure alike in each arm."
    )
    return Finding("exposure", "uneven_before_exposure", means[1] - means[0], warning=True, message=message)


def _is_spread(own: GroupUsers, edges: tuple[int, ...]) -> bool:
    """Says whether exposures are spread so widely that a lag is not just a time of the day, or a day of the week."""
    period, step = (WEEK * DAY, DAY) if edges == DAILY_EDGES else (DAY, HOUR)
    users = np.bincount(own.cohorts.clocks % period // step, own.cohorts.users.sum(axis=1))
    return bool(users.max(initial=0) < users.sum() / 2 and np.ptp(own.cohorts.hours) >= period / 2)


def piles(evidence: Evidence, own: GroupUsers) -> Iterator[tuple[set[int] | None, Finding]]:
    """Yields a warning for each arm whose events pile up near exposure, or one for the group, with None, if all do."""
    if not _is_spread(own, edges := evidence.precision.lag_edges):
        return
    by_arm = {arm: evidence.lags(own.strata[:, arm]) for arm in np.flatnonzero(own.is_open.any(axis=0)).tolist()}
    found = {arm: pile for arm, lags in by_arm.items() if (pile := exposure_timing.pile(lags, edges))}
    together = exposure_timing.pile(evidence.lags(own.strata.ravel()), edges)
    if together is not None and len(found) in (0, len(by_arm)):
        yield None, _of_pile(together, edges, "Users'")
    else:
        yield from (
            ({arm}, _of_pile(one, edges, f"In {own.cohorts.arms[arm]!r}, users'")) for arm, one in found.items()
        )


def uneven_arms(evidence: Evidence, own: GroupUsers, settings: Settings) -> Iterator[tuple[set[int], Finding]]:
    """Yields a warning for each arm that differs from a control in its events just before exposure."""
    keys = {arm_key(label): arm for arm, label in enumerate(own.cohorts.arms)}
    controls = [keys[key] for label in settings.controls if (key := find_arm(label, keys))][:1]
    for pair in ([control, arm] for control in controls for arm in keys.values() if arm != control):
        lags = [evidence.lags(own.strata[own.shared(pair), arm]) for arm in pair]
        if all(one.users for one in lags) and (n_bins := exposure_timing.uneven_bin(*lags)):
            yield (
                {*pair},
                _of_uneven([own.cohorts.arms[arm] for arm in pair], lags, n_bins, evidence.precision.lag_edges),
            )


def untimed_events(evidence: Evidence, own: GroupUsers) -> Iterator[Finding]:
    """Yields a warning if many of any arm's events have no time."""
    if (share := float(evidence.untimed_shares(own.strata).max(initial=0))) > UNTIMED_SHARE:
        message = (
            f"Up to {share:.0%} of an arm's events have no time, or an impossible one, and are left out. If the "
            "treatment changes which do, the effects are biased. Give them a time, such as that of their arrival."
        )
        yield Finding("exposure", "untimed_events", share, warning=True, message=message)
