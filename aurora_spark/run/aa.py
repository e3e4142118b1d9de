"""A/A tests made from the control arm: how often the method calls an effect where there is none.

Each split deals the control's buckets into two arms. Whole buckets move, so the noise that units share stays as it is.
The split is then fitted and rolled up just as a run would be.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import count
from math import comb
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aurora_spark.core.block import Array, Block, Sums
from aurora_spark.core.groups import Groups
from aurora_spark.core.passes import Fit, Pass
from aurora_spark.errors import DataError, SettingsError
from aurora_spark.fit.batches import Batches
from aurora_spark.fit.fitting import Fitted
from aurora_spark.fit.plan import Plan, Task
from aurora_spark.fit.predictor import Predictor
from aurora_spark.fit.rolling_up import Job, jobs
from aurora_spark.methods.registry import Estimator, choose
from aurora_spark.run.packing import PackedInput
from aurora_spark.settings import Settings
from aurora_spark.tables.schema import small_table
from aurora_spark.text.answer import FIGURES, HEADLINES, Answer
from aurora_spark.text.sentences import claims_an_effect
from aurora_spark.wording import setting, spell_out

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
    "splits_with_calls": "long",
    "splits_with_effect": "long",
}
TOO_FEW_BUCKETS = f"An A/A test needs control data in at least {2 * LEAST_PER_ARM} buckets, two for each of its arms."


class Claims(NamedTuple):
    """What one split claims. `note` says why no unit has an interval, if so."""

    units: int
    excluding_zero: int
    has_calls: bool
    claims_an_effect: bool
    note: str | None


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


def _count_intervals(predictor: Predictor, block: Block) -> Array:
    """Returns counts (2, G) of the units with data and an interval, and of those whose interval excludes zero."""
    columns = predictor.columns(block)
    tested = ~np.isnan(columns["raw_estimate"]) & ~np.isnan(columns["ci_lower"])
    excluded = (columns["ci_lower"] > 0) | (columns["ci_upper"] < 0)
    return Groups.of(block, len(predictor.statuses)).sum(np.array([tested, tested & excluded]))


def _answers(fitted: Fitted) -> list[Answer]:
    """Returns what a run's lead would be made from, for each task."""
    answers = [Answer({}) for _ in fitted.outcomes]
    for answer, outcome in zip(answers, fitted.outcomes, strict=True):
        for one in outcome.findings:
            figures = (np.nan if (value := getattr(one, name)) is None else value for name in FIGURES)
            answer.add(one.diagnostic, one.subject, one.message, *figures)
    if (rows := fitted.rolled_up) is not None:
        for row in rows[rows["segment_column"].isna() & rows["diagnostic"].isin(HEADLINES)].to_dict("records"):
            answers[row["task"]].add(row["diagnostic"], row["subject"], None, *(row[name] for name in FIGURES))
    return answers


def _fit_and_count(job: Job) -> Fit[list[Claims]]:
    fitted = yield from job.fit()
    counts = yield Pass(partial(_count_intervals, fitted.predictor))
    found = []
    for outcome, answer, (units, excluding) in zip(
        fitted.outcomes, _answers(fitted), counts.T.astype(int).tolist(), strict=True
    ):
        why = outcome.withheld or f"{job.estimator.name} gives no intervals."
        found.append(
            Claims(units, excluding, any(answer.calls), claims_an_effect(answer), None if units else spell_out(why))
        )
    return found


def _one_task_per_metric(plan: Plan) -> list[Task]:
    """Of a group's treated arms, the one with the most uneven split is the hardest test."""
    uneven_last = sorted(plan.tasks, key=lambda task: abs(task.pairing.design.treated_share - 0.5))
    return [task for _, task in sorted({(task.group, task.metric_index): task for task in uneven_last}.items())]


def _row(task: Task, splits: list[Claims]) -> tuple[Any, ...]:
    tested = [one for one in splits if one.units]
    if not tested:
        return *task.group, task.metric, np.nan, np.nan, 0, 0, splits[0].note if splits else TOO_FEW_BUCKETS, 0, 0
    units, excluding, has_calls, claims = np.array([one[:4] for one in tested]).T
    shares = excluding.sum() / units.sum(), (excluding / units).max()
    return *task.group, task.metric, *shares, len(tested), round(units.mean()), None, has_calls.sum(), claims.sum()


def _dealt_folds(deal: Array, folds: Sums | None) -> Sums | None:
    """Returns the control's sums by fold as those of two arms. A fold goes wherever its bucket does."""
    by_bucket = (values[0].reshape(-1, deal.shape[-1]) for values in folds or ())
    return folds and Sums(*((own @ deal.swapaxes(1, 2)).reshape(2, -1) for own in by_bucket))


def _dealt_periods(deal: Array, folds: Sums | None, earlier: Sums | None) -> tuple[Sums | None, Sums | None]:
    return _dealt_folds(deal, folds), _dealt_folds(deal, earlier)


def _dealt_plan(packed_input: PackedInput, tasks: list[Task], splits: int) -> Plan:
    """Returns the plan in which each split is a task of its own, so that all share each scan."""
    sizes = packed_input.packed.scan(packed_input.plan, {task.number: Pass(_control_sizes) for task in tasks})
    groups, numbers = {key: group._replace(tasks=[]) for key, group in packed_input.plan.groups.items()}, count()
    for task in tasks:
        own = deals(sizes[task.number] > 0, task.pairing.design.treated_share, splits, packed_input.settings.seed)
        for split, deal in enumerate(own):
            buckets = tuple(map(str, range(deal.shape[1])))
            problem = replace(task.problem, buckets=buckets).with_folds(partial(_dealt_periods, deal))
            dealt = task._replace(number=next(numbers), arm_keys=(task.arm_keys[0], None), problem=problem)
            groups[task.group].tasks.append(dealt._replace(deal=deal, split=split))
    return replace(packed_input.plan, groups=groups)


def _run_splits(packed_input: PackedInput, estimator: Estimator, splits: int) -> list[tuple[Any, ...]]:
    tasks = _one_task_per_metric(packed_input.plan)
    batches = Batches(packed_input.packed, _dealt_plan(packed_input, tasks, splits), estimator)
    if not batches.tasks:
        raise DataError(f"{TOO_FEW_BUCKETS} Split users into more buckets.")
    job, by_task = jobs(batches, estimator, packed_input.settings, rolled_up=True), defaultdict(list)
    for task, claims in batches.each(batches.run(lambda own: partial(_fit_and_count, job(own)))):
        by_task[task.group, task.metric].append(claims)
    return [_row(task, by_task[task.group, task.metric]) for task in tasks]


def false_calls(packed_input: PackedInput, estimator: Estimator, splits: int) -> pd.DataFrame:
    """Returns the table of `aa_test`, and releases the input."""
    try:
        rows = _run_splits(packed_input, packed_input.suited(estimator), splits)
    finally:
        packed_input.release()
    counts = {name: int for name, kind in COLUMNS.items() if kind == "long"}
    return small_table(COLUMNS, rows, packed_input.packed.layout.by).astype(counts)
