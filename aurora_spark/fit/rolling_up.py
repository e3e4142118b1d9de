"""The whole fit of a batch of tasks, as a run and an A/A test both make it: the method, and then its roll-up."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aurora_spark.core.passes import Fit, together
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding
from aurora_spark.fit.batches import Batches
from aurora_spark.fit.explaining import Column
from aurora_spark.fit.fitting import Fitted, fit_batch
from aurora_spark.fit.launching import Launch, Traffic
from aurora_spark.fit.plan import Task
from aurora_spark.fit.survey import Design
from aurora_spark.lifts.rollup.roll_up import RollUp, Rules
from aurora_spark.lifts.rollup.rows import FIGURES
from aurora_spark.lifts.rollup.segments import Segmentation, Sizes, sizes_pass
from aurora_spark.methods.registry import Estimator
from aurora_spark.settings import Settings
from aurora_spark.text.nouns import Noun

# The figures of the roll-up that add units up, and so would count a user once for each.
SUMS_OF_UNITS = ("overall_lift", "called_effect", "called_lift")


class Job(NamedTuple):
    """All that a batch's fit needs. Lists are by task. Without `rules` there is no roll-up."""

    estimator: Estimator
    problems: list[Problem]
    designs: list[Design]
    segmentations: list[Sequence[Segmentation]]
    explaining: list[Sequence[Column]]
    pooled: Any
    rules: Rules | None
    goal: int = 0  # the sign of the metric's good direction, if it is a goal
    traffic: list[Traffic] | None = None  # of a goal that is a total

    def fit(self) -> Fit[Fitted]:
        """Yields the method's passes, and then those of the roll-up and of a goal. The two share a scan."""
        fit = fit_batch(self.estimator, self.problems, self.designs, self.explaining, self.pooled)
        if self.rules is None and not self.goal:
            return (yield from fit)
        fitted, sizes = yield from together(fit, _measure_sizes(self.problems))
        fitted = fitted._replace(predictor=replace(fitted.predictor, goal=self.goal))
        (predictor, outcomes, rows), of_goal = yield from together(
            self._rolled_up(fitted, sizes), self._of_goal(fitted)
        )
        outcomes = [one._replace(findings=one.findings + own) for one, own in zip(outcomes, of_goal, strict=True)]
        return Fitted(predictor, outcomes, rows)

    def _of_goal(self, fitted: Fitted) -> Fit[list[list[Finding]]]:
        if not self.goal:
            return [[] for _ in self.problems]
        launch = Launch(self.problems, fitted.predictor, self.traffic)
        return (yield from launch.findings([one.findings for one in fitted.outcomes]))

    def _rolled_up(self, fitted: Fitted, sizes: Sizes) -> Fit[Fitted]:
        if self.rules is None:
            return fitted
        predictor, outcomes, _ = fitted
        model, trusted = predictor.lift_model, predictor.gives_intervals
        problems = [predictor.problem, *self.problems[1:]]
        columns = [
            [*own, *(one.segmentation for one in more)]
            for own, more in zip(self.segmentations, self.explaining, strict=True)
        ]
        explained = predictor.explained.groups if predictor.explained else None
        splits = [
            {len(own) + at: split for at, split in (explained[task].splits if explained else ())}
            for task, own in enumerate(self.segmentations)
        ]
        roll_up = RollUp(problems, sizes, columns, splits, predictor.adjusted, model, trusted, self.rules)
        judge, notes, rows = yield roll_up.as_pass()
        rows.loc[~trusted[rows["task"]], FIGURES[1:]] = np.nan
        if not self.problems[0].adds_up:
            rows = rows[~rows["diagnostic"].isin(SUMS_OF_UNITS) & (rows["subject"] != "volume")]
        outcomes = [one._replace(findings=one.findings + own) for one, own in zip(outcomes, notes, strict=True)]
        return Fitted(replace(predictor, judge=judge), outcomes, rows)


def _measure_sizes(problems: Sequence[Problem]) -> Fit[Sizes]:
    return (yield sizes_pass(problems))


def jobs(batches: Batches, estimator: Estimator, settings: Settings, rolled_up: bool) -> Callable[[list[Task]], Job]:
    """Returns the function that gives each batch its job. If groups are pooled, they first teach each other."""
    pooled = batches.pooled() if settings.pool else lambda task: None
    has_arms = settings.value is None
    rules = Rules(
        settings.threshold, settings.fdr, settings.covariates, Noun.of(settings.unit), len(set(settings.explain))
    )
    rolls_up = rolled_up and has_arms and bool(estimator.method.gives_lifts or settings.segments)

    def job(tasks: list[Task]) -> Job:
        # Every metric has the same units in the same cells, so the first one checks how they were assigned.
        checks = has_arms and not tasks[0].metric_index and tasks[0].deal is None
        goal = {"up": 1, "down": -1, None: 0}[settings.goals.get(tasks[0].metric)] if rolled_up else 0
        return Job(
            estimator,
            [task.problem for task in tasks],
            [task.pairing.design._replace(checks_assignment=checks) for task in tasks],
            [[*batches.plan.groups[task.group].segmentations.values()] for task in tasks],
            [*map(batches.plan.explaining, tasks)],
            pooled(tasks[0]),
            rules if rolls_up else None,
            goal,
            [*map(Traffic.of, tasks)] if goal and tasks[0].problem.is_total else None,
        )

    return job
