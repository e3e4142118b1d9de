"""Brings to the driver the few counts that the checks need. Each is fetched once, and only if a check asks for it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from aurora_spark.checks.enrolment import busy_days
from aurora_spark.checks.exposure_timing import AT_ONCE, EDGES, FOLDS, Lags
from aurora_spark.core.block import Array, ratio
from aurora_spark.input.times import HOUR, SECOND
from aurora_spark.packing.user_ids import USER_HASH
from aurora_spark.warehouse.events import EventSums
from aurora_spark.warehouse.grains import BY_LAG, SAMPLE
from aurora_spark.warehouse.outcomes import NO_TIME, NO_USER, NOW, UNASSIGNED
from aurora_spark.warehouse.precision import Precision
from aurora_spark.warehouse.user_weights import hash_limit

# The driver gets about this many pairs of a user and a group, which show a tenth of overlap between small experiments.
SAMPLED_PAIRS = 100_000
# The cells follow at most this share of the users who are in no experiment, who may far outnumber the others.
MOST_UNASSIGNED = hash_limit(1 / 8)


def columns(table: pa.Table, *names: str) -> list[Array]:
    """Returns these columns as arrays, with -1 for a null."""
    return [table[name].fill_null(-1).to_numpy() for name in names]


def by_day(days: Array, counts: Array) -> dict[int, float]:
    """Returns the sums of some counts for each of their days."""
    distinct, place = np.unique(days, return_inverse=True)
    return dict(zip(distinct.tolist(), np.bincount(place, counts, len(distinct)).tolist(), strict=True))


def _sampled(limit: int, users: pa.Table) -> pa.Table:
    is_sampled = (np.abs(users[USER_HASH].to_numpy()) <= limit) & ~users["is_tied"].to_numpy()
    return users.select([USER_HASH, "arm_number", "hour_start", "is_first"]).filter(is_sampled)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The stage's sums. Their sample holds the users with hashes up to the `sample_limit`.

    Some days `were_stored` before all of today's users were assigned.
    """

    sums: EventSums
    precision: Precision
    zone: str
    sample_limit: int
    were_stored: bool

    @cached_property
    def n_events(self) -> dict[int, float]:
        """The events of each day that have a user's id."""
        outcome, day, n_rows, n_repeats = columns(self.sums.by_day, "outcome", "day_number", "n_rows", "n_repeats")
        return by_day(day, (n_rows - n_repeats) * ~np.isin(outcome, (NO_USER, NO_TIME)))

    @cached_property
    def days(self) -> list[int]:
        """The days that have more than a few stray events."""
        return busy_days(self.n_events)

    @cached_property
    def n_unassigned(self) -> dict[int, float]:
        """The events of each day that found no user. In stored days, a sample shows how many have found one since."""
        outcome, day, n_rows = columns(self.sums.by_day, "outcome", "day_number", "n_rows")
        counts = by_day(day, n_rows * (outcome == UNASSIGNED))
        if not self.were_stored:
            return counts
        limit, users = min(self.sample_limit, MOST_UNASSIGNED), self.sums.users.rows
        rows = self.sums.relations.overall.where(f"outcome = {UNASSIGNED} AND sampled BETWEEN -{limit} AND {limit}")
        users = users.where(f"is_first AND {USER_HASH} BETWEEN -{limit} AND {limit}")
        rows = rows.join(users.select("exposed", sampled=USER_HASH), ["sampled"], "left")
        still = "sum(CASE WHEN exposed IS NULL THEN n_rows ELSE 0 END) * 1e0 / sum(n_rows)"
        found = rows.group(["day_number"], still=still).to_arrow()
        shares = dict(zip(*(one.tolist() for one in columns(found, "day_number", "still")), strict=True))
        return {day: n * shares.get(day, 1) for day, n in counts.items()}

    @cached_property
    def _counted(self) -> list[Array]:
        rows = self.sums.by_day.sort_by("stratum")
        outcome, *others = columns(rows, "outcome", "stratum", "day_number", "n_rows")
        return [one[(outcome == NOW) & (others[0] >= 0)] for one in others]

    def n_counted(self, strata: Array) -> dict[int, float]:
        """Returns the events of each day that count for one group's strata."""
        stratum, day, n_rows = self._counted
        rows = slice(*np.searchsorted(stratum, [strata.min(), strata.max() + 1]))
        return by_day(day[rows], n_rows[rows])

    @cached_property
    def _lags(self) -> list[Array]:
        found = self.sums.of_grain(BY_LAG)
        found = found.filter(found["stratum"].is_valid()).sort_by("stratum")
        return columns(found, "stratum", "lag", "lag_fold", "weights")

    def lags(self, strata: Array) -> Lags:
        """Returns the events near the exposures of the users in these strata of one arm."""
        stratum, lag, fold, weights = self._lags
        starts, ends = (np.searchsorted(stratum, strata, side) for side in ("left", "right"))
        rows = np.concatenate([np.empty(0, np.intp), *map(np.arange, starts, ends)])
        counts = np.zeros((2, len(self.precision.lag_edges), FOLDS))
        np.add.at(counts, ((lag[rows] > 0).astype(int), np.abs(lag[rows]) - 1, fold[rows]), weights[rows])
        sizes = self.sums.weights[strata].sum(), self.sums.moments[1, strata].sum()
        return Lags(counts[0], counts[1][:, : self.sums.layout.n_buckets], *sizes)

    @cached_property
    def sampled_users(self) -> pa.Table:
        """USER_HASH, `arm_number`, `hour_start` and `is_first` for a sample of the users, in each of their groups."""
        users = self.sums.users
        n_pairs = sum(own.cohorts.users.sum() for own in users.groups.values())
        limit = max(self.sample_limit, hash_limit(SAMPLED_PAIRS / max(n_pairs, 1)) * (len(users.groups) > 1))
        return users.rows.totals(partial(_sampled, limit), {})

    @cached_property
    def users_with_events(self) -> tuple[Array, Array]:
        """The hashes of the sampled users who have any event, and of those who have one at their exposure."""
        user, lag = columns(self.sums.of_grain(SAMPLE), "sampled", "lag")
        is_sampled = np.abs(user) <= self.sample_limit
        return user[is_sampled], user[is_sampled & (lag >= 1) & (lag <= AT_ONCE) & self.shows_visits]

    @property
    def shows_visits(self) -> bool:
        """Whether the events' times are fine enough to show that one came with an exposure."""
        return self.precision.step <= EDGES[AT_ONCE - 1] * SECOND

    @cached_property
    def last_exposures(self) -> list[Array]:
        """Arms, hours since 1970, and how many of each arm's users have their last row of the assignments then."""
        rows = self.sums.users.rows.select("arm_number", last_hour=f"CAST(floor(latest / {HOUR}e0) AS BIGINT)")
        found = rows.group(["arm_number", "last_hour"], n_users="count(*)").to_arrow()
        return columns(found, "arm_number", "last_hour", "n_users")

    def untimed_shares(self, strata: Array) -> Array:
        """Returns, for each arm of one group's strata (S, A), the share of its users' events that have no time."""
        untimed, counted = self.sums.n_rows[[NO_TIME, NOW]][:, strata].sum(axis=1)
        return ratio(untimed, untimed + counted, 0.0)
