"""What the stage tells a fit of the users behind its sums: how to pair the buckets, and what to say of the design."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from aurora_spark.checks import crossovers
from aurora_spark.core.block import Array, Sums, cached, ratio
from aurora_spark.core.records import Finding
from aurora_spark.fit.pairing import Pairing, Weighting
from aurora_spark.fit.shares import PlannedSplit
from aurora_spark.lifts.dimensions import Breakdown
from aurora_spark.lifts.timeline import Timeline
from aurora_spark.packing.grouping import Group
from aurora_spark.packing.metrics import Metric
from aurora_spark.packing.row_stats import RowStats
from aurora_spark.warehouse.breakdowns import ValueSums
from aurora_spark.warehouse.events import EventSums
from aurora_spark.warehouse.findings import Audit
from aurora_spark.warehouse.outcomes import EARLIER, ELSEWHERE, NOW, OUTSIDE, UNEXPOSED
from aurora_spark.warehouse.placing import NO_STRATUM
from aurora_spark.warehouse.timelines import Compared, FoldRows, Timelines
from aurora_spark.warehouse.user_metrics.findings import UserTallies
from aurora_spark.warehouse.user_weights import GroupUsers
from aurora_spark.wording import counted, listing, setting


@dataclass(frozen=True, eq=False)
class GroupExposures:
    """The stage's `Exposures`. The arrays are those of `Users` and `EventSums`."""

    groups: Mapping[Group, GroupUsers]
    weights: Array
    n_buckets: int
    n_rows: Array
    moments: Array
    whole: frozenset[int]
    row_stats: RowStats
    by_fold: FoldRows
    has_times: bool
    audit: Audit
    window_weights: Mapping[str, Array]  # those of the users who count in each metric that has a window
    timelines: Timelines | None = None
    by_value: ValueSums | None = None
    tallies: Mapping[str, UserTallies] = field(default_factory=dict)

    @classmethod
    def of(cls, sums: EventSums, period: int, has_times: bool, audit: Audit) -> GroupExposures:
        """Returns what is needed of the sums of one period, which is an outcome, with none of the engine's frames."""
        counts = sums.n_rows, sums.moments, sums.whole, sums.row_stats, FoldRows.of(sums, period)
        windows = {one.name: sums.weights_in(i) for i, one in enumerate(sums.layout.metrics) if one.window}
        return cls(sums.users.groups, sums.weights, sums.layout.n_buckets or 0, *counts, has_times, audit, windows)

    @property
    def last_day(self) -> int | None:
        """The last day on which the input has events, or None if they have no times."""
        return self.audit.last_day

    @property
    def is_running(self) -> bool:
        """Whether a table of experiments shows any group as going on after the `last_day`."""
        return self.audit.is_running

    @property
    def users(self) -> Mapping[Group, Mapping[str, float]]:
        """Each group's count of users by arm label."""
        by_arm = {key: zip(one.arms, one.users.sum(axis=0), strict=True) for key, (one, *_) in self.groups.items()}
        return {key: {label: n_users for label, n_users in own if n_users} for key, own in by_arm.items()}

    @property
    def statement(self) -> str | None:
        """A sentence on how the arms are compared, or None if that is by the planned split."""
        stratified = [one.cohorts.is_stratified for one in self.groups.values()]
        if not any(stratified):
            return None
        if not self.has_times:
            return "The split is taken from the users who were assigned."
        where = "Arms are" if all(stratified) else "Where the split changed, arms are"
        return f"{where} compared within cohorts of first exposure."

    def pair(self, group: Group, arms: Sequence[str | None], planned: Pairing, plan: Sequence[PlannedSplit]) -> Pairing:
        """Returns a comparison's pairing: the buckets of the sets of cohorts that have both arms, and their users."""
        own = self.groups[group]
        cohorts, strata = own.cohorts, own.strata
        found, k = [cohorts.position(arm) for arm in arms], self.n_buckets
        pair = [position for position in found if position is not None and cohorts.users[:, position].any()]
        sets = own.shared(pair)
        users, (n_events, weights, squares) = np.zeros((len(arms), k)), (moments := np.zeros((3, len(arms))))
        for row, position in enumerate(found):
            if position is not None:
                users[row] = self.weights[strata[sets, position]].reshape(-1, k).sum(axis=0)
                moments[:, row] = self.moments[:, strata[sets, position]].sum(axis=1)
        findings = [*cohorts.comparison_findings(pair, plan, [*map(str, arms)])] if len(pair) == 2 else []
        findings += self.audit.of_comparison(group, pair)
        paired = replace(planned, users=users, findings=(*planned.findings, *findings))
        if not cohorts.is_stratified:
            return paired

        places = {str(number * k + bucket): bucket for number in sets.tolist() for bucket in range(k)}
        by_arm = cohorts.users[np.isin(cohorts.sets, sets)].sum(axis=0)
        design = planned.design
        if users.any(axis=1).all():
            design = design._replace(treated_share=float(by_arm[pair[1]] / by_arm[pair].sum()), planned=True)
        design_effect = float(ratio(n_events * squares, weights**2, 1.0).max())
        weighting = Weighting(ratio(weights, squares, 1.0), design_effect, self.whole)
        traffic = ratio(users, by_arm.sum(), 0.0)
        return replace(paired, places=(places,) * len(arms), traffic=traffic, design=design, weighting=weighting)

    def _strata(self, group: Group, arms: Sequence[str | None]) -> list[Array]:
        """Returns the arms' strata in the sets of cohorts that have both. An arm that the group lacks has none."""
        own = self.groups[group]
        found = [own.cohorts.position(arm) for arm in arms]
        sets = own.shared(
            [position for position in found if position is not None and own.cohorts.users[:, position].any()]
        )
        return [np.empty(0, np.intp) if position is None else own.strata[sets, position] for position in found]

    def in_metric(self, group: Group, arms: Sequence[str | None], metric: Metric, paired: Pairing) -> Pairing:
        """Returns a comparison's pairing for one metric, without the users whose windows in it are still open."""
        if not metric.window or paired.users is None:
            return paired
        weights, k = self.window_weights[metric.name], self.n_buckets
        users = np.array([weights[one].sum(axis=0).reshape(-1, k).sum(axis=0) for one in self._strata(group, arms)])
        if not self.groups[group].cohorts.is_stratified:
            return replace(paired, users=users)
        return replace(paired, users=users, traffic=ratio(users * paired.traffic.sum(), users.sum(), 0.0))

    def _compared(self, group: Group, arms: Sequence[str | None], metric: Metric, paired: Pairing) -> Compared:
        """Returns a comparison, from its pairing `in_metric`."""
        own, strata = self.groups[group], self._strata(group, arms)
        traffic = np.array([self.window_weights.get(metric.name, self.weights)[one].sum(axis=0) for one in strata])
        if not (own.cohorts.is_stratified or metric.per_user):
            traffic[:] = [[arm is not None] for arm in arms]
        wanted = paired.users if metric.per_user and paired.users is not None else paired.traffic
        return Compared(strata, metric, traffic * ratio(wanted.sum(axis=1), traffic.sum(axis=1), 0.0)[:, None])

    def folds(self, group: Group, arms: Sequence[str | None], metric: Metric, paired: Pairing) -> Sums:
        """Returns a comparison's sums (2, F) over all units."""
        return self.by_fold.whole(self._compared(group, arms, metric, paired))

    def timeline(self, group: Group, arms: Sequence[str], metric: Metric, paired: Pairing) -> Timeline | None:
        """Returns a comparison's sums over time, or None if it has none."""
        return None if self.timelines is None else self.timelines.timeline(self._compared(group, arms, metric, paired))

    def breakdowns(self, group: Group, arms: Sequence[str], metric: Metric, paired: Pairing) -> list[Breakdown]:
        """Returns a comparison's sums by the values of each dimension."""
        if self.by_value is None:
            return []
        return [*self.by_value.breakdowns(self._numbers[group], self._compared(group, arms, metric.as_overall, paired))]

    @cached
    def _numbers(self) -> dict[Group, int]:
        return {group: number for number, group in enumerate(self.groups)}

    def n_users(self, group: Group, arms: Sequence[str | None], metric: Metric) -> list[int]:
        """Returns each arm's users in the cohorts that have both arms, less any whose windows are still open."""
        own, strata = self.groups[group], self._strata(group, arms)
        if metric.window:
            return [int(self.tallies[metric.name].n_closed[one].sum()) for one in strata]
        # The last row is that of the cohorts which are left out.
        by_hour = np.vstack([own.strata, np.full(len(own.numbers), NO_STRATUM)])[own.cohorts.sets]
        return [int(own.cohorts.users[np.isin(by_hour, one)].sum()) for one in strata]

    def of_metric(self, group: Group, arms: Sequence[str | None], metric: str) -> Iterator[Finding]:
        """Yields what a comparison's cap removed, and how many of its windows are open."""
        if metric in self.tallies and len(arms) == 2:
            yield from self.tallies[metric].findings(self._strata(group, arms), self.groups[group].numbers[0])

    def _group_findings(self, key: Group) -> Iterator[Finding]:
        own = self.groups[key]
        cohorts, strata, n_users = own.cohorts, own.strata, int(own.cohorts.users.sum())
        yield Finding("exposure", "users", n_users)
        if self.has_times:
            yield Finding("exposure", "events_before", float(self.n_rows[[EARLIER, UNEXPOSED]][:, strata].sum()))
        for subject, outcome in (("events_outside", OUTSIDE), ("events_elsewhere", ELSEWHERE)):
            if n_left_out := float(self.n_rows[outcome, strata].sum()):
                yield Finding("exposure", subject, n_left_out)
        yield crossovers.finding(cohorts.users.sum(axis=0), own.n_mixed, own.n_tied)
        if not n_users + own.n_tied:
            message = f"Every exposure is from the end on, so there are no effects. Check {setting('experiments')}."
            yield Finding("exposure", "no_events", warning=True, message=message)
        yield from cohorts.findings()
        n_events = self.n_rows[NOW, strata].sum(axis=0)
        yield Finding("exposure", "events", float(n_events.sum()))
        if n_users and not n_events.any():
            message = f"No event counts for any of these {counted(n_users, 'user')}, so they have no effects."
            yield Finding("exposure", "no_events", warning=True, message=message)
        elif len(silent := np.array(cohorts.arms)[cohorts.has_arm.any(axis=0) & (n_events == 0)]):
            message = (
                f"No event counts for the users of {listing(silent.tolist())}. Check that their events are logged."
            )
            yield Finding("exposure", "no_events", warning=True, message=message)

    def findings(self) -> Iterator[tuple[Group | None, str | None, Finding]]:
        """Yields what must be said of the whole run and of each group, with any metric that it is about."""
        yield from ((group, None, finding) for group, finding in self.audit.notes)
        yield from self.audit.of_metrics
        yield from ((None, None, finding) for finding in (self.by_value.notes() if self.by_value else ()))
        for key, number in self._numbers.items():
            merged = self.by_value.of_group(number) if self.by_value else ()
            yield from ((key, None, finding) for finding in (*self._group_findings(key), *merged))
