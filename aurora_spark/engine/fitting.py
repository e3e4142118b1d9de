"""One task's fit: the survey and the method together, and the raw estimate where units are too few."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from aurora_spark.checks.survey import (
    NO_DATA,
    OK,
    STATUSES,
    TOO_FEW_UNITS,
    UNKNOWN_NOISE,
    Survey,
    status_codes,
    survey_pass,
)
from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.passes import Fit, Pass, advance, combine
from aurora_spark.core.records import Finding
from aurora_spark.core.targets import Target
from aurora_spark.methods.base import Model, Prediction, Problem, Uncertainty
from aurora_spark.methods.registry import Estimator

T = TypeVar("T")

# Fewer units with two or more replicates say nothing reliable about how true effects vary.
MIN_UNITS = 10


def _unknown_noise(status: Array) -> Array:
    return np.where(status == NO_DATA, NO_DATA, UNKNOWN_NOISE)


@dataclass(frozen=True, eq=False)
class Predictor:
    """Gives a block's output columns. `model` is None for a group that is too small."""

    name: str
    target: Target | None
    model: Model | None
    gives_intervals: bool = True

    def columns(self, block: Block) -> dict[str, Any]:
        """Arrays (N,); `method` and `status` are pairs of codes and names."""
        raw = block.aggregate if self.target is None else self.target.statistic(block)
        if self.model is None:
            prediction, names = Prediction(raw), ["aggregate"]
            status = np.full(len(block), TOO_FEW_UNITS)
        else:
            prediction, names, status = self.model.predict(block), [self.name], status_codes(block)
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
            "unit_size": denominator.sum(axis=0),
        }


@dataclass(frozen=True, eq=False)
class Fitted:
    """`withheld` says why the group gets no intervals, whatever the method."""

    predictor: Predictor
    findings: list[Finding]
    withheld: str | None = None


def _solve_if_enough(survey: Pass, first: Pass, least: int, statistics: tuple[Any, Any]) -> tuple[Survey, Any]:
    surveyed = survey.solve(statistics[0])
    return surveyed, first.solve(statistics[1]) if surveyed.counts[OK] >= least else None


def fit_task(estimator: Estimator, problem: Problem, treated_share: float = 0.5) -> Fit[Fitted]:
    least = 0 if estimator.method.stands_alone else MIN_UNITS
    fit = estimator.method.fit(problem)
    survey, first = survey_pass(problem, treated_share), next(fit)
    solve = partial(_solve_if_enough, survey, first, least)
    surveyed, result = yield replace(combine([survey, first]), solve=solve)

    if surveyed.counts[OK] < least:
        return _too_small(estimator, surveyed)
    try:
        while True:
            result = yield fit.send(result)
    except StopIteration as stop:
        model: Model = stop.value
    predictor = Predictor(estimator.name, estimator.target, model, surveyed.support.intervals)
    if surveyed.support.intervals:
        return Fitted(predictor, [*_status_counts(surveyed.counts), *surveyed.findings, *model.findings()])
    # The model's own findings rest on the noise too, so they are left out.
    counts = np.bincount(_unknown_noise(np.arange(len(STATUSES))), surveyed.counts)
    return Fitted(predictor, [*_status_counts(counts), *surveyed.findings], surveyed.support.findings[0].message)


def _status_counts(counts: Array) -> list[Finding]:
    """The rare status `unknown_noise` has a row only where it occurs."""
    listed = [code for code in range(len(STATUSES)) if code != UNKNOWN_NOISE or counts[code]]
    return [Finding("status_count", STATUSES[code], float(counts[code])) for code in listed]


def _too_small(estimator: Estimator, surveyed: Survey) -> Fitted:
    message = (
        f"Only {surveyed.counts[OK]} units have two or more replicates, and {MIN_UNITS} are needed to learn from. "
        "The estimates are the raw ones."
    )
    warning = Finding("too_few_units", None, float(surveyed.counts[OK]), warning=True, message=message)
    counts = surveyed.counts.sum() * (np.arange(len(STATUSES)) == TOO_FEW_UNITS)
    findings = [*_status_counts(counts), *surveyed.findings, warning]
    return Fitted(Predictor(estimator.name, estimator.target, None), findings, message)


def run_fits(fits: dict[int, Fit[T]], scan: Callable[[dict[int, Pass]], dict[int, Any]]) -> dict[int, T]:
    """Advance all fits in step. `scan` runs one pass for each over its units, and returns the results."""
    done: dict[int, T] = {}
    wanted = advance(fits, dict.fromkeys(fits), done)
    while wanted:
        wanted = advance(fits, scan(wanted), done)
    return done
