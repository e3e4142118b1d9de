"""One batch's fit: the adjustment, the columns that explain, then the survey and the method together.

Raw estimates stand in where it fails.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from aurora_spark.core.block import Array
from aurora_spark.core.groups import mapped
from aurora_spark.core.passes import Fit, Pass, combine, through, together
from aurora_spark.core.records import Finding, Term
from aurora_spark.errors import DataError
from aurora_spark.fit.explaining import PADDING, Column, explained
from aurora_spark.fit.predictor import Predictor, with_unknown_noise
from aurora_spark.fit.survey import (
    NOT_FITTED,
    OK,
    STATUSES,
    TOO_FEW_UNITS,
    UNKNOWN_NOISE,
    Design,
    Survey,
    survey_pass,
)
from aurora_spark.lifts import cuped
from aurora_spark.lifts.adjustment_gain import unadjusted_error, with_overall_gain
from aurora_spark.methods.adjustment.fit import learn_adjustment
from aurora_spark.methods.adjustment.model import Adjustment
from aurora_spark.methods.adjustment.overlap import OVERLAP
from aurora_spark.methods.base import Model, Problem
from aurora_spark.methods.grouped import GroupedMethod, GroupedModel
from aurora_spark.methods.registry import Estimator

T = TypeVar("T")

# Fewer units with two or more replicates say nothing reliable about how true effects vary.
MIN_UNITS = 10


class Outcome(NamedTuple):
    """One task's rows of the small tables.

    `withheld` says why the task gets no intervals, whatever the method. `failure` is the method's own error.
    """

    findings: list[Finding]
    terms: Sequence[Term] = ()
    withheld: str | None = None
    failure: str | None = None


class Fitted(NamedTuple):
    """A batch's predictor, the outcome of each of its tasks, and any rows of `diagnostics` from their roll-up."""

    predictor: Predictor
    outcomes: list[Outcome]
    rolled_up: pd.DataFrame | None = None


class _Failure(NamedTuple):
    """A DataError as a pass's result, so that it does not stop the other tasks of the scan."""

    template: str


def _solve_or_fail(solve: Callable[[Any], Any], statistics: Any) -> Any:
    try:
        return solve(statistics)
    except DataError as error:
        return _Failure(error.template)


def _have_enough(surveys: list[Survey], least: int, is_pooled: bool) -> list[bool]:
    """Returns which tasks have enough units to learn from. Pooled ones may count each other's."""
    counts = [one.counts[OK] for one in surveys]
    return [(sum(counts) if is_pooled else count) >= least for count in counts]


def _solve_if_enough(
    survey: Pass, first: Pass, least: int, is_pooled: bool, statistics: tuple[Any, Any]
) -> tuple[list[Survey], Any]:
    surveys = survey.solve(statistics[0])
    return surveys, _solve_or_fail(first.solve, statistics[1]) if any(_have_enough(surveys, least, is_pooled)) else None


def _finish(fit: Fit[Any], result: Any) -> Fit[Model | _Failure]:
    """The rest of a fit, from the result of its first pass."""
    try:
        while not isinstance(result, _Failure):
            wanted = fit.send(result)
            result = yield replace(wanted, solve=partial(_solve_or_fail, wanted.solve))
    except StopIteration as stop:
        result = stop.value
    except DataError as error:
        result = _Failure(error.template)
    return result


def _by_task(model: Model | _Failure, problems: Sequence[Problem]) -> list[Outcome]:
    """Returns what the model says of each task."""
    if isinstance(model, _Failure):
        return [Outcome([], failure=model.template)] * len(problems)
    if isinstance(model, GroupedModel):
        parts = zip(model.findings_by_group(), model.terms_by_group(problems), model.failures(), strict=True)
        return [Outcome(findings, terms, failure=failure) for findings, terms, failure in parts]
    return [Outcome([*model.findings()], [*model.terms(problems[0])])]


def _surveyed(name: str, survey: Survey, of_model: Outcome | None, least: int) -> tuple[int, Outcome]:
    """Returns a task's status and outcome, from what the model says of it. That is None if its units are too few."""
    if of_model is None:
        cause = f"Only {survey.counts[OK]} units have two or more replicates, and {least} are needed to learn from."
        return TOO_FEW_UNITS, _left_raw(TOO_FEW_UNITS, survey, cause)
    if of_model.failure:
        cause = f"{name} could not be fitted here. {of_model.failure}"
        return NOT_FITTED, _left_raw(NOT_FITTED, survey, cause)._replace(failure=of_model.failure)
    if survey.support.intervals:
        return OK, of_model._replace(findings=[*_status_counts(survey.counts), *survey.findings, *of_model.findings])
    # The model's own findings rest on the noise too, so they are left out.
    counts = np.bincount(with_unknown_noise(np.arange(len(STATUSES))), survey.counts, len(STATUSES))
    return OK, Outcome([*_status_counts(counts), *survey.findings], of_model.terms, survey.support.findings[0].message)


def _fit_method(
    estimator: Estimator, problems: Sequence[Problem], designs: Sequence[Design], pooled: Any
) -> Fit[Fitted]:
    method, is_pooled = estimator.method, pooled is not None
    least = 0 if method.stands_alone else MIN_UNITS
    fit: Fit[Any] = (
        method.fit_groups(problems, pooled) if isinstance(method, GroupedMethod) else method.fit(problems[0])
    )
    survey, first = survey_pass(problems, designs), next(fit)
    surveys, result = yield replace(
        combine([survey, first]), solve=partial(_solve_if_enough, survey, first, least, is_pooled)
    )

    enough, model = _have_enough(surveys, least, is_pooled), None
    of_model: Sequence[Outcome | None] = [None] * len(problems)
    if any(enough):
        model = yield from _finish(fit, result)
        of_model = [
            one if has_enough else None for one, has_enough in zip(_by_task(model, problems), enough, strict=True)
        ]
    statuses, outcomes = zip(
        *(_surveyed(estimator.name, *task, least) for task in zip(surveys, of_model, strict=True)), strict=True
    )
    used = model if OK in statuses and isinstance(model, Model) else None
    shows_noise = np.array([one.support.intervals for one in surveys])
    overall = mapped(lambda *by_task: np.stack(by_task, axis=-1), *(one.overall for one in surveys))
    predictor = Predictor(estimator.name, estimator.target, problems[0], used, np.array(statuses), shows_noise, overall)
    if not problems[0].has_units:
        predictor = replace(predictor, of_whole=surveys[0].findings)
    return Fitted(predictor, [*outcomes])


def _adjusted(
    problems: Sequence[Problem], start: Callable[[Sequence[Problem]], Fit[T]]
) -> Fit[tuple[T, Adjustment | None, list[Finding]]]:
    """Returns the result of a fit that sees its folds and blocks as any earlier period adjusts them.

    Beside it is the blocks' adjustment.
    """
    if not (problem := problems[0]).has_before:
        return (yield from start(problems)), None, []
    adjustment, findings = yield learn_adjustment(problem)
    if not any(one.subject == OVERLAP for one in findings):
        problem = problem.with_folds(
            lambda now, earlier: (now and earlier and cuped.adjusted_folds(now, earlier), earlier)
        )
    if adjustment is None:
        return (yield from start([problem])), None, findings
    fit = start([replace(problem, as_counted=adjustment.as_counted)])
    return (yield from through(adjustment.apply, fit)), adjustment, findings


def _fit_explained(
    estimator: Estimator,
    problems: Sequence[Problem],
    designs: Sequence[Design],
    columns: Sequence[Sequence[Column]],
    pooled: Any,
) -> Fit[Fitted]:
    start = partial(_fit_method, estimator, designs=designs, pooled=pooled)
    fitted, found = yield from explained(columns, estimator.target is None, start, problems)
    if found is None:
        return fitted
    outcomes = [
        one._replace(
            findings=[*one.findings, *(() if one.withheld else own.findings)],
            terms=[term for term in one.terms if term.term != PADDING],
        )
        for one, own in zip(fitted.outcomes, found.groups, strict=True)
    ]
    return Fitted(replace(fitted.predictor, explained=found), outcomes)


def gather_evidence(
    method: GroupedMethod, problems: Sequence[Problem], columns: Sequence[Sequence[Column]]
) -> Fit[Any]:
    """Returns what a batch's tasks say of their priors, for pooling."""
    (evidence, _), *_ = yield from _adjusted(problems, partial(explained, columns, True, method.evidence))
    return evidence


def fit_batch(
    estimator: Estimator,
    problems: Sequence[Problem],
    designs: Sequence[Design],
    columns: Sequence[Sequence[Column]],
    pooled: Any = None,
) -> Fit[Fitted]:
    """Returns the fit of one task, or of several if the method has a group axis and there is no earlier period.

    Each task has the `columns` that may explain its effects.
    """
    start = partial(_fit_explained, estimator, designs=designs, columns=columns, pooled=pooled)
    if not problems[0].has_before:
        return (yield from start(problems))
    fitted, unadjusted = yield from together(_adjusted(problems, start), unadjusted_error(problems[0].as_overall))
    (predictor, (outcome,), _), adjustment, findings = fitted
    findings = outcome.findings + findings
    terms = [*adjustment.terms()] if adjustment and predictor.model else []
    if adjustment or not np.array_equal(predictor.problem.as_overall.folds or (), problems[0].as_overall.folds or ()):
        findings = with_overall_gain(findings, unadjusted)
    outcome = outcome._replace(findings=findings, terms=[*outcome.terms, *terms])
    return Fitted(replace(predictor, adjustment=adjustment), [outcome])


def require_a_fit(fitted: Collection[Fitted]) -> None:
    """Raises the method's DataError if it failed wherever it was tried."""
    failures = [outcome.failure for one in fitted for outcome in one.outcomes if outcome.failure]
    if failures and all(one.predictor.model is None for one in fitted):
        raise DataError(failures[0])


def _status_counts(counts: Array) -> list[Finding]:
    """Returns a finding with the count of each status. The rare statuses have one only where they occur."""
    listed = [code for code in range(len(STATUSES)) if code not in (UNKNOWN_NOISE, NOT_FITTED) or counts[code]]
    return [Finding("status_count", STATUSES[code], float(counts[code])) for code in listed]


def _left_raw(status: int, survey: Survey, cause: str) -> Outcome:
    message = f"{cause} The estimates are the raw ones."
    warning = Finding(STATUSES[status], None, float(survey.counts[OK]), warning=True, message=message)
    counts = survey.counts.sum() * (np.arange(len(STATUSES)) == status)
    return Outcome([*_status_counts(counts), *survey.findings, warning], withheld=message)
