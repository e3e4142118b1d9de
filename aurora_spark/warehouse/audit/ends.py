"""Warns of experiments and arms that seem to have ended, though no end is given."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from aurora_spark.checks import enrolment
from aurora_spark.checks.enrolment import Stop, Traffic, busy_days
from aurora_spark.core.records import Finding
from aurora_spark.input import times
from aurora_spark.input.times import HOUR
from aurora_spark.warehouse.audit.evidence import Evidence
from aurora_spark.warehouse.user_weights import GroupUsers
from aurora_spark.wording import setting

# A table of assignments is often loaded up to a day after the events.
LOADING_HOURS = 24


class Ends:
    """The check of a run's groups. In a table of assignments, `rows_repeat` for as long as users are being exposed."""

    def __init__(self, evidence: Evidence, rows_repeat: bool) -> None:
        self._evidence, self._rows_repeat = evidence, rows_repeat

    def _start_of(self, day: int) -> float:
        return times.start_of(day, self._evidence.zone) / HOUR

    def _end_of(self, n_events: dict[int, float]) -> float:
        """Returns the hour until which there are events. A last day with fewer than the one before is unfinished."""
        *earlier, last = busy_days(n_events)
        return self._start_of(last) + enrolment.DAY * (min(n_events[last] / n_events[earlier[-1]], 1) if earlier else 0)

    @cached_property
    def _traffic(self) -> Traffic:
        days = range(self._evidence.days[0], self._evidence.days[-1] + 1)
        n_events = np.cumsum([0, *(self._evidence.n_events.get(day, 0) for day in days)])
        starts = np.array([*map(self._start_of, days), self._start_of(days.stop)])
        # The first day's events are read only from the first exposure on.
        starts[0] = np.clip(self._evidence.sums.users.earliest / HOUR, starts[0], starts[1] - 1)
        return Traffic(starts, n_events)

    @cached_property
    def _last_exposure(self) -> float:
        return max(one.cohorts.hours.max(initial=0) for one in self._evidence.sums.users.groups.values()) / HOUR

    def _holds(self, stop: Stop | None, numbers: list[int]) -> bool:
        """Says whether there is a stop, after which these arms' earlier users are not exposed again either."""
        if stop is None or not self._rows_repeat:
            return stop is not None
        arm, hour, n_users = self._evidence.last_exposures
        return bool(n_users[np.isin(arm, numbers) & (hour >= stop.time)].sum() <= stop.most_later)

    def _warning(self, stop: Stop, who: str, others: str, row: str) -> Finding:
        when = times.as_text(int(times.on_clock(np.array([round(stop.time * HOUR)]), self._evidence.zone)[0]))
        message = (
            f"{who} stopped getting new users at about {when}, while {others} go on. If it ended then, the later "
            f"events dilute its effects. Give its end in {setting('experiments')}, in a row that names {row}. If it is "
            "still running, leave the end empty there."
        )
        return Finding("exposure", "stopped", warning=True, message=message)

    def of_group(self, own: GroupUsers, meets_visits: bool) -> Iterator[Finding]:
        """Yields a warning if the whole group has stopped getting users."""
        if own.schedule.is_listed or not own.strata.size or not (n_events := self._evidence.n_counted(own.strata)):
            return
        end = self._end_of(n_events)
        horizon = min(max(self._last_exposure, end - LOADING_HOURS), end)
        hours, users = own.cohorts.hours / HOUR, own.cohorts.users.sum(axis=1)
        stop = enrolment.of_experiment(hours, users, self._traffic, horizon, meets_visits)
        if stop is not None and self._holds(stop, own.numbers):
            yield self._warning(stop, "The experiment", "its users' events", "the experiment")

    def of_arms(self, own: GroupUsers) -> Iterator[tuple[set[int], Finding]]:
        """Yields a warning for each arm that has stopped getting users while others go on."""
        hours, users = own.cohorts.hours / HOUR, own.cohorts.users
        for arm, label in enumerate(own.cohorts.arms):
            if own.schedule.arm_periods[arm] is None and users[:, arm].any():
                stop = enrolment.of_arm(hours, users[:, arm], users.sum(axis=1) - users[:, arm])
                if stop is not None and self._holds(stop, [own.numbers[arm]]):
                    yield {arm}, self._warning(stop, f"The arm {label!r}", "the other arms", "the arm")
