"""Says how well the events' ids match the assignments', and warns if those that do not look like the same people's."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.checks import stray_ids
from aurora_spark.checks.stray_ids import FEWEST_IDS, LEAST_SHARE
from aurora_spark.core.records import Finding
from aurora_spark.input import times
from aurora_spark.packing.user_ids import USER_HASH, hash_ids
from aurora_spark.warehouse.audit.evidence import Evidence, by_day, columns
from aurora_spark.wording import setting

# Few events are an experiment's if it is small, and few of its users have events if those are rare. Both at once are
# taken for ids that do not match.
GOOD_MATCH = 0.75


class IdSamples(NamedTuple):
    """The ids of the first events as text, and what fetches those of the first assignments."""

    of_events: Sequence[str]
    of_assignments: Callable[[], Sequence[str]]


def _are_assigned(evidence: Evidence, ids: Sequence[str]) -> list[bool]:
    users = evidence.sums.users
    hashes = hash_ids(pa.array(ids, pa.string()), users.respelt)
    found = (
        users.rows.where("is_first")
        .join(pa.table({USER_HASH: hashes.unique().drop_null()}), [USER_HASH])
        .select(USER_HASH)
    )
    known = set(found.to_arrow()[USER_HASH].to_pylist())
    return [one in known for one in hashes.to_pylist()]


def _in_another_form(evidence: Evidence, samples: IdSamples) -> str | None:
    """Returns a clause if some events' ids are those of assigned users, but for what surrounds their numbers."""
    ids = sorted(set(samples.of_events))
    if len(forms := stray_ids.common_forms(ids)) < 2:
        return None
    if not (assigned_forms := stray_ids.common_forms(set(samples.of_assignments()))):
        return None
    (prefix, suffix), parts = assigned_forms[0], [*map(stray_ids.split_id, ids)]
    guesses = [prefix + core + suffix for _, core in parts]
    as_written, as_guessed = np.reshape(_are_assigned(evidence, ids + guesses), (2, -1))
    is_usual = np.array([form == assigned_forms[0] for form, _ in parts])
    usual_share = as_written[is_usual].sum() / max(is_usual.sum(), 1)
    for form in forms:
        strays = np.array([own == form for own, _ in parts]) & ~as_written
        if (n_found := as_guessed[strays].sum()) >= FEWEST_IDS and n_found > usual_share / 2 * strays.sum():
            example = int(np.argmax(strays & as_guessed))
            return f"many have ids such as {ids[example]!r}, where an assigned user has {guesses[example]!r}"
    return None


def _with_enrolment(evidence: Evidence) -> str | None:
    """Returns a clause if the events that find no user grow as the users are exposed."""
    cohorts = [own.cohorts for own in evidence.sums.users.groups.values()]
    clocks, users = np.concatenate([one.clocks for one in cohorts]), [one.users.sum(axis=1) for one in cohorts]
    exposed = by_day(clocks // times.DAY, np.concatenate(users))
    # The first day is read only from the first exposure on.
    days = [day for day in evidence.days[1:] if day <= max(exposed, default=0)]
    shares = np.array([sum(n for first, n in exposed.items() if first < day) + exposed.get(day, 0) / 2 for day in days])
    n_events, n_unassigned = (
        np.array([own[day] for day in days]) for own in (evidence.n_events, evidence.n_unassigned)
    )
    n_new = np.array([exposed.get(day, 0) for day in days])
    if not stray_ids.move_with_enrolment(n_events, n_unassigned, shares / max(sum(exposed.values()), 1), n_new):
        return None
    first, last = (n_unassigned / n_events)[[0, -1]]
    return f"their share grows from {first:.0%} to {last:.0%} as users are exposed, while the assigned ids lose events"


def _without_visits(evidence: Evidence, unassigned_share: float) -> str | None:
    """Returns a clause if assigned users lack the visits that exposed them. Only days that have events can tell."""
    user, hour = columns(evidence.sampled_users.filter(evidence.sampled_users["is_first"]), USER_HASH, "hour_start")
    is_covered = np.isin(times.on_clock(hour, evidence.zone) // times.DAY, evidence.days[:-1])
    user = user[is_covered & (np.abs(user) <= evidence.sample_limit)]
    n_with_events, n_with_visit = (int(np.isin(user, own).sum()) for own in evidence.users_with_events)
    if not stray_ids.lack_their_visits(len(user), n_with_events, n_with_visit, unassigned_share):
        return None
    return f"about {1 - n_with_events / len(user):.0%} of the assigned users have no event, though exposure takes one"


def findings(evidence: Evidence, samples: IdSamples, is_filtered: bool) -> Iterator[Finding]:
    """Yields the share of the events that are of assigned users, that of those users who have events, and any warning.

    If the events are filtered, users may rightly have none.
    """
    counts, name = evidence.sums.row_stats.counts, evidence.sums.layout.user
    n_events = counts["rows", None] + counts["no_unit", None] + counts["unassigned", None]
    n_unassigned = sum(evidence.n_unassigned.values()) if evidence.days else counts["unassigned", None]
    unassigned = n_unassigned / max(n_events, 1)
    user, is_first = (evidence.sampled_users[name].to_numpy() for name in (USER_HASH, "is_first"))
    sampled = user[is_first & (np.abs(user) <= evidence.sample_limit)]
    with_events = np.isin(sampled, evidence.users_with_events[0]).sum() / max(len(sampled), 1)

    share = f"{unassigned:.0%}" if unassigned >= 0.005 else "Under 1%"
    note = f"{share} of the events found no user in the assignments, as those of users in no experiment do."
    yield Finding("exposure", "assigned_events", 1 - unassigned, message=note if n_unassigned else None)
    message = (
        f"The tables match poorly: {1 - unassigned:.0%} of the events are of assigned users, and about "
        f"{with_events:.0%} of those users have any event. Check that {name!r} holds the same ids in both. If the "
        f"experiments are small and events are rare, add {setting('accept')} users_with_events."
    )
    is_poor = max(1 - unassigned, with_events) < GOOD_MATCH
    yield Finding("exposure", "users_with_events", float(with_events)).warn_if(is_poor, message)
    if is_poor or unassigned < LEAST_SHARE:
        return
    sign = _in_another_form(evidence, samples) or _with_enrolment(evidence)
    if sign := sign or (None if is_filtered else _without_visits(evidence, unassigned)):
        message = (
            f"{share} of the events found no user, and they look like assigned users' under other ids: {sign}. That "
            f"biases the effects if the treatment changes whose id changes, as at a login. Give each person one "
            f"{name!r} in both tables. If they are other people, add {setting('accept')} stray_ids."
        )
        yield Finding("exposure", "stray_ids", unassigned, warning=True, message=message)
