"""What `diagnostics` says of a task over time: its curves, its trend, and what more days would bring."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Sums
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding
from aurora_spark.engines.interface import Packed
from aurora_spark.fit.pairing import Exposures
from aurora_spark.fit.plan import Task
from aurora_spark.input.times import day_text
from aurora_spark.lifts.adjustment_gain import OVERALL_GAIN
from aurora_spark.lifts.clear_change import CLEAR_CHANGE, strict_confidence
from aurora_spark.lifts.forecast import forecast
from aurora_spark.lifts.timeline import Timeline
from aurora_spark.lifts.waits import Outlook
from aurora_spark.packing import daily
from aurora_spark.tables.schema import BY_AGE, BY_DAY
from aurora_spark.tables.scorecard import DAYS
from aurora_spark.text.answer import CHANGING_EFFECT
from aurora_spark.text.number_text import as_lift
from aurora_spark.text.sentences import CHANGES
from aurora_spark.wording import counted

# A finding, with its `segment_column` and `segment_value`.
Placed = tuple[Finding, str | None, str | None]


def as_finding(diagnostic: str, figures: Array) -> Finding:
    """Returns a figure with its standard error and its bounds, as a finding."""
    return Finding(diagnostic, None, *np.where(np.isnan(figures), None, figures).tolist())  # type: ignore[call-overload]


def earlier_folds(problem: Problem, of_fit: Sequence[Finding]) -> Sums | None:
    """Returns the earlier period's sums, if the findings of a task's fit show that they adjusted its overall lift."""
    return problem.earlier_folds if any(one.subject == OVERALL_GAIN for one in of_fit) else None


class OverTime(NamedTuple):
    """A task's sums over time. Its group has `n_comparisons`.

    The forecast takes each day to add events for all users so far, which is not so for a metric that `has_window`.
    """

    problem: Problem
    timeline: Timeline
    n_comparisons: int
    has_window: bool

    @classmethod
    def of(cls, task: Task, packed: Packed, exposures: Exposures | None) -> OverTime | None:
        """Returns a task's sums over time, or None if its rows have no times or it lacks an arm."""
        if None in task.arm_keys or len(task.arm_keys) < 2:
            return None
        arms, metric = [*map(str, task.arm_keys)], packed.layout.metrics[task.metric_index]
        if exposures is not None:
            timeline = exposures.timeline(task.group, arms, metric, task.pairing)
        else:
            labels, sums = packed.profile.groups[task.group].cells, packed.profile.row_stats.daily.get(task.group, {})
            shares = task.pairing.traffic.sum(axis=1) if task.problem.is_total else None
            timeline = daily.timeline(sums, labels, arms, task.metric_index, shares)
        return timeline and cls(task.problem, timeline, task.pairing.design.n_comparisons, bool(metric.window))

    def _curves(self, earlier: Sums | None) -> Iterator[Placed]:
        timeline = self.timeline
        for column, series, name in ((BY_DAY, timeline.by_day, day_text), (BY_AGE, timeline.by_age, str)):
            if series is not None:
                lifts = series.adjusted(earlier).lifts(self.problem).T
                for step, figures in zip(series.steps.tolist(), lifts, strict=True):
                    if not np.isnan(figures[0]):
                        yield as_finding("overall_lift", figures), column, name(step)

    def _changing(self, side: str | None, earlier: Sums | None) -> Iterator[Finding]:
        """Yields any finding that the clear change on this side is fading or growing.

        The test is as strict as that of the clear change.
        """
        strict = replace(self.problem, level=strict_confidence(self.problem.level, self.n_comparisons))
        trend = self.timeline.trend(strict, earlier)
        if trend is not None and (direction := trend.direction(1 if side == "up" else -1)):
            since = "" if self.timeline.by_age is None else " after exposure"
            message = (
                f"{CHANGES[side, direction]}: {as_lift(trend.early)} in the first "
                f"{counted(trend.early_days, 'day').removeprefix('1 ')}{since}, and {as_lift(trend.late)} later."
            )
            yield Finding(CHANGING_EFFECT, direction, trend.late, message=message)

    def _outlook(self, lift: Finding) -> Outlook:
        whole = self.timeline.by_day.whole(self.problem)
        expected = forecast(self.timeline, self.problem.is_total)
        if expected is not None and self.problem.has_before:
            # The forecast reads sums that are not adjusted. The adjustment is taken to go on removing as much noise.
            expected = expected._replace(variances=expected.variances * (lift.std_error / whole.lifts()[1, 0]) ** 2)
        return Outlook(lift, expected, float(whole.critical_values[0] * np.mean(whole.widening)))

    def findings(self, of_fit: Sequence[Finding], threshold: float, open_limit: float | None) -> Iterator[Placed]:
        """Yields the task's findings over time: its count of days, its waits, its trend and its curves.

        They have intervals only if the overall lift does, which is among the findings `of_fit`. `open_limit` is that of
        any guardrail which more data could settle. A count of users has only its days, since a treatment that brings
        their first events forward would seem to fade.
        """
        yield Finding(DAYS, None, float(len(self.timeline.by_day.steps))), None, None
        lift = next((one for one in of_fit if one.diagnostic == "overall_lift"), None)
        if lift is None or not self.problem.adds_up:
            return
        found, earlier = [], earlier_folds(self.problem, of_fit)
        if lift.std_error is not None and not self.has_window:
            outlook = self._outlook(lift)
            found += [outlook.until_known_to(threshold), *outlook.expected_widths()]
            found += [] if open_limit is None else [outlook.until_settled(open_limit)]
        if (trend := self.timeline.trend(self.problem, earlier)) is not None:
            found.append(as_finding("trend", trend.difference))
        for change in (one for one in of_fit if one.diagnostic == CLEAR_CHANGE):
            found += self._changing(change.subject, earlier)
        for one, column, value in [*((one, None, None) for one in found), *self._curves(earlier)]:
            yield one.without_interval() if lift.std_error is None else one, column, value
