"""Finds the segments whose overall lift differs from that of the rest of their task's units, and says which moved."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Sums, contrast, ratio
from aurora_spark.core.records import Finding
from aurora_spark.lifts.critical_values import welch_margin
from aurora_spark.lifts.raw_lift import LogLevels
from aurora_spark.lifts.rollup.segments import Parts, Segment
from aurora_spark.lifts.rollup.tally import Totals
from aurora_spark.text.answer import DIFFERING_SEGMENT
from aurora_spark.text.nouns import Noun
from aurora_spark.text.number_text import as_lift
from aurora_spark.text.sentences import NOT_A_COVARIATE
from aurora_spark.wording import setting

# The chance that any segment of a task is named by luck is at most this, and so is that for any value of an
# experiment's dimensions. It is under the usual 5%, since the far tails of small sets are not quite normal.
ALARM = 0.01
# True lifts may have heavy tails, so their part of a difference is taken for Student's t with this many.
LIFT_DOF = 4
# A task names no more than this many.
NAMED = 3


class Difference(NamedTuple):
    """Units that moved apart from the rest. `clarity` is the distance between them, over the least that would do."""

    clarity: float
    segment: Segment
    is_outside: bool  # whether they are all the units but the segment's
    lift: float
    rest: float

    def finding(self, is_covariate: bool, noun: Noun, adds_up: bool) -> Finding:
        """Returns the row of `diagnostics` that names these units, whose message goes into the lead."""
        column, value = self.segment
        names = (f"no {column}", f"any {column}") if value is None else (f"{column}={value}", f"{column}!={value}")
        name, lift, rest = names[self.is_outside], as_lift(self.lift), as_lift(self.rest)
        how = "overall" if adds_up else f"with a user counted once for each {noun.one}"
        message = f"{noun.many.capitalize()} with {name} moved apart from the rest: {lift} {how}, against {rest}."
        if not is_covariate:
            message += f" {NOT_A_COVARIATE} Give {column!r} in {setting('covariates')} too."
        return Finding(DIFFERING_SEGMENT, name, self.lift, message=message)


def differences(
    parts: Parts, totals: Totals, lift_sd: Array, n_columns: int, threshold: float, sequential: bool
) -> Iterator[tuple[int, Difference]]:
    """Yields a task's position with each of its segments that moved. `lift_sd` (G,) is that of its true lifts.

    The difference must be beyond the noise, and beyond what any set of units of those sizes would show. Where only
    segments that stayed put differ, it is the units outside one of those that moved.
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
    is_tested = np.isfinite(own - rest)
    # Two values make one test.
    counts = tasks.sum(is_tested)
    n_tests = (n_columns * np.where(counts == 2, 1, counts)).astype(int)[tasks.index]
    of_gap, of_own = np.full((2, len(own)), np.inf)
    for n in np.unique(n_tests[is_tested]).tolist():
        chosen = is_tested & (n_tests == n)
        of_gap[chosen] = welch_margin(variances[:, chosen], dof[:, chosen], 1 - ALARM / n, sequential)
        of_own[chosen] = welch_margin(variances[:2, chosen], dof[:2, chosen], 1 - ALARM / n, sequential)
    least = max(np.log1p(threshold), 1e-9)
    clarity = np.abs(own - rest) / np.maximum(of_gap, least)
    # A segment moved if it went further than the rest, or surely went the other way.
    has_moved = (np.abs(own) >= np.abs(rest)) | ((own * rest < 0) & (np.abs(own) > np.maximum(of_own, least)))
    for task in np.unique(tasks.index[clarity > 1]).tolist():
        span = tasks.spans[task]
        differing = span.start + np.flatnonzero(clarity[span] > 1)
        named = differing[has_moved[differing]]
        if not len(named):
            named = differing[[clarity[differing].argmax()]]
        elif counts[task] == 2:
            named = named[[totals.volume[named].argmin()]]
        for number in named:
            lifts = np.expm1([own[number], rest[number]] if has_moved[number] else [rest[number], own[number]]).tolist()
            yield task, Difference(float(clarity[number]), parts.segments[number], not has_moved[number], *lifts)
