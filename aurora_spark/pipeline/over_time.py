"""What `diagnostics` says of a task over time: its curves, its trend, and the days that its overall lift needs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aurora_spark.checks.forecast import Forecast, forecast
from aurora_spark.checks.timeline import Timeline, Trend
from aurora_spark.core.block import Array
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding
from aurora_spark.packing import daily
from aurora_spark.pipeline.packed import Packed
from aurora_spark.pipeline.pairing import Exposures
from aurora_spark.pipeline.plan import Task
from aurora_spark.read.times import day_text
from aurora_spark.tables.answer import CHANGING_EFFECT
from aurora_spark.tables.number_text import as_lift
from aurora_spark.tables.schema import BY_AGE, BY_DAY
from aurora_spark.wording import counted

# A finding, with its `segment_column` and `segment_value`.
Placed = tuple[Finding, str | None, str | None]


def _finding(diagnostic: str, figures: Array) -> Finding:
    return Finding(diagnostic, None, *np.where(np.isnan(figures), None, figures).tolist())  # type: ignore[call-overload]


class OverTime(NamedTuple):
    """A task's sums over time, and any forecast from them."""

    problem: Problem
    timeline: Timeline
    forecast: Forecast | None

    @classmethod
    def of(cls, task: Task, packed: Packed, exposures: Exposures | None) -> OverTime | None:
        """Returns None if the task's rows have no times, or it lacks an arm."""
        if None in task.arm_keys or len(task.arm_keys) < 2:
            return None
        arms, metric = [*map(str, task.arm_keys)], packed.layout.metrics[task.metric_index]
        if exposures is not None:
            timeline = exposures.timeline(task.group, arms, metric, task.pairing)
        else:
            labels, sums = packed.census.groups[task.group].cells, packed.census.intake.daily.get(task.group, {})
            shares = task.pairing.traffic.sum(axis=1) if task.problem.is_total else None
            timeline = daily.timeline(sums, labels, arms, task.metric_index, shares)
        return timeline and cls(task.problem, timeline, forecast(timeline, task.problem.is_total))

    def _curves(self) -> Iterator[Placed]:
        timeline = self.timeline
        for column, series, name in ((BY_DAY, timeline.by_day, day_text), (BY_AGE, timeline.by_age, str)):
            if series is not None:
                lifts = series.in_buckets(timeline.n_buckets).lifts(self.problem).T
                for step, figures in zip(series.steps.tolist(), lifts, strict=True):
                    if not np.isnan(figures[0]):
                        yield _finding("overall_lift", figures), column, name(step)

    def _statement(self, trend: Trend) -> Finding:
        since = "" if self.timeline.by_age is None else " after exposure"
        message = (
            f"The effect is {trend.direction}: {as_lift(trend.early[0])} in the first "
            f"{counted(trend.early_days, 'day').removeprefix('1 ')}{since}, and {as_lift(trend.late[0])} later."
        )
        return Finding(CHANGING_EFFECT, trend.direction, float(trend.late[0]), message=message)

    def _days_needed(self, lift: Finding, threshold: float) -> Iterator[Finding]:
        """Yields the wait until the overall lift's interval reaches no further than the threshold each way."""
        if lift.value is None or lift.std_error is None or lift.ci_lower is None or lift.ci_upper is None:
            return
        if lift.ci_upper - lift.ci_lower <= 2 * threshold:
            yield Finding("days_needed", "overall", 0.0)
        elif self.forecast is not None:
            whole = self.timeline.by_day.in_buckets(self.timeline.n_buckets).whole(self.problem)
            reach = whole.critical_values[0] * (1 + lift.value)
            if self.problem.has_before:
                # The sums by day are not adjusted. The adjustment is taken to go on removing as much of their noise.
                reach *= lift.std_error / whole.lifts()[1, 0]
            yield Finding("days_needed", "overall", self.forecast.days_until((threshold / reach) ** 2))

    def findings(self, of_fit: Sequence[Finding], threshold: float) -> Iterator[Placed]:
        """Yields them all. They have intervals only if the overall lift does, which is among those `of_fit`."""
        if (lift := next((one for one in of_fit if one.diagnostic == "overall_lift"), None)) is None:
            return
        found = [*self._days_needed(lift, threshold)]
        if (trend := self.timeline.trend(self.problem)) is not None:
            found.append(_finding("trend", trend.difference))
            if trend.direction and lift.std_error is not None:
                found.append(self._statement(trend))
        for one, column, value in [*((one, None, None) for one in found), *self._curves()]:
            yield one.without_interval() if lift.std_error is None else one, column, value
