"""How much an earlier period narrows the overall interval.

Noise that all units share is a small part of each one's, and most of their sum's. So an adjustment that removes little
of a unit's noise can still halve that interval.
"""

from __future__ import annotations

from collections.abc import Sequence

from aurora_spark.core.block import Block, Sums, contrast
from aurora_spark.core.passes import Fit, Pass
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding
from aurora_spark.lifts.overall_sums import Jackknives

# The subject of the finding that every adjusted task has, if it has an overall interval.
OVERALL_GAIN = "overall_variance_removed"


def _summarise(block: Block) -> Sums:
    return Sums(*(cells.sum(axis=2, keepdims=True) for cells in block.arms))


def unadjusted_error(problem: Problem) -> Fit[float]:
    """Returns the standard error that `overall_effect` would have with no adjustment."""
    cells = yield Pass(_summarise)
    return float(Jackknives.of(cells, [problem]).finest.figures(contrast)[1, 0])


def with_overall_gain(findings: Sequence[Finding], unadjusted: float) -> list[Finding]:
    """Returns an adjusted task's findings with `overall_variance_removed`, of which one message tells with the rest."""
    error = next((one.std_error for one in findings if one.diagnostic == "overall_effect"), None)
    if error is None or not unadjusted > 0:
        return [*findings]
    width = error / unadjusted
    overall = f" The overall interval is {abs(width - 1):.0%} {'narrower' if width <= 1 else 'wider'}."
    told = (
        one._replace(message=f"{one.message}{overall}") if one.subject == "variance_removed" else one
        for one in findings
    )
    return [*told, Finding("before", OVERALL_GAIN, 1 - width**2)]
