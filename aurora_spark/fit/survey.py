"""Statuses, the overall effect and the design checks: one pass, shared with the method's first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np

from aurora_spark.checks import assignment, exchangeability, heavy_user, noise_support, sample_ratio
from aurora_spark.core.block import Array, Block
from aurora_spark.core.groups import Groups, picked
from aurora_spark.core.passes import Pass
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding
from aurora_spark.core.sampling import in_sample
from aurora_spark.lifts import clear_change, decomposition, overall, p_values
from aurora_spark.lifts.overall_sums import Jackknives, OverallSums
from aurora_spark.wording import setting

STATUSES = ("ok", "sparse", "no_data", "too_few_units", "unknown_noise", "not_fitted")
OK, SPARSE, NO_DATA, TOO_FEW_UNITS, UNKNOWN_NOISE, NOT_FITTED = range(len(STATUSES))
# No treatment is expected to change the total of all units by more than this factor. An uneven split does.
LARGEST_PLAUSIBLE_CHANGE = 1.5


class Design(NamedTuple):
    """How the traffic was meant to be split."""

    treated_share: float = 0.5  # of the two arms' traffic
    planned: bool = False  # whether that is known, and not just taken to be even
    equal_buckets: bool = True
    hashed_buckets: bool = False  # whether the run made them itself, from user ids, whom it then counts
    checks_assignment: bool = False  # whether this task does so, for all of its comparison's metrics
    n_comparisons: int = 1  # of its group: the treated arms times the metrics


def status_codes(block: Block) -> Array:
    """(N,) positions in STATUSES, for a group that is large enough and shows its noise."""
    return np.where(block.count > 1, OK, np.where(np.isnan(block.aggregate), NO_DATA, SPARSE))


@dataclass(frozen=True, eq=False)
class Survey:
    counts: Array  # units by status
    findings: list[Finding]
    support: noise_support.Support
    overall: decomposition.Overall


class SurveySums(NamedTuple):
    """What the survey sums over units. Each array ends with an axis of groups, until one is picked."""

    counts: Array  # units by status
    sums: OverallSums
    exchange: exchangeability.BucketSums
    variation: noise_support.Variation
    likeness: noise_support.Likeness
    exposure: sample_ratio.ExposureSums | None
    assignment: assignment.UnitCounts | None


def survey_pass(problems: Sequence[Problem], designs: Sequence[Design]) -> Pass:
    """Returns the pass over a batch whose result is the `Survey` of each of its tasks."""
    rates = exchangeability.ENOUGH_UNITS / np.array([problem.n_units for problem in problems])
    shares = np.array([design.treated_share for design in designs])
    summarise = partial(_summarise, problems, designs[0].checks_assignment, rates, shares)
    return Pass(summarise, partial(_solve, problems, designs))


def _summarise(
    problems: Sequence[Problem], checks_assignment: bool, rates: Array, shares: Array, block: Block
) -> SurveySums:
    problem, (numerator, denominator) = problems[0], block.arms
    groups, kept = Groups.of(block, len(rates)), in_sample(block, rates, problem.seed)
    sampled = block.take(kept), groups.take(kept)
    return SurveySums(
        groups.counts(status_codes(block), len(STATUSES)),
        OverallSums.of(problems, block),
        exchangeability.summarise(*sampled),
        noise_support.variation(block, groups),
        noise_support.likeness(*sampled),
        None if block.exposure is None else sample_ratio.summarise(block.exposure, groups, shares),
        assignment.summarise(numerator if problem.is_total else denominator, groups) if checks_assignment else None,
    )


def _unplanned_split(numerator: Array) -> list[Finding]:
    """Returns a warning if a total's (2, K) sums differ too much between the arms for an equal split.

    Unlike a ratio, a total is wrong if the split is not as planned.
    """
    control, treated = np.abs(numerator.sum(axis=1)).tolist()
    if not 0 < min(control, treated) * LARGEST_PLAUSIBLE_CHANGE < max(control, treated):
        return []
    share = treated / (control + treated)
    message = (
        f"The treated arm has {share:.0%} of this total, and the arms are taken to have had equal traffic. "
        f"If they did not, every effect is wrong. Give the planned split with {setting('shares')}, even if it is "
        "equal, and never one that is taken from the data."
    )
    return [Finding("sample_ratio", "total_share", share, warning=True, message=message)]


def _solve(problems: Sequence[Problem], designs: Sequence[Design], summed: SurveySums) -> list[Survey]:
    jackknife, by_bucket = Jackknives.of(summed.sums.cells, problems)
    of_all = summed.sums.overall(problems, jackknife)
    by_task = [picked(summed, place) for place in range(len(problems))]
    overall_by_task = [picked(of_all, place) for place in range(len(problems))]
    if not problems[0].adds_up:
        jackknife = Jackknives.of(summed.sums.cells, [one.as_overall for one in problems]).finest
    findings = overall.findings(jackknife)
    clear = clear_change.findings(jackknife, [one.n_comparisons for one in designs])
    for more in (overall.level_findings(jackknife), p_values.findings(jackknife), clear):
        findings = [*map(add, findings, more)]
    if summed.sums.rates is not None and problems[0].adds_up and problems[0].has_units:
        findings = [*map(add, findings, decomposition.findings(summed.sums.rates, by_bucket))]
    return [*map(_survey, problems, designs, by_task, overall_by_task, findings)]


def _survey(
    problem: Problem, design: Design, summed: SurveySums, of_all: decomposition.Overall, findings: list[Finding]
) -> Survey:
    findings += heavy_user.findings(problem)
    if problem.has_units:
        findings += exchangeability.findings(summed.exchange, design.equal_buckets, design.hashed_buckets)
    if summed.exposure is not None:
        # Where users are counted, theirs is the `treated_share`.
        subject = "exposure_share" if design.hashed_buckets else "treated_share"
        findings += sample_ratio.findings(summed.exposure, design.treated_share, subject)
    if summed.assignment is not None and problem.has_units:
        findings += assignment.findings(summed.assignment, design.treated_share)
    if problem.is_total and not (design.planned or design.hashed_buckets):
        findings += _unplanned_split(summed.sums.cells.numerator)
    if problem.has_units:
        support = noise_support.assess(summed.variation, summed.likeness, problem.buckets)
    else:
        support = noise_support.of_whole(summed.variation)
    if not support.intervals:
        need_noise = clear_change.CLEAR_CHANGE, p_values.P_VALUE
        findings = [one.without_interval() for one in findings if one.diagnostic not in need_noise]
    return Survey(summed.counts, findings + support.findings, support, of_all)
