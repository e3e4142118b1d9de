"""Fits estimators to packed input, and lays the results out as tables."""

from __future__ import annotations

import json
import logging
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from aurora_spark.checks.enrolment import busy_days
from aurora_spark.core.records import Finding, Term
from aurora_spark.fit import design, earlier, input_findings
from aurora_spark.fit.arms import Arms
from aurora_spark.fit.batches import Batches
from aurora_spark.fit.fitting import require_a_fit
from aurora_spark.fit.over_time import OverTime
from aurora_spark.fit.plan import Task, check_profile, make_plan
from aurora_spark.fit.rolling_up import jobs
from aurora_spark.fit.source import Source
from aurora_spark.input.files.listing import blaming_changes
from aurora_spark.input.times import day_text
from aurora_spark.lifts import guardrails
from aurora_spark.methods.registry import Estimator
from aurora_spark.packing.grouping import Group
from aurora_spark.packing.metrics import formula_text
from aurora_spark.packing.row_counts import row_counts
from aurora_spark.settings import Settings
from aurora_spark.tables import provenance, schema
from aurora_spark.tables.run import Run
from aurora_spark.tables.schema import small_table
from aurora_spark.text.summary import MAX_LINES
from aurora_spark.wording import Spelling, as_keyword

log = logging.getLogger("aurora_spark")

# A finding, after the group, the arm and the metric that it is about. Each of those is null if it is about all.
Scoped = tuple[tuple[Any, ...], Finding]


def _keyed(rows: pd.DataFrame, tasks: list[Task], names: pd.Index) -> pd.DataFrame:
    """Returns a batch's rolled-up rows with the columns of `diagnostics`, and indexed by their tasks' numbers."""
    place = rows["task"].to_numpy()
    keys = np.array([(*task.group, task.arm, task.metric) for task in tasks], dtype=object)[place].T
    *finding, column, value = (rows[name].to_numpy() for name in rows.columns[1:])
    columns = *keys, *finding, np.zeros(len(rows), dtype=bool), np.full(len(rows), None), column, value
    index = np.array([task.number for task in tasks])[place]
    return pd.DataFrame({name: pd.Series(one, index, one.dtype) for name, one in zip(names, columns, strict=True)})


class Analysis:
    """Checked input, ready for any number of estimators.

    `spelling` names settings in the warnings of its runs. `before` holds the same users' earlier rows.
    """

    def __init__(
        self, source: Source, settings: Settings, spelling: Spelling = as_keyword, before: Source | None = None
    ) -> None:
        if settings.sequential is None:
            settings = replace(settings, sequential=source.exposures is not None and source.exposures.is_running)
        self.source, self.settings, self.spelling, self.before = source, settings, spelling, before
        self._listings = [*source.listings, *(before.listings if before else ())]
        with blaming_changes(*self._listings):
            self.packed = packed = source.pack(before)
        try:
            self.require_unchanged()
            check_profile(packed.profile, packed.layout, settings)
            if before is not None:
                earlier.check_row_stats(packed.profile.earlier, before.layout)
                if before.exposures is not None:
                    packed.profile.earlier.replace_counts(before.exposures.row_stats)
            if source.exposures is not None:
                packed.profile.row_stats.replace_counts(source.exposures.row_stats)
                packed.profile.take_arms(source.exposures.users)
            self.arms = Arms.of(packed.profile, packed.layout, settings)
            self.plan = make_plan(
                packed.profile, packed.layout, self.arms, settings, before is not None, source.exposures
            )
        except BaseException:
            packed.release()
            raise
        self._users = dict(packed.profile.row_stats.users.by_group())
        self.n_units = sum(group.units for group in packed.profile.groups.values())
        log.info(
            "Packed %s units from %s rows", f"{self.n_units:,}", f"{packed.profile.row_stats.counts['rows', None]:,}"
        )

    @property
    def controls(self) -> list[str | None]:
        """The names of the arms that are some group's control."""
        return [*map(self.arms.name, design.controls_used(self.arms, self.plan))]

    def require_unchanged(self) -> None:
        """Raises a ReadError if a file of the input has changed since it was found."""
        for listing in self._listings:
            listing.require_unchanged()

    def run(self, estimator: Estimator, adjusted: bool = True, rolled_up: bool = True) -> Run:
        """Fit every task, and give the three tables.

        Unless `adjusted`, any earlier period is ignored. Unless `rolled_up`, there are no lifts, verdicts or segments.
        """
        layout = self.packed.layout
        self.arms.require_treated(layout)
        batches = Batches(self.packed, self.plan if adjusted else self.plan.without_before(), estimator)
        over_time = self._over_time() if rolled_up and self.settings.time is not None else {}
        job = jobs(batches, estimator, self.settings, rolled_up)
        fitted = batches.run(lambda tasks: job(tasks).fit)
        require_a_fit(fitted.values())

        whole, run = (None,) * (len(layout.by) + 1), {"run_id": self.settings.run_id, "fit_id": uuid.uuid4().hex}
        models = [(*whole, None, estimator.name, *term) for term in self._settings(estimator)]
        of_input = [((*whole, metric), finding) for metric, finding in self.input_findings()]
        of_input += [((*group, None, None), finding) for group, finding in self._group_findings()]
        findings = [self._row(*one) for one in self._as_accepted(of_input)]
        numbers, doubts = [-1] * len(findings), self._doubts(of_input) if self.settings.guardrails else {}
        for task, outcome in batches.each({number: one.outcomes for number, one in fitted.items()}):
            key = *task.group, task.arm, task.metric
            named = *key, estimator.name
            models += [named + term for term in outcome.terms]
            findings += [self._row(*one) for one in self._as_accepted(self._comparison_findings(task))]
            findings += [self._row(key, finding) for finding in outcome.findings]
            open_limit = None
            if (limit := self.settings.guardrails.get(task.metric)) is not None:
                scopes = (*whole, None), (*whole, task.metric), (*task.group, None, None), (*key[:-1], None)
                own = {subject for scope in scopes for subject in doubts.get(scope, ())}
                findings.append(self._row(key, judged := guardrails.judge(outcome.findings, limit, own)))
                open_limit = limit if guardrails.needs_data(judged) else None
            if task.number in over_time:
                timed = over_time[task.number].findings(outcome.findings, self.settings.threshold, open_limit)
                findings += [self._row(key, *placed) for placed in timed]
            numbers += [task.number] * (len(findings) - len(numbers))
        diagnostics = small_table(schema.own_columns("diagnostics", layout.by), findings, layout.by).set_axis(numbers)
        rolled = [
            _keyed(one.rolled_up, batches.tasks[n], diagnostics.columns)
            for n, one in fitted.items()
            if one.rolled_up is not None
        ]
        diagnostics = pd.concat([diagnostics, *rolled]).sort_index(kind="stable", ignore_index=True)

        models += [
            (*whole, None, estimator.name, *term) for term in provenance.terms(len(diagnostics), self._last_day())
        ]
        terms_table = small_table(schema.own_columns("models", layout.by), models, layout.by)
        for frame in (terms_table, diagnostics):
            for position, (name, value) in enumerate(run.items()):
                frame.insert(position, name, value)
        effects = self.packed.effects(batches.plan, {n: one.predictor for n, one in fitted.items()}, run)
        return Run(
            effects, terms_table, diagnostics, run["run_id"], run["fit_id"], layout.by, layout.unit, self.n_units
        )

    def _as_accepted(self, found: Iterable[Scoped]) -> list[Scoped]:
        return [(scope, guardrails.unless_accepted(finding, self.settings.accept)) for scope, finding in found]

    def _doubts(self, of_input: list[Scoped]) -> dict[tuple[Any, ...], set[str]]:
        """Returns, by scope, the subjects of the warnings that keep guardrails from passing."""
        found: dict[tuple[Any, ...], set[str]] = {}
        of_comparisons = (one for task in self.plan.tasks for one in self._comparison_findings(task))
        for scope, finding in self._as_accepted([*of_input, *of_comparisons]):
            if guardrails.is_doubt(finding):
                found.setdefault(scope, set()).add(str(finding.subject))
        return found

    def _last_day(self) -> str | None:
        """Returns the last day on which the input has events, or None if they have no times."""
        volumes: dict[int, float] = {}
        for days in (days for by_arm in self.packed.profile.row_stats.daily.values() for days in by_arm.values()):
            volumes |= {number: volumes.get(number, 0) + float(day.volume.sum()) for number, day in days.items()}
        last = self.source.exposures.last_day if self.source.exposures else max(busy_days(volumes), default=None)
        return None if last is None else day_text(last)

    def _over_time(self) -> dict[int, OverTime]:
        found = {task.number: OverTime.of(task, self.packed, self.source.exposures) for task in self.plan.tasks}
        return {number: one for number, one in found.items() if one is not None}

    def _row(
        self, key: tuple[Any, ...], finding: Finding, column: str | None = None, value: str | None = None
    ) -> tuple[Any, ...]:
        """Returns a row of `diagnostics`, for a segment if one is given. The `key` is the group, arm and metric."""
        return key + finding.spelled(self.spelling) + (column, value)

    def input_findings(self) -> Iterator[tuple[str | None, Finding]]:
        """Findings about the whole input, each with its metric if it has one."""
        yield None, Finding("input", "units", self.n_units)
        yield from row_counts(self.packed.profile.row_stats)
        yield from input_findings.of_metrics(self.packed)
        notes = [*self.arms.findings(), *input_findings.of_columns(self.packed, self.plan), *self.source.notes]
        if (layout := self.packed.layout).arm is not None:
            notes.append(design.statement(layout, self.arms, self.plan, self.source.exposures))
        if layout.by_user:
            notes.append(design.users_in_several_arms(self._users, layout.bucket))
        yield from ((None, note) for note in notes)
        if self.before is not None:
            yield from earlier.findings(self.packed.profile.earlier, self.before)

    def _group_findings(self) -> Iterator[tuple[Group, Finding]]:
        """Yields the findings that hold for all of a group's comparisons. Those of the whole run have nulls for it."""
        for group, finding in self.source.exposures.findings() if self.source.exposures else ():
            yield (None,) * len(self.packed.layout.by) if group is None else group, finding
        for group in self.plan.groups:
            yield from ((group, finding) for finding in input_findings.of_group(self.packed, group))

    def log_warnings(self) -> list[str]:
        """Logs and returns the warnings that need no fit, for callers that make no `diagnostics`."""
        found = [finding for _, finding in (*self.input_findings(), *self._group_findings())]
        found += [finding for task in self.plan.tasks for _, finding in self._comparison_findings(task)]
        found = [guardrails.unless_accepted(finding, self.settings.accept) for finding in found]
        warnings = list(dict.fromkeys(str(one.spelled(self.spelling).message) for one in found if one.warning))
        for line in warnings[:MAX_LINES]:
            log.warning("WARNING: %s", line)
        return warnings

    def _comparison_findings(self, task: Task) -> Iterator[Scoped]:
        """Yields the findings that hold for every metric of a comparison, if the task is that of the first."""
        if not task.metric_index:
            of_control = self.arms.control_findings(self.packed.profile.groups[task.group].cells)
            for finding in (*of_control, *task.pairing.findings, *design.split_of_users(task, self._users)):
                yield (*task.group, task.arm, None), finding

    def _settings(self, estimator: Estimator) -> Iterator[Term]:
        layout = self.packed.layout
        metrics = {one.name: formula_text(one, layout.measures) for one in layout.metrics if layout.arm is not None}
        controls = self.controls or None
        used = replace(
            self.settings, metrics=metrics, control=controls, buckets=layout.n_buckets, method=estimator.description
        )
        used.target = estimator.target.name if estimator.target else "mean"
        used.shares = {str(arm): share for arm, share in used.shares.items()}
        record = dict(self.source.record) | ({} if self.before is None else earlier.record(self.before))
        for name, value in ({one.name: getattr(used, one.name) for one in fields(used)} | record).items():
            yield Term("settings", name, setting=json.dumps(value, ensure_ascii=False, default=str))
