"""The third step of a run, which fits an estimator to packed input, and lays the results out as tables."""

from __future__ import annotations

import json
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from aurora_spark.checks.enrolment import busy_days
from aurora_spark.core.records import Finding, Term
from aurora_spark.fit import by_value, earlier
from aurora_spark.fit.batches import Batches
from aurora_spark.fit.fitting import Outcome, require_a_fit
from aurora_spark.fit.over_time import OverTime
from aurora_spark.fit.plan import Task
from aurora_spark.fit.rolling_up import jobs
from aurora_spark.input.times import day_text
from aurora_spark.lifts import guardrails
from aurora_spark.methods.registry import Estimator
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.metrics import formula_text
from aurora_spark.run.findings import InputFindings
from aurora_spark.run.packing import PackedInput
from aurora_spark.tables import provenance, schema
from aurora_spark.tables.run import Run
from aurora_spark.tables.schema import small_table


def _keyed(rows: pd.DataFrame, tasks: list[Task], names: pd.Index) -> pd.DataFrame:
    """Returns a batch's rolled-up rows with the columns of `diagnostics`, and indexed by their tasks' numbers."""
    place = rows["task"].to_numpy()
    keys = np.array([(*task.group, task.arm, task.metric) for task in tasks], dtype=object)[place].T
    *finding, column, value = (rows[name].to_numpy() for name in rows.columns[1:])
    columns = *keys, *finding, np.zeros(len(rows), dtype=bool), np.full(len(rows), None), column, value
    index = np.array([task.number for task in tasks])[place]
    return pd.DataFrame({name: pd.Series(one, index, one.dtype) for name, one in zip(names, columns, strict=True)})


def _last_day(packed_input: PackedInput) -> str | None:
    """Returns the last day on which the input has events, or None if they have no times."""
    volumes: dict[int, float] = {}
    for days in (days for by_arm in packed_input.packed.profile.row_stats.daily.values() for days in by_arm.values()):
        volumes |= {number: volumes.get(number, 0) + float(day.volume.sum()) for number, day in days.items()}
    exposures = packed_input.source.exposures
    last = exposures.last_day if exposures else max(busy_days(volumes), default=None)
    return None if last is None else day_text(last)


def _settings_used(packed_input: PackedInput, estimator: Estimator) -> Iterator[Term]:
    """Yields what `models` records of the settings, with the defaults that the input has settled."""
    layout, before = packed_input.packed.layout, packed_input.before
    used = replace(
        packed_input.settings,
        metrics={one.name: formula_text(one, layout.measures) for one in layout.metrics if layout.arm is not None},
        control=packed_input.controls or None,
        buckets=layout.n_buckets,
        method=estimator.description,
    )
    used.target = estimator.target.name if estimator.target else "mean"
    used.shares = {str(arm): share for arm, share in used.shares.items()}
    record = dict(packed_input.source.record) | ({} if before is None else earlier.record(before))
    if of_events := [one.name for one in layout.dimension_aliases(of_users=False).values()]:
        record["dimensions_of_events"] = of_events
    for name, value in ({one.name: getattr(used, one.name) for one in fields(used)} | record).items():
        yield Term("settings", name, setting=json.dumps(value, ensure_ascii=False, default=str))


def _models(
    packed_input: PackedInput, estimator: Estimator, outcomes: Sequence[tuple[Task, Outcome]], n_diagnostics: int
) -> pd.DataFrame:
    by = packed_input.packed.layout.by
    of_run = (*(None,) * len(by), None, None, estimator.name)
    rows = [of_run + term for term in _settings_used(packed_input, estimator)]
    for task, outcome in outcomes:
        rows += [(*task.group, task.arm, task.metric, estimator.name, *term) for term in outcome.terms]
    rows += [of_run + term for term in provenance.terms(n_diagnostics, _last_day(packed_input))]
    return small_table(schema.own_columns("models", by), rows, by)


def _awaits_windows(task: Task, layout: Layout) -> bool:
    users = task.pairing.users
    return bool(layout.metrics[task.metric_index].window) and users is not None and not users.any(axis=1).all()


def _diagnostics(packed_input: PackedInput, outcomes: Sequence[tuple[Task, Outcome]], rolled_up: bool) -> pd.DataFrame:
    """Returns the rows of `diagnostics` but for the roll-up's, indexed by their tasks' numbers, or -1 for the input."""
    settings, packed, found = packed_input.settings, packed_input.packed, InputFindings(packed_input)
    exposures = packed_input.source.exposures

    def row(key: tuple[Any, ...], finding: Finding, column: str | None = None, value: str | None = None) -> Any:
        return key + finding.spelled(packed_input.spelling) + (column, value)

    rows = [row(*one) for one in found.of_input]
    numbers = [-1] * len(rows)
    for task, outcome in outcomes:
        key, open_limit = (*task.group, task.arm, task.metric), None
        rows += [row(*one) for one in found.of_comparison(task)]
        # A metric has no data until some windows are over, which is no fault.
        rows += [
            row(key, guardrails.unless_accepted(finding, settings.accept))
            for finding in outcome.findings
            if not (finding.warning and _awaits_windows(task, packed.layout))
        ]
        rows += [
            row(key, one) for one in (exposures.of_metric(task.group, task.arm_keys, task.metric) if exposures else ())
        ]
        rows += [row(key, one) for one in found.users_of(task)]
        if (limit := settings.guardrails.get(task.metric)) is not None:
            rows.append(row(key, judged := guardrails.judge(outcome.findings, limit, found.doubts(task))))
            open_limit = limit if guardrails.needs_data(judged) else None
        if rolled_up and exposures is not None and None not in task.arm_keys:
            metric = packed.layout.metrics[task.metric_index]
            breakdowns = exposures.breakdowns(task.group, [*map(str, task.arm_keys)], metric, task.pairing)
            rows += [
                row(key, *placed)
                for placed in by_value.findings(task, breakdowns, outcome.findings, settings.threshold)
            ]
        if rolled_up and settings.time is not None and (timed := OverTime.of(task, packed, exposures)) is not None:
            rows += [row(key, *placed) for placed in timed.findings(outcome.findings, settings.threshold, open_limit)]
        numbers += [task.number] * (len(rows) - len(numbers))
    by = packed.layout.by
    return small_table(schema.own_columns("diagnostics", by), rows, by).set_axis(numbers)


def fit(packed_input: PackedInput, estimator: Estimator, adjusted: bool = True, rolled_up: bool = True) -> Run:
    """Fits every task, and returns the run's tables.

    Unless `adjusted`, any earlier period is ignored. Unless `rolled_up`, there are no lifts, verdicts or segments.
    """
    settings, packed, plan = packed_input.settings, packed_input.packed, packed_input.plan
    packed_input.arms.require_treated(packed.layout)
    estimator = packed_input.suited(estimator)
    batches = Batches(packed, plan if adjusted else plan.without_before(), estimator)
    job = jobs(batches, estimator, settings, rolled_up)
    fitted = batches.run(lambda tasks: job(tasks).fit)
    require_a_fit(fitted.values())

    outcomes = [*batches.each({number: one.outcomes for number, one in fitted.items()})]
    diagnostics = _diagnostics(packed_input, outcomes, rolled_up)
    rolled = [
        _keyed(one.rolled_up, batches.tasks[number], diagnostics.columns)
        for number, one in fitted.items()
        if one.rolled_up is not None
    ]
    diagnostics = pd.concat([diagnostics, *rolled]).sort_index(kind="stable", ignore_index=True)
    models = _models(packed_input, estimator, outcomes, len(diagnostics))

    ids = {"run_id": settings.run_id, "fit_id": uuid.uuid4().hex}
    for frame in (models, diagnostics):
        for position, (name, value) in enumerate(ids.items()):
            frame.insert(position, name, value)
    effects = packed.effects(batches.plan, {number: one.predictor for number, one in fitted.items()}, ids)
    return Run(
        effects,
        models,
        diagnostics,
        ids["run_id"],
        ids["fit_id"],
        packed.layout.by,
        packed.layout.unit,
        packed_input.n_units,
    )
