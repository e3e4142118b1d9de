"""One task's fit: the adjustment, then the survey and the method together. Raw estimates stand in where it fails."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from aurora_spark.checks.survey import (
    NO_DATA,
    NOT_FITTED,
    OK,
    STATUSES,
    TOO_FEW_UNITS,
    UNKNOWN_NOISE,
    Design,
    Survey,
    status_codes,
    survey_pass,
)
from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.passes import Fit, Pass, advance, combine, through
from aurora_spark.core.records import Finding
from aurora_spark.core.targets import Target
from aurora_spark.errors import DataError
from aurora_spark.methods.adjustment.fit import learn_adjustment
from aurora_spark.methods.adjustment.model import Adjustment
from aurora_spark.methods.base import LiftModel, Lifts, Model, Prediction, Problem, Uncertainty
from aurora_spark.methods.registry import Estimator
from aurora_spark.rollup.segments import Segment
from aurora_spark.rollup.verdicts import NONE, VERDICTS, Judge

T = TypeVar("T")

# Fewer units with two or more replicates say nothing reliable about how true effects vary.
MIN_UNITS = 10
# The columns that the first fields of `Lifts` fill.
LIFT_COLUMNS = ("lift", "lift_lower", "lift_upper", "prob_beyond")


def _unknown_noise(status: Array) -> Array:
    return np.where(status == NO_DATA, NO_DATA, UNKNOWN_NOISE)


@dataclass(frozen=True, eq=False)
class Predictor:
    """Gives a block's output columns. Without a `model` they are the raw estimates, which have `raw_status`.

    Lifts and verdicts take a `judge`, which only a model with lifts and intervals is given.
    """

    name: str
    target: Target | None
    model: Model | None
    gives_intervals: bool = True
    raw_status: int = TOO_FEW_UNITS
    is_total: bool = False
    adjustment: Adjustment | None = None
    judge: Judge | None = None

    @property
    def lift_model(self) -> LiftModel | None:
        """The model, if its lifts can be trusted."""
        return self.model if isinstance(self.model, LiftModel) and self.gives_intervals else None

    def adjusted(self, block: Block) -> Block:
        """The block as the model reads it."""
        return block if self.adjustment is None else self.adjustment.apply(block)

    def _predict(self, model: Model, block: Block) -> tuple[Prediction, Lifts | None]:
        if self.judge is None or self.lift_model is None:
            return model.predict(self.adjusted(block)), None
        return self.lift_model.predict_lifts(self.adjusted(block), self.judge.threshold)

    def columns(self, block: Block) -> dict[str, Any]:
        """Arrays (N,); `method`, `status` and `verdict` are pairs of codes and names."""
        raw = block.aggregate if self.target is None else self.target.statistic(block)
        if self.model is None:
            prediction, lifts, names = Prediction(raw), None, ["aggregate"]
            status = np.full(len(block), self.raw_status)
        else:
            (prediction, lifts), names, status = self._predict(self.model, block), [self.name], status_codes(block)
            if not self.gives_intervals:
                prediction, status = prediction._replace(uncertainty=None), _unknown_noise(status)
        method = np.zeros(len(block), dtype=np.int8)
        for name, mask in prediction.sources:
            method[mask] = len(names)
            names.append(name)
        missing = np.full(len(block), np.nan)
        numerator, denominator = block.totals
        return {
            "estimate": prediction.estimate,
            **(prediction.uncertainty or Uncertainty(missing, missing, missing, missing))._asdict(),
            "raw_estimate": raw,
            "control_value": missing if block.cells is None else ratio(numerator[0], denominator[0]),
            "n_replicates": block.count.astype(np.int32),
            "method": (method, names),
            "status": (status, list(STATUSES)),
            "unit_size": block.sizes(self.is_total),
            **dict(zip(LIFT_COLUMNS, lifts or [missing] * len(LIFT_COLUMNS), strict=False)),
            "verdict": (self.judge.verdicts(lifts) if self.judge and lifts else np.full(len(block), NONE), VERDICTS),
        }


@dataclass(frozen=True, eq=False)
class Fitted:
    """`withheld` says why the group gets no intervals, whatever the method. `failure` is the method's own error.

    `by_segment` holds the findings that are about a part of the units.
    """

    predictor: Predictor
    findings: list[Finding]
    withheld: str | None = None
    failure: str | None = None
    by_segment: tuple[tuple[Segment, Finding], ...] = ()


class _Failure(NamedTuple):
    """A DataError as a pass's result, so that it does not stop the other tasks of the scan."""

    template: str


def _solve_or_fail(solve: Callable[[Any], Any], statistics: Any) -> Any:
    try:
        return solve(statistics)
    except DataError as error:
        return _Failure(error.template)


def _solve_if_enough(survey: Pass, first: Pass, least: int, statistics: tuple[Any, Any]) -> tuple[Survey, Any]:
    surveyed = survey.solve(statistics[0])
    return surveyed, _solve_or_fail(first.solve, statistics[1]) if surveyed.counts[OK] >= least else None


def _finish(fit: Fit[Model], result: Any) -> Fit[Model | _Failure]:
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


def _fit_method(estimator: Estimator, problem: Problem, design: Design) -> Fit[Fitted]:
    least = 0 if estimator.method.stands_alone else MIN_UNITS
    fit = estimator.method.fit(problem)
    survey, first = survey_pass(problem, design), next(fit)
    solve = partial(_solve_if_enough, survey, first, least)
    surveyed, result = yield replace(combine([survey, first]), solve=solve)

    predictor = Predictor(estimator.name, estimator.target, None, is_total=problem.is_total)
    if surveyed.counts[OK] < least:
        cause = f"Only {surveyed.counts[OK]} units have two or more replicates, and {least} are needed to learn from."
        return _left_raw(predictor, surveyed, cause)
    model = yield from _finish(fit, result)
    if isinstance(model, _Failure):
        cause = f"{estimator.name} could not be fitted here. {model.template}"
        return replace(_left_raw(replace(predictor, raw_status=NOT_FITTED), surveyed, cause), failure=model.template)
    predictor = replace(predictor, model=model, gives_intervals=surveyed.support.intervals)
    if surveyed.support.intervals:
        return Fitted(predictor, [*_status_counts(surveyed.counts), *surveyed.findings, *model.findings()])
    # The model's own findings rest on the noise too, so they are left out.
    counts = np.bincount(_unknown_noise(np.arange(len(STATUSES))), surveyed.counts, len(STATUSES))
    return Fitted(predictor, [*_status_counts(counts), *surveyed.findings], surveyed.support.findings[0].message)


def fit_task(estimator: Estimator, problem: Problem, design: Design | None = None) -> Fit[Fitted]:
    """With an earlier period, the survey and the method see each block as it is adjusted."""
    design = design or Design()
    if not problem.has_before:
        return (yield from _fit_method(estimator, problem, design))
    adjustment, findings = yield learn_adjustment(problem)
    if adjustment is None:
        fitted = yield from _fit_method(estimator, problem, design)
    else:
        problem = replace(problem, as_counted=adjustment.as_counted)
        fitted = yield from through(adjustment.apply, _fit_method(estimator, problem, design))
    predictor = replace(fitted.predictor, adjustment=adjustment)
    return replace(fitted, predictor=predictor, findings=fitted.findings + findings)


def require_a_fit(fitted: Collection[Fitted]) -> None:
    """Raises the method's DataError if it failed wherever it was tried."""
    failures = [one.failure for one in fitted if one.failure]
    if failures and all(one.predictor.model is None for one in fitted):
        raise DataError(failures[0])


def _status_counts(counts: Array) -> list[Finding]:
    """The rare statuses have a row only where they occur."""
    listed = [code for code in range(len(STATUSES)) if code not in (UNKNOWN_NOISE, NOT_FITTED) or counts[code]]
    return [Finding("status_count", STATUSES[code], float(counts[code])) for code in listed]


def _left_raw(predictor: Predictor, surveyed: Survey, cause: str) -> Fitted:
    message = f"{cause} The estimates are the raw ones."
    warning = Finding(STATUSES[predictor.raw_status], None, float(surveyed.counts[OK]), warning=True, message=message)
    counts = surveyed.counts.sum() * (np.arange(len(STATUSES)) == predictor.raw_status)
    return Fitted(predictor, [*_status_counts(counts), *surveyed.findings, warning], message)


def run_fits(fits: dict[int, Fit[T]], scan: Callable[[dict[int, Pass]], dict[int, Any]]) -> dict[int, T]:
    """Advance all fits in step. `scan` runs one pass for each over its units, and returns the results."""
    done: dict[int, T] = {}
    wanted = advance(fits, dict.fromkeys(fits), done)
    while wanted:
        wanted = advance(fits, scan(wanted), done)
    return done
