"""A/A tests made from the control arm: how often the method calls an effect where there is none.

Each split deals the control's buckets into two arms. Whole buckets move, so the noise that units share stays as it is.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial
from itertools import count
from math import comb
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aurora_spark.core.block import Array, Block, Sums
from aurora_spark.core.passes import Fit, Pass, through
from aurora_spark.core.problem import Problem
from aurora_spark.engine.analysis import Analysis
from aurora_spark.engine.fitting import Predictor, fit_task, run_fits
from aurora_spark.engine.plan import Plan, Task
from aurora_spark.errors import DataError, SettingsError
from aurora_spark.methods.registry import Estimator, choose
from aurora_spark.settings import Settings
from aurora_spark.tables.schema import small_table
from aurora_spark.wording import setting, spell_out

log = logging.getLogger("aurora_spark")

# Each split costs one fit. False calls come in bursts, so a single split would say little.
DEFAULT_SPLITS = 10
# Each arm needs two buckets to show its noise.
LEAST_PER_ARM = 2
COLUMNS = {
    "metric": "string",
    "called_share": "double",
    "worst_share": "double",
    "splits": "long",
    "units": "long",
    "note": "string",
}
TOO_FEW_BUCKETS = f"An A/A test needs control data in at least {2 * LEAST_PER_ARM} buckets, two for each of its arms."


class Calls(NamedTuple):
    """The outcome of one split. `note` says why no unit has an interval, if so."""

    units: int
    called: int
    note: str | None = None


def choose_for_aa(settings: Settings, splits: int) -> Estimator:
    """The estimator, once the settings are known to suit an A/A test."""
    if not isinstance(splits, Integral) or splits < 1:
        raise SettingsError(f"{setting('splits')} must be a whole number of at least 1, not {splits!r}.")
    if settings.value is not None:
        raise SettingsError(
            f"An A/A test needs a control arm, and ready-made replicates have none. Drop {setting('value')}."
        )
    estimator = choose(settings)
    if estimator.target is not None:
        raise SettingsError(f"An A/A test checks intervals for the mean effect. Drop {setting('target')}.")
    return estimator


def deals(used: Array, treated_share: float, splits: int, seed: int) -> list[Array]:
    """Up to `splits` different deals of the control buckets that are `used` (K,).

    Each is (2, k, K), with a one where a control bucket goes into a bucket of a new arm. The larger arm's are folded,
    so that both have k.
    """
    buckets, rng = np.flatnonzero(used), np.random.default_rng(seed)
    if len(buckets) < 2 * LEAST_PER_ARM:
        return []
    n_treated = int(np.clip(round(len(buckets) * treated_share), LEAST_PER_ARM, len(buckets) - LEAST_PER_ARM))
    k = min(n_treated, len(buckets) - n_treated)
    # Swapping two equal arms gives the same test again.
    possible = comb(len(buckets), k) // (2 if 2 * k == len(buckets) else 1)
    found: dict[frozenset[frozenset[int]], Array] = {}
    while len(found) < min(splits, possible):
        order = rng.permutation(buckets)
        arms, deal = (order[n_treated:], order[:n_treated]), np.zeros((2, k, len(used)))
        for arm, members in enumerate(arms):
            deal[arm, np.arange(len(members)) % k, members] = 1
        found.setdefault(frozenset(frozenset(members.tolist()) for members in arms), deal)
    return list(found.values())


def _control_sizes(block: Block) -> Array:
    return block.arms.denominator[0].sum(axis=-1)


def _dealt(deal: Array, block: Block) -> Block:
    numerator, denominator = (deal @ cells[0] for cells in block.arms)
    before = None if block.before is None else Sums(*(deal @ cells[0] for cells in block.before))
    return replace(Block.of_arms(numerator, denominator, block.ids, block.covariates), before=before)


def _count_calls(predictor: Predictor, block: Block) -> tuple[int, int]:
    columns = predictor.columns(block)
    tested = ~np.isnan(columns["raw_estimate"]) & ~np.isnan(columns["ci_lower"])
    called = (columns["ci_lower"] > 0) | (columns["ci_upper"] < 0)
    return int(tested.sum()), int((tested & called).sum())


def _fit_and_count(estimator: Estimator, problem: Problem) -> Fit[Calls]:
    fitted = yield from fit_task(estimator, problem)
    units, called = yield Pass(partial(_count_calls, fitted.predictor))
    return Calls(
        units, called, None if units else spell_out(fitted.withheld or f"{estimator.name} gives no intervals.")
    )


def _one_task_per_metric(plan: Plan) -> list[Task]:
    """Of a group's treated arms, the one with the most uneven split is the hardest test."""
    uneven_last = sorted(plan.tasks, key=lambda task: abs(task.pairing.design.treated_share - 0.5))
    return [task for _, task in sorted({(task.group, task.metric_index): task for task in uneven_last}.items())]


def _row(task: Task, outcomes: list[Calls]) -> tuple[Any, ...]:
    tested = [one for one in outcomes if one.units]
    if not tested:
        return *task.group, task.metric, np.nan, np.nan, 0, 0, outcomes[0].note if outcomes else TOO_FEW_BUCKETS
    units, called = np.array([(one.units, one.called) for one in tested]).T
    shares = called.sum() / units.sum(), (called / units).max()
    return *task.group, task.metric, *shares, len(tested), round(units.mean()), None


def _run_splits(analysis: Analysis, estimator: Estimator, splits: int) -> list[tuple[Any, ...]]:
    """Each split is a task of its own, so that all share each scan and their samples go to different executors."""
    plan, packed, rounds = analysis.plan, analysis.packed, count(1)
    tasks = _one_task_per_metric(plan)
    sizes = packed.scan(plan, {task.number: Pass(_control_sizes) for task in tasks})
    groups = {key: group._replace(tasks=[]) for key, group in plan.groups.items()}
    fits: dict[int, Fit[Calls]] = {}
    numbers: dict[Task, list[int]] = {task: [] for task in tasks}
    for task in tasks:
        for deal in deals(sizes[task.number] > 0, task.pairing.design.treated_share, splits, analysis.settings.seed):
            number, group = len(fits), groups[task.group]
            problem = replace(task.problem, buckets=tuple(map(str, range(deal.shape[1]))))
            group.tasks.append(task._replace(number=number, arm_keys=(task.arm_keys[0], None)))
            fits[number] = through(partial(_dealt, deal), _fit_and_count(estimator, problem))
            numbers[task].append(number)
    if not fits:
        raise DataError(f"{TOO_FEW_BUCKETS} Split users into more buckets.")

    def scan(passes: dict[int, Pass]) -> dict[int, Any]:
        log.info("Fitting %s to %d A/A tests, pass %d", estimator.name, len(passes), next(rounds))
        return packed.scan(replace(plan, groups=groups), passes)

    outcomes = run_fits(fits, scan)
    return [_row(task, [outcomes[number] for number in numbers[task]]) for task in tasks]


def false_calls(analysis: Analysis, estimator: Estimator, splits: int) -> pd.DataFrame:
    """The table of `aa_test`. It releases the analysis."""
    try:
        rows = _run_splits(analysis, estimator, splits)
    finally:
        analysis.packed.release()
    return small_table(COLUMNS, rows, analysis.packed.layout.by).astype({"splits": int, "units": int})
