"""Works out what each event adds to the user-level metrics, from all of its user's events.

An arm that ends early is compared with the control as that stood at the time. So a metric is worked out as of the end
of each phase, and that phase's strata get the change since the one before.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, ratio
from aurora_spark.packing.keyed_sums import numbered
from aurora_spark.warehouse.event_arrays import EventArrays
from aurora_spark.warehouse.matching import Matches, Runs
from aurora_spark.warehouse.outcomes import EARLIER, counts
from aurora_spark.warehouse.placing import Placed
from aurora_spark.warehouse.user_metrics.definitions import UserMetric, UserMetrics


class Terms(NamedTuple):
    """Some matches with their runs, and what each adds to some columns of the sums, by alias."""

    matches: Matches
    runs: Runs
    values: dict[str, Array]


class _AsOf(NamedTuple):
    """One metric at the end of a phase: what each match (M,) adds to its parts, and each user's excess (U,)."""

    parts: list[Array]
    excess: Array


class UserTerms:
    """The terms of some matches, among which are all those of their users that are capped or counted by user."""

    def __init__(self, metrics: UserMetrics, users: Placed, matches: Matches, events: EventArrays) -> None:
        self._metrics, self._users, self.events = metrics, users, events
        aliases = {f"m{part}" for one in metrics.metrics for part in one.of_events.parts}
        is_needed = counts(matches.outcome)
        # The one measure that the events lack is their count.
        if aliases <= events.measures.keys():
            is_needed &= np.any([events.measures[alias] != 0 for alias in aliases], axis=0)[matches.event]
        self._matches = own = matches.take(np.flatnonzero(is_needed))
        # A user's earlier period is capped and counted apart from the experiment.
        self._is_earlier = own.outcome == EARLIER
        self._period = 2 * own.user + self._is_earlier
        self._known: dict[tuple[int, int], _AsOf] = {}

    def _uncapped(self, metric: UserMetric, phase: int) -> list[Array]:
        own, measures = self._matches, self.events.measures
        is_in = np.ones(len(own.user), bool) if own.phase is None else own.phase <= phase
        if metric.span:
            is_in &= self._metrics.is_closed(metric, self._users, phase)[own.user]
            if self.events.moment is not None:
                age = self.events.moment[own.event] - self._metrics.starts(self._users)[own.user]
                is_in &= self._is_earlier | (age < metric.span)
        aliases = (f"m{part}" for part in metric.of_events.parts)
        return [measures[alias][own.event] * is_in if alias in measures else 1.0 * is_in for alias in aliases]

    def _totals(self, values: Array) -> Array:
        """Returns each user's totals (U, 2) in the experiment and in the earlier period."""
        return np.bincount(self._period, values, 2 * len(self._users.arm)).reshape(-1, 2)

    def totals(self, metric: UserMetric) -> Array:
        """Returns each user's total (U,) of a metric's numerator in the whole experiment, before any cap."""
        return self._totals(self._uncapped(metric, self._metrics.n_phases - 1)[0])[:, 0]

    def _as_of(self, metric: UserMetric, phase: int) -> _AsOf:
        if (key := (metric.position, phase)) not in self._known:
            parts, excess = self._uncapped(metric, phase), np.zeros(len(self._users.arm))
            if metric.limits is not None:
                totals, limits = self._totals(parts[0]), metric.limits[self._users.arm][:, None]
                scale = np.where(totals > limits, ratio(limits, totals), 1).ravel()[self._period]
                measures = (self._metrics.layout.measures[part] for part in metric.of_events.parts)
                parts = [own if one.counts_users else own * scale for own, one in zip(parts, measures, strict=True)]
                excess = (totals - limits)[:, 0].clip(min=0)
            self._known[key] = _AsOf(parts, excess)
        return self._known[key]

    def _once(self, flags: Array, within: Array | None) -> Array:
        """Returns a one for just one of each user's flagged matches, or of those with each code `within` (E,)."""
        found, flagged = np.zeros(len(flags)), np.flatnonzero(flags)
        if len(flagged):
            keys = [self._period[flagged], *([] if within is None else [within[self._matches.event[flagged]]])]
            found[flagged[numbered(keys)[1]]] = 1
        return found

    def _values(self, phase: int, within: Array | None) -> dict[str, Array]:
        found = {}
        for metric in self._metrics.metrics:
            columns = zip(metric.of_sums.parts, metric.of_sums.as_overall.parts, strict=True)
            for values, (by_unit, overall) in zip(self._as_of(metric, phase).parts, columns, strict=True):
                found[f"m{overall}"] = values if overall == by_unit else self._once(values, within)
                if overall != by_unit and within is None:
                    found[f"m{by_unit}"] = self._once(values, self.events.unit)
        return found

    def terms(self, within: Array | None = None) -> list[Terms]:
        """Returns each phase's weighted terms. Overall, a user counts once for each code `within` (E,)."""
        found, before = [], dict[str, Array]()
        for phase in range(self._metrics.n_phases):
            now = self._values(phase, within)
            changes, before = {alias: values - before.get(alias, 0) for alias, values in now.items()}, now
            if len(rows := np.flatnonzero(np.any([values != 0 for values in changes.values()], axis=0))):
                own = self._matches.take(rows)._replace(phase=np.full(len(rows), phase) if phase else None)
                weights = self._users.weight[own.user]
                values = {alias: change[rows] * weights for alias, change in changes.items()}
                found.append(Terms(own, Runs.of(own, self._users, self.events), values))
        return found

    def terms_within(self, codes: Array, of_all: list[Terms]) -> list[Terms]:
        """Returns the `terms` within some codes. They are those `of_all` codes, unless a metric counts users."""
        return self.terms(codes) if any(one.of_sums.overall for one in self._metrics.metrics) else of_all

    def capped(self) -> Iterator[tuple[int, Array, dict[str, Array]]]:
        """Yields each capped metric's position, some users' strata, and their tallies of the grain CAPPED."""
        users = self._users
        for metric in (metric for metric in self._metrics.metrics if metric.limits is not None):
            before = np.zeros(len(users.arm))
            for phase in range(self._metrics.n_phases):
                now = self._as_of(metric, phase).excess
                own = np.flatnonzero(now != before)
                tallies = {"n_rows": np.sign(now) - np.sign(before), "weights": (now - before) * users.weight}
                strata, before = users.stratum + phase * users.phase_step, now
                yield metric.position, strata[own], {name: values[own] for name, values in tallies.items()}
