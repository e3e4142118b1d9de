"""What `diagnostics` says of a task's dimensions: each value's lift, and the values that stand apart."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from aurora_spark.core.records import Finding
from aurora_spark.fit.over_time import Placed, as_finding, earlier_folds
from aurora_spark.fit.plan import Task
from aurora_spark.lifts import dimensions
from aurora_spark.lifts.dimensions import Breakdown, Difference
from aurora_spark.lifts.rollup.differences import ALARM
from aurora_spark.text.answer import DIFFERING_VALUE, VALUES_COMPARED
from aurora_spark.text.number_text import as_lift


def _named(breakdown: Breakdown, difference: Difference) -> Finding:
    name = dimensions.value_name(breakdown.column, breakdown.values[difference.position])
    message = (
        f"For {'users' if breakdown.of_users else 'events'} with {name} the lift stands apart: "
        f"{as_lift(difference.lift)}, against {as_lift(difference.rest)} for the other values."
    )
    message += " The treatment may also have moved events between them." * (not breakdown.of_users)
    return Finding(DIFFERING_VALUE, name, difference.lift, message=message)


def findings(
    task: Task, breakdowns: Sequence[Breakdown], of_fit: Sequence[Finding], threshold: float
) -> Iterator[Placed]:
    """Yields a task's findings by value. They have intervals only if the overall lift among those `of_fit` does."""
    if (overall := next((one for one in of_fit if one.diagnostic == "overall_lift"), None)) is None:
        return
    problem, has_intervals = task.problem.as_overall, overall.std_error is not None
    testable = [one.testable for one in breakdowns]
    n_tests = max(sum(map(dimensions.n_tests, testable)), 1) * task.pairing.design.n_comparisons
    for counted, tested in zip(breakdowns, testable, strict=True):
        breakdown, shares = counted.adjusted(earlier_folds(problem, of_fit)), counted.shares(problem.is_total)
        for value, share, figures in zip(breakdown.values, shares.tolist(), breakdown.lifts(problem).T, strict=True):
            if share:
                yield Finding("segment_size", "share", share), breakdown.column, value
            if share and not np.isnan(figures[0]):
                lift = as_finding("overall_lift", figures)
                yield lift if has_intervals else lift.without_interval(), breakdown.column, value
        if has_intervals:
            yield Finding(VALUES_COMPARED, breakdown.column, float(len(tested))), None, None
            apart = dimensions.differences(breakdown, tested, problem, 1 - ALARM / n_tests, threshold)
            yield from ((_named(breakdown, one), None, None) for one in apart)
