"""Follows a task's fit with its roll-up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from aurora_spark.core.passes import Fit, together
from aurora_spark.core.problem import Problem
from aurora_spark.engine.fitting import Fitted
from aurora_spark.rollup.roll_up import RollUp
from aurora_spark.rollup.segments import Segmentation, Sizes, sizes_pass
from aurora_spark.settings import Settings


def _measure_sizes(problem: Problem) -> Fit[Sizes]:
    return (yield sizes_pass(problem))


def with_roll_up(
    fit: Fit[Fitted], problem: Problem, segmentations: Sequence[Segmentation], settings: Settings
) -> Fit[Fitted]:
    """The fit, and one more pass. The sizes that it needs are measured in the fit's first."""
    fitted: Fitted
    fitted, sizes = yield from together(fit, _measure_sizes(problem))
    predictor = fitted.predictor
    roll_up = RollUp(
        problem, sizes, segmentations, predictor.adjusted, predictor.lift_model, settings.threshold, settings.fdr
    )
    judge, findings, by_segment = yield roll_up.as_pass()
    if fitted.withheld:
        by_segment = [(segment, finding.without_interval()) for segment, finding in by_segment]
    predictor = replace(predictor, judge=judge)
    return replace(fitted, predictor=predictor, findings=fitted.findings + findings, by_segment=tuple(by_segment))
