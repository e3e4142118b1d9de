"""Turns a fitted batch's blocks into the columns of `effects`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding
from aurora_spark.core.targets import Target
from aurora_spark.fit.explaining import Explained
from aurora_spark.fit.survey import NO_DATA, OK, STATUSES, UNKNOWN_NOISE, status_codes
from aurora_spark.lifts.decomposition import Contributions, Overall
from aurora_spark.lifts.raw_lift import RawLifts, raw_lifts
from aurora_spark.lifts.rollup.verdicts import NONE, VERDICTS, Judge
from aurora_spark.methods.adjustment.model import Adjustment
from aurora_spark.methods.base import LiftModel, Lifts, Model, Prediction, Uncertainty

# The columns that the first fields of `Lifts` fill.
LIFT_COLUMNS = ("lift", "lift_lower", "lift_upper", "prob_beyond")
# With no units, the columns that the figures of each overall finding fill.
WHOLE_COLUMNS = {
    "overall_effect": {"value": "estimate", "std_error": "std_error", "ci_lower": "ci_lower", "ci_upper": "ci_upper"},
    "overall_lift": {"value": "lift", "ci_lower": "lift_lower", "ci_upper": "lift_upper"},
}


def with_unknown_noise(status: Array) -> Array:
    """Returns the statuses that units have in a group whose buckets do not show the noise."""
    return np.where(status == NO_DATA, NO_DATA, UNKNOWN_NOISE)


def _only(mask: Array, values: Array) -> Array:
    return values if mask.all() else np.where(mask, values, np.nan)


@dataclass(frozen=True, eq=False)
class Predictor:
    """Gives the output columns of a block of G tasks, of which `problem` is the first one's.

    `statuses` (G,) are OK where the `model` is used. Elsewhere units keep their raw estimates, and have that status.
    `shows_noise` (G,) says which tasks get intervals. Lifts and verdicts take a `judge`. In a run with no units, a
    task's one row has the overall figures among the findings `of_whole`. `goal` is the sign of the good direction, or 0
    if the metric is no goal.
    """

    name: str
    target: Target | None
    problem: Problem
    model: Model | None
    statuses: Array
    shows_noise: Array
    overall: Overall
    adjustment: Adjustment | None = None
    judge: Judge | None = None
    of_whole: Sequence[Finding] | None = None
    explained: Explained | None = None
    goal: int = 0

    @property
    def gives_intervals(self) -> Array:
        """The mask (G,) of the tasks whose model's intervals and lifts can be trusted."""
        return (self.statuses == OK) & self.shows_noise

    @property
    def lift_model(self) -> LiftModel | None:
        """The model, if any task's lifts can be trusted."""
        return self.model if isinstance(self.model, LiftModel) and self.gives_intervals.any() else None

    def adjusted(self, block: Block) -> Block:
        """Returns the block as the model reads it."""
        block = block if self.adjustment is None else self.adjustment.apply(block)
        return block if self.explained is None else self.explained.apply(block)

    def _predict(self, adjusted: Block, raw: Array) -> tuple[Prediction, Lifts | None]:
        if self.model is None:
            return Prediction(raw), None
        if self.judge is None or self.lift_model is None:
            return self.model.predict(adjusted), None
        return self.lift_model.predict_lifts(adjusted, self.judge.threshold)

    def _raw(self, block: Block) -> Array:
        return block.aggregate if self.target is None else self.target.statistic(block)

    def estimates(self, block: Block) -> Array:
        """Returns the column `estimate` alone."""
        raw, adjusted = self._raw(block), self.adjusted(block)
        found = (
            self.lift_model.means_and_errors(adjusted)[0]
            if self.lift_model
            else self._predict(adjusted, raw)[0].estimate
        )
        return np.where(Groups.of(block, len(self.statuses)).each(self.statuses == OK), found, raw)

    def _whole_columns(self) -> dict[str, Array]:
        """Returns the columns in which the row of a task with no units differs from that of a unit."""
        found = dict.fromkeys(("raw_lift_lower", "raw_lift_upper", *Contributions._fields), np.array([np.nan]))
        by_name = {one.diagnostic: one for one in self.of_whole or ()}
        for diagnostic, names in WHOLE_COLUMNS.items():
            own = by_name.get(diagnostic, Finding(diagnostic))
            found |= {name: np.array([getattr(own, figure)], float) for figure, name in names.items()}
        return found

    def columns(self, block: Block) -> dict[str, Any]:
        """Returns arrays (N,); `method`, `status` and `verdict` are pairs of codes and names."""
        groups, missing = Groups.of(block, len(self.statuses)), np.full(len(block), np.nan)
        is_fitted, shows_noise = groups.each(self.statuses == OK), groups.each(self.shows_noise)
        raw, adjusted = self._raw(block), self.adjusted(block)
        (prediction, lifts), trusted = self._predict(adjusted, raw), is_fitted & shows_noise
        status = status_codes(block)
        status = np.where(
            is_fitted, np.where(shows_noise, status, with_unknown_noise(status)), groups.each(self.statuses)
        )
        method, names = np.zeros(len(block), dtype=np.int8) + is_fitted, ["aggregate", self.name]
        for name, mask in prediction.sources:
            method[mask] = len(names)
            names.append(name)
        uncertainty = prediction.uncertainty or [missing] * len(Uncertainty._fields)
        verdicts = self.judge.verdicts(lifts, groups) if self.judge and lifts else np.full(len(block), NONE)
        own = RawLifts(missing, missing, missing)
        if block.cells is not None and self.target is None:
            lift, *bounds = raw_lifts(block.arms, self.problem.level)
            own = RawLifts(lift, *(_only(shows_noise, bound) for bound in bounds))
        has_parts = block.cells is not None and self.problem.adds_up
        parts = self.overall.contributions(adjusted, groups) if has_parts else Contributions(missing, missing)
        pooled = lifts[:4] if lifts else [missing] * len(LIFT_COLUMNS)
        numerator, denominator = block.totals
        estimate = np.where(is_fitted, prediction.estimate, raw)
        return {
            "estimate": estimate,
            **{name: _only(trusted, values) for name, values in zip(Uncertainty._fields, uncertainty, strict=True)},
            "raw_estimate": raw,
            "control_value": missing if block.cells is None else ratio(numerator[0], denominator[0]),
            "n_replicates": block.count.astype(np.int32),
            "method": (method, names),
            "status": (status, list(STATUSES)),
            "unit_size": block.sizes(self.problem.is_total),
            **{name: _only(trusted, values) for name, values in zip(LIFT_COLUMNS, pooled, strict=True)},
            "verdict": (np.where(trusted, verdicts, NONE), VERDICTS),
            **own._asdict(),
            **parts._asdict(),
            "chosen": 1.0 * (self.goal * estimate > 0) if self.goal and self.problem.has_units else missing,
            **({} if self.of_whole is None else self._whole_columns()),
        }
