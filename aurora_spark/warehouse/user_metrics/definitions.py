"""Gives each user-level metric columns of its own in the sums, and says which users and events it needs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.input.times import DAY
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.metrics import Measure, Metric
from aurora_spark.warehouse.arm_rules import NEVER, ArmRules
from aurora_spark.warehouse.event_arrays import filled
from aurora_spark.warehouse.placing import Placed


class UserMetric(NamedTuple):
    """A user-level metric at some `position`, as the events have it and as the sums do.

    Its tables have events until the `horizon`. `limits` (A + 1,) has any cap by arm, in the units of the events.
    """

    position: int
    of_events: Metric
    of_sums: Metric
    horizon: int = NEVER
    limits: Array | None = None

    @property
    def span(self) -> int | None:
        """The length of any window, in microseconds."""
        return None if self.of_events.window is None else round(self.of_events.window * DAY)


def _with_own_columns(metric: Metric, measures: list[Measure]) -> Metric:
    """Returns a metric that reads new `measures`. One that counts users has two: by unit, and overall."""

    def added(part: int) -> int:
        measures.append(measures[part])
        return len(measures) - 1

    own = [*map(added, metric.parts)]
    overall = [added(part) if measures[part].counts_users else part for part in own]
    metric = metric._replace(numerator=own[0], denominator=own[1] if len(own) > 1 else None)
    return metric if overall == own else metric._replace(overall=(overall[0], overall[1] if len(own) > 1 else None))


@dataclass(frozen=True, eq=False)
class UserMetrics:
    """A run's user-level `metrics`, which may be none, and the `layout` of sums that have their columns."""

    layout: Layout
    metrics: Sequence[UserMetric]
    rules: ArmRules

    @classmethod
    def of(cls, layout: Layout, rules: ArmRules) -> UserMetrics:
        """Returns the metrics of events with this layout. Windows and percentiles are still to be settled."""
        measures, metrics, found = [*layout.measures], [*layout.metrics], []
        for position, metric in enumerate(layout.metrics):
            if metric.is_by_user(layout.measures):
                metrics[position], limits = _with_own_columns(metric, measures), None
                if isinstance(metric.cap, float):
                    limits = np.full(len(rules.group), metric.cap * measures[metric.numerator].divisor)
                found.append(UserMetric(position, metric, metrics[position], limits=limits))
        return cls(replace(layout, measures=tuple(measures), metrics=tuple(metrics)), found, rules)

    def settled(self, field: str, values: Mapping[int, object]) -> UserMetrics:
        """Returns the metrics with a field set to these values, which are given by position."""
        own = (one._replace(**{field: values[one.position]}) if one.position in values else one for one in self.metrics)  # type: ignore[arg-type]
        return replace(self, metrics=[*own])

    def for_earlier(self, layout: Layout) -> UserMetrics:
        """Returns the same settled metrics, with the same columns, for an earlier period's table with this layout."""
        n_own = max(part for metric in layout.metrics for part in metric.parts) + 1
        measures = (*layout.measures[:n_own], *self.layout.measures[n_own:])
        return replace(self, layout=replace(layout, measures=measures, metrics=self.layout.metrics, exposure=None))

    @property
    def own_aliases(self) -> list[str]:
        """The aliases of the events' own measures that the other metrics, or the sample-ratio check, read."""
        by_user, exposure = {one.position for one in self.metrics}, self.layout.exposure
        parts = {part for i, metric in enumerate(self.layout.metrics) if i not in by_user for part in metric.parts}
        return [f"m{part}" for part in sorted(parts if exposure is None else parts | {exposure})]

    def held(self, events: pa.Table) -> pa.Array | None:
        """Returns which events add to a metric with a cap, or to a count of users. It is None if there is neither."""
        parts = {
            f"m{part}"
            for one in self.metrics
            for part in one.of_events.parts
            if one.of_events.cap or self.layout.measures[part].counts_users
        }
        # The one measure that the events lack is their count.
        adds = (
            filled(events, one, 0.0) != 0 if one in events.column_names else np.ones(len(events), bool) for one in parts
        )
        return pa.array(np.any([*adds], axis=0)) if parts else None

    @property
    def n_phases(self) -> int:
        """The most phases that any group has."""
        return len(self.rules.breaks) + 1

    def starts(self, users: Placed) -> Array:
        """Returns when each user's windows open."""
        return np.maximum(users.exposed, self.rules.start[users.arm])

    def is_closed(self, metric: UserMetric, users: Placed, phase: int) -> Array:
        """Returns whether each user's window in a metric is over by the end of a phase, and of the user's own arm."""
        end = np.minimum(self.rules.end, metric.horizon)
        if phase < len(self.rules.breaks):
            end = np.minimum(end, self.rules.breaks[phase])
        return np.asarray(self.starts(users) + (metric.span or 0) <= end[users.arm])

    def with_closed_windows(self, users: Placed) -> Iterator[tuple[int, Placed]]:
        """Yields each metric with a window, and the users who count in it, in the phase in which theirs closed."""
        for metric in (metric for metric in self.metrics if metric.span):
            phase = np.sum([~self.is_closed(metric, users, phase) for phase in range(self.n_phases)], axis=0)
            yield (
                metric.position,
                users._replace(stratum=users.stratum + phase * users.phase_step).take(phase < self.n_phases),
            )
