"""Statuses, the overall effect and the design checks: one pass, shared with the method's first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from aurora_spark.checks import assignment, exchangeability, noise_support, overall, sample_ratio
from aurora_spark.core.block import Array, Block, Sums
from aurora_spark.core.passes import Pass, for_each_group
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding
from aurora_spark.core.sampling import Sampler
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


def status_codes(block: Block) -> Array:
    """(N,) positions in STATUSES, for a group that is large enough and shows its noise."""
    return np.where(block.count > 1, OK, np.where(np.isnan(block.aggregate), NO_DATA, SPARSE))


@dataclass(frozen=True, eq=False)
class Survey:
    counts: Array  # units by status
    findings: list[Finding]
    support: noise_support.Support


class Tally(NamedTuple):
    """What the survey sums over units."""

    counts: Array  # units by status
    cells: Sums  # each (A, K)
    exchange: exchangeability.Tally
    variation: noise_support.Variation
    likeness: noise_support.Likeness
    exposure: sample_ratio.Tally | None
    assignment: assignment.Tally | None


def survey_pass(problems: Sequence[Problem], designs: Sequence[Design]) -> Pass:
    return for_each_group([*map(_survey_pass, problems, designs)])


def _survey_pass(problem: Problem, design: Design) -> Pass:
    sampler = problem.sampler(exchangeability.ENOUGH_UNITS)
    return Pass(partial(_summarise, sampler, design, problem.is_total), partial(_solve, problem, design))


def _summarise(sampler: Sampler, design: Design, is_total: bool, block: Block) -> Tally:
    numerator, denominator = block.cells or (block.filled[None], block.present[None])
    sampled = sampler(block)
    return Tally(
        np.bincount(status_codes(block), minlength=len(STATUSES)),
        Sums(numerator.sum(axis=-1), denominator.sum(axis=-1)),
        exchangeability.summarise(sampled),
        noise_support.variation(block),
        noise_support.likeness(sampled),
        None if block.exposure is None else sample_ratio.summarise(block.exposure, design.treated_share),
        assignment.summarise(numerator if is_total else denominator) if design.checks_assignment else None,
    )


def _unplanned_split(numerator: Array) -> list[Finding]:
    """Unlike a ratio, a total is wrong if the split is not as planned. The input is (2, K)."""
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


def _solve(problem: Problem, design: Design, tally: Tally) -> Survey:
    numerator, denominator = tally.cells
    # Every unit has the same shares of the traffic, and the overall effect on a total is the sum of the units'.
    pooled = Sums(numerator[None], denominator[None] / (problem.n_units if problem.is_total else 1))
    findings = overall.effects(pooled, problem.level)[0] + overall.lifts(pooled, problem.level)[0]
    findings += exchangeability.findings(tally.exchange, design.equal_buckets, design.hashed_buckets)
    if tally.exposure is not None:
        # Where users are counted, theirs is the `treated_share`.
        subject = "exposure_share" if design.hashed_buckets else "treated_share"
        findings += sample_ratio.findings(tally.exposure, design.treated_share, subject)
    if tally.assignment is not None:
        findings += assignment.findings(tally.assignment, design.treated_share)
    if problem.is_total and not (design.planned or design.hashed_buckets):
        findings += _unplanned_split(numerator)
    support = noise_support.assess(tally.variation, tally.likeness, problem.buckets)
    if not support.intervals:
        findings = [one.without_interval() for one in findings]
    return Survey(tally.counts, findings + support.findings, support)
