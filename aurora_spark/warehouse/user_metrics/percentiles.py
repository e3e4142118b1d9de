"""Finds the limits of the caps that are percentiles, in a scan of just the events that add to them.

The driver gets a histogram of each group's totals by user. Its bins are so fine that those in the tail hold one value
or two, which their least and their greatest then give exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.core.passes import unchanged
from aurora_spark.engines.interface import Relation, Schema, Summed
from aurora_spark.packing.keyed_sums import all_merged, merged
from aurora_spark.warehouse.grains import METRIC
from aurora_spark.warehouse.matching import Matcher
from aurora_spark.warehouse.placing import PLACED_BY
from aurora_spark.warehouse.user_metrics.definitions import UserMetric, UserMetrics
from aurora_spark.warehouse.user_metrics.terms import UserTerms
from aurora_spark.warehouse.user_weights import Users

# A total's bin is its float without this many of its last bits, so the totals in one differ by under 0.002%.
DROPPED_BITS = 36
# The bin of the totals that are negative, or sure to lie below the percentile.
LOW = -1
_MERGES = {"n_users": "sum", "least": "min", "most": "max"}
_COLUMNS = pa.schema(
    dict.fromkeys([METRIC, "group_number", "bin", "n_users"], pa.int64())
    | dict.fromkeys(["least", "most"], pa.float64())
)


def _share_below(metric: UserMetric) -> float:
    return float(str(metric.of_events.cap)[1:]) / 100


@dataclass(frozen=True, eq=False)
class _Histograms:
    """The `Summing` of the histograms of some `metrics`, for groups with `n_users` (G,)."""

    matcher: Matcher
    metrics: UserMetrics
    n_users: Array
    user_columns = PLACED_BY
    schemas = (Schema([], _COLUMNS),)

    @property
    def n_buckets(self) -> int:
        return self.matcher.n_buckets

    def held(self, events: pa.Table) -> pa.Array | None:
        return self.metrics.held(events)

    def of_users(self, users: pa.Table) -> list[Summed]:
        return []

    def _histogram(self, metric: UserMetric, group: Array, totals: Array) -> pa.Table:
        own = np.flatnonzero(totals)
        own = own[np.lexsort((-totals[own], group[own]))]
        group, totals = group[own], totals[own]
        rank = np.arange(len(own)) - np.searchsorted(group, group)
        is_high = (rank <= (1 - _share_below(metric)) * self.n_users[group] + 1) & (totals > 0)
        bins, totals = np.where(is_high, totals.view(np.int64) >> DROPPED_BITS, LOW), totals * is_high
        columns = np.full(len(own), metric.position), group, bins, np.ones(len(own), np.int64), totals, totals
        return merged(pa.table([*columns], schema=_COLUMNS), _MERGES)

    def of_events(self, users: pa.Table, events: pa.Table) -> list[Summed]:
        if not len(events):
            return []
        (arrays, by_group), found = self.matcher.matched(users, events), []
        for placed, matches in by_group:
            terms, group = UserTerms(self.metrics, placed, matches, arrays), self.matcher.rules.group[placed.arm]
            found += [(0, self._histogram(one, group, terms.totals(one))) for one in self.metrics.metrics]
        return found

    def merged(self, sums: Iterable[Summed], check: Callable[[int], None] | None = None) -> Iterator[Summed]:
        return ((0, rows) for rows in all_merged((rows for _, rows in sums), _MERGES))


def _percentile(n_users: Array, least: Array, most: Array, share: float) -> float:
    """Returns a percentile of rising bins, interpolated as NumPy's is. Unless it is positive, it is infinite."""
    if not len(n_users):
        return np.inf
    ends = np.cumsum(n_users)
    ranks, values = np.ravel([ends - n_users, ends - 1], "F"), np.ravel([least, most], "F")
    return float(np.interp((ends[-1] - 1) * share, ranks, values)) or np.inf


def of_percentiles(metrics: UserMetrics) -> Sequence[UserMetric]:
    """Returns the metrics whose caps are percentiles."""
    return [one for one in metrics.metrics if isinstance(one.of_events.cap, str)]


def with_limits(metrics: UserMetrics, events: Relation, users: Users, matcher: Matcher) -> UserMetrics:
    """Returns the metrics with each group's limits for the caps that are percentiles, from these events."""
    wanted = [one._replace(of_events=one.of_events._replace(denominator=None)) for one in of_percentiles(metrics)]
    numerators = {f"m{one.of_events.numerator}" for one in wanted}
    unused = {f"m{i}" for i in range(len(metrics.layout.measures))} - numerators
    events = events.select(*(name for name in events.types if name not in unused))
    if numerators <= events.types.keys():
        events = events.where(" OR ".join(f"{alias} <> 0" for alias in sorted(numerators)))
    n_users = np.array([own.cohorts.users.sum() for own in users.groups.values()])
    with events.summed(users.rows, _Histograms(matcher, replace(metrics, metrics=wanted), n_users)) as (sums,):
        found = sums.totals(unchanged, _MERGES).sort_by([(name, "ascending") for name in _COLUMNS.names[:3]])
    position, group, _, *bins = (values.to_numpy() for values in found.columns)

    def limits(metric: UserMetric) -> Array:
        first, end = np.searchsorted(position, [metric.position, metric.position + 1])
        edges = first + np.searchsorted(group[first:end], np.arange(len(n_users) + 2))
        spans = map(slice, edges[:-1], edges[1:])
        by_group = [_percentile(*(values[span] for values in bins), _share_below(metric)) for span in spans]  # type: ignore[call-arg]
        return np.array(by_group)[metrics.rules.group]

    return metrics.settled("limits", {one.position: limits(one) for one in wanted})
