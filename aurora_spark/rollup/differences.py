"""Finds the segments whose overall lift clearly differs from that of the rest of their task's units."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aurora_spark.checks.critical_values import welch_margin
from aurora_spark.checks.raw_lift import LogLevels
from aurora_spark.core.block import Array, Sums, contrast, ratio
from aurora_spark.core.records import Finding
from aurora_spark.rollup.segments import Parts, Segment
from aurora_spark.rollup.tally import Totals
from aurora_spark.tables.answer import DIFFERING_SEGMENT
from aurora_spark.tables.nouns import Noun
from aurora_spark.tables.number_text import as_lift
from aurora_spark.tables.sentences import NOT_A_COVARIATE
from aurora_spark.wording import setting

# The chance that any segment of a task is named by luck is at most this.
ALARM = 0.01
# True lifts may have heavy tails, so their part of a difference is taken for Student's t with this many.
LIFT_DOF = 4
# A task names no more than this many.
NAMED = 3


class Difference(NamedTuple):
    """A segment that clearly differs. `clarity` is its distance from the rest, over the least that would do."""

    clarity: float
    segment: Segment
    lift: float
    rest: float

    def finding(self, is_covariate: bool, noun: Noun) -> Finding:
        """Returns the row of `diagnostics` that names it, whose message goes into the lead."""
        column, value = self.segment
        name = f"no {column}" if value is None else f"{column}={value}"
        lift, rest = as_lift(self.lift), as_lift(self.rest)
        message = f"{noun.many.capitalize()} with {name} clearly differ from the rest: {lift} overall, against {rest}."
        if not is_covariate:
            message += f" {NOT_A_COVARIATE} Give {column!r} in {setting('covariates')} too."
        return Finding(DIFFERING_SEGMENT, name, self.lift, message=message)


def differences(
    parts: Parts, totals: Totals, lift_sd: Array, n_columns: int, threshold: float, sequential: bool
) -> Iterator[tuple[int, Difference]]:
    """Yields a task's position with each of its segments that differs. `lift_sd` (G,) is that of its true lifts.

    The difference must be beyond the noise, and beyond what any set of units of those sizes would show.
    """
    tasks = parts.tasks

    def with_rest(own: Array) -> Array:
        return np.concatenate([own, tasks.each(tasks.sum(own)) - own], axis=-1)

    cells = Sums(*(with_rest(np.moveaxis(values, 0, -1)) for values in totals.cells))
    logs, variances, dof = (np.vstack(np.split(values, 2, axis=-1)) for values in LogLevels.of(cells))
    concentration = (
        ratio(with_rest(totals.squares).clip(min=0), cells.numerator.sum(axis=(0, 1)) ** 2).reshape(2, -1).sum(axis=0)
    )
    variances = np.vstack([variances, concentration * tasks.each(lift_sd) ** 2])
    dof = np.vstack([dof, np.full(len(concentration), LIFT_DOF)])
    own, rest = contrast(logs[:2]), contrast(logs[2:])
    # Of two sides that differ, the smaller is the one to name. So two values make one test.
    is_tested = (2 * totals.volume <= tasks.each(tasks.sum(totals.volume))) & np.isfinite(own - rest)
    n_tests, margins = (n_columns * tasks.sum(is_tested)).astype(int)[tasks.index], np.full(len(own), np.inf)
    for n in np.unique(n_tests[is_tested]).tolist():
        chosen = is_tested & (n_tests == n)
        margins[chosen] = welch_margin(variances[:, chosen], dof[:, chosen], 1 - ALARM / n, sequential)
    clarity = np.abs(own - rest) / np.maximum(margins, max(np.log1p(threshold), 1e-9))
    for number in np.flatnonzero(clarity > 1):
        lifts = np.expm1([own[number], rest[number]]).tolist()
        yield int(tasks.index[number]), Difference(float(clarity[number]), parts.segments[number], *lifts)
