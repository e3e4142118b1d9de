"""What a run says of its input, whatever the method: counts, notes and warnings."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

from aurora_spark.core.records import Finding
from aurora_spark.fit import design, earlier, input_findings
from aurora_spark.fit.plan import Task
from aurora_spark.lifts import guardrails
from aurora_spark.lifts.overall import ARMS
from aurora_spark.packing.row_counts import row_counts
from aurora_spark.packing.user_sample import UserHashes
from aurora_spark.run.packing import PackedInput
from aurora_spark.tables.scorecard import USERS
from aurora_spark.text.summary import MAX_LINES

log = logging.getLogger("aurora_spark")

# A finding, after the group, the arm and the metric that it is about. Each of those is null if it is about all.
Scoped = tuple[tuple[Any, ...], Finding]


class InputFindings:
    """The findings that need no fit. A warning that the settings accept is a note among them."""

    def __init__(self, packed_input: PackedInput) -> None:
        self._input, self._packed = packed_input, packed_input.packed
        self._users = dict(self._packed.profile.row_stats.users.by_group())
        self._no_group = (None,) * len(self._packed.layout.by)
        self.of_input = self._as_accepted(self._of_input())

    def _as_accepted(self, found: Iterable[Scoped]) -> list[Scoped]:
        return [(scope, guardrails.unless_accepted(finding, self._input.settings.accept)) for scope, finding in found]

    def _of_all_groups(self) -> Iterator[tuple[str | None, Finding]]:
        """Yields the findings about the whole input, each with its metric if it has one."""
        packed, source, arms, plan = self._packed, self._input.source, self._input.arms, self._input.plan
        yield None, Finding("input", "units", self._input.n_units)
        yield from row_counts(packed.profile.row_stats)
        yield from input_findings.of_metrics(packed)
        notes = [*arms.findings(), *input_findings.of_columns(packed, plan), *source.notes]
        if (layout := packed.layout).arm is not None:
            notes.append(design.statement(layout, arms, plan, source.exposures))
        if layout.by_user:
            notes.append(design.users_in_several_arms(self._users, layout.bucket))
        yield from ((None, note) for note in notes)
        if self._input.before is not None:
            yield from earlier.findings(packed.profile.earlier, self._input.before)

    def _of_input(self) -> Iterator[Scoped]:
        """Yields the findings about the whole input, and then those that hold for all of a group's comparisons."""
        yield from (((*self._no_group, None, metric), finding) for metric, finding in self._of_all_groups())
        exposures = self._input.source.exposures
        for group, metric, finding in exposures.findings() if exposures else ():
            yield (*(self._no_group if group is None else group), None, metric), finding
        for group in self._input.plan.groups:
            yield from (((*group, None, None), finding) for finding in input_findings.of_group(self._packed, group))

    def of_comparison(self, task: Task) -> list[Scoped]:
        """Returns the findings that hold for every metric of a comparison, if the task is that of the first."""
        if task.metric_index:
            return []
        of_control = self._input.arms.control_findings(self._packed.profile.groups[task.group].cells)
        found = *of_control, *task.pairing.findings, *design.split_of_users(task, self._users)
        return self._as_accepted(((*task.group, task.arm, None), finding) for finding in found)

    def users_of(self, task: Task) -> list[Finding]:
        """Returns a comparison's count of users in each arm, unless they are unknown or only a sample was counted."""
        exposures, sample = self._input.source.exposures, self._packed.profile.row_stats.users.groups.get(task.group)
        if len(task.arm_keys) != len(ARMS):
            return []
        if exposures is not None:
            counts = exposures.n_users(task.group, task.arm_keys, self._packed.layout.metrics[task.metric_index])
        elif sample is not None and sample.limit == UserHashes().limit:
            counts = [len(self._users[task.group].get(arm or "", ())) for arm in task.arm_keys]
        else:
            return []
        return [Finding(USERS, arm, float(count)) for arm, count in zip(ARMS, counts, strict=True)]

    def __iter__(self) -> Iterator[Scoped]:
        yield from self.of_input
        for task in self._input.plan.tasks:
            yield from self.of_comparison(task)

    @cached_property
    def _doubts(self) -> dict[tuple[Any, ...], set[str]]:
        found: dict[tuple[Any, ...], set[str]] = {}
        for scope, finding in self:
            if guardrails.is_doubt(finding):
                found.setdefault(scope, set()).add(str(finding.subject))
        return found

    def doubts(self, task: Task) -> set[str]:
        """Returns the subjects of the warnings that keep a task's guardrail from passing."""
        of_run = (*self._no_group, None, None), (*self._no_group, None, task.metric)
        scopes = *of_run, (*task.group, None, None), (*task.group, None, task.metric), (*task.group, task.arm, None)
        return {subject for scope in scopes for subject in self._doubts.get(scope, ())}


def log_warnings(packed_input: PackedInput) -> list[str]:
    """Logs and returns the warnings that need no fit, for callers that make no `diagnostics`."""
    found = (finding for _, finding in InputFindings(packed_input) if finding.warning)
    warnings = list(dict.fromkeys(str(one.spelled(packed_input.spelling).message) for one in found))
    for line in warnings[:MAX_LINES]:
        log.warning("WARNING: %s", line)
    return warnings
