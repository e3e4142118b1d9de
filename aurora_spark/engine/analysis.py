"""Fits estimators to packed input, and lays the results out as tables."""

from __future__ import annotations

import json
import logging
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from itertools import count
from typing import Any, Protocol

import pandas as pd

from aurora_spark.core.passes import Pass
from aurora_spark.core.records import Finding, Term
from aurora_spark.engine.fitting import Predictor, fit_task, run_fits
from aurora_spark.engine.plan import Plan, arm_spellings, make_plan, require_treated_arm
from aurora_spark.methods.registry import Estimator
from aurora_spark.packing.census import Census
from aurora_spark.packing.layout import Layout, listing
from aurora_spark.result import Result
from aurora_spark.settings import Settings
from aurora_spark.tables import schema

log = logging.getLogger("aurora_spark")

ROW_COUNTS = {
    "rows": ("read", None),
    "blank": ("blank", None),
    "title": ("title", None),
    "total": ("total", None),
    "empty": ("empty_value", None),
    "half_empty": (
        "half_empty_value",
        "{:,} rows give only one of this metric's two columns, and were left out of it. If empty means zero, write 0.",
    ),
}


class Engine(Protocol):
    layout: Layout
    census: Census

    def scan(self, plan: Plan, passes: dict[int, Pass]) -> dict[int, Any]: ...

    def effects(self, plan: Plan, predictors: dict[int, Predictor], run: dict[str, str]) -> Any: ...

    def release(self) -> None: ...


def table(columns: Mapping[str, str], rows: list[tuple[Any, ...]], by: tuple[str, ...] = ()) -> pd.DataFrame:
    """Group columns stay Python objects, so that a null beside a large id cannot round it."""
    frame = pd.DataFrame(rows, columns=[*by, *columns], dtype=object)
    kinds = {"double": float, "boolean": bool}
    return frame.astype({name: kinds[kind] for name, kind in columns.items() if kind in kinds})


class Analysis:
    """Checked input, ready for any number of estimators."""

    def __init__(self, engine: Engine, settings: Settings) -> None:
        self.engine, self.settings = engine, settings
        try:
            self.plan = make_plan(engine.census, engine.layout, settings)
        except Exception:
            engine.release()
            raise
        self.n_units = sum(group.units for group in engine.census.groups.values())
        log.info("Packed %s units from %s rows", f"{self.n_units:,}", f"{engine.census.counts['rows', None]:,}")

    def run(
        self, estimator: Estimator, source: Mapping[str, Any] | None = None, notes: tuple[Finding, ...] = ()
    ) -> Result:
        """`source` and `notes` are what the reader of the input has to record."""
        plan, layout, rounds = self.plan, self.engine.layout, count(1)
        require_treated_arm(self.engine.census, layout)

        def scan(passes: dict[int, Pass]) -> dict[int, Any]:
            log.info("Fitting %s, pass %d", estimator.name, next(rounds))
            return self.engine.scan(plan, passes)

        fits = {t.number: fit_task(estimator, plan.groups[t.group].problem, t.treated_share) for t in plan.tasks}
        fitted = run_fits(fits, scan)

        whole = (None,) * (len(layout.by) + 1)
        models = [(*whole, None, estimator.name, *term) for term in self._settings(estimator, source or {})]
        findings = [(*whole, metric, *finding) for metric, finding in self.input_findings()]
        findings += [(*whole, None, *note) for note in notes]
        for task in plan.tasks:
            key, one = (*task.group, task.arm, task.metric), fitted[task.number]
            if one.predictor.model is not None:
                terms = one.predictor.model.terms(plan.groups[task.group].problem)
                models += [(*key, estimator.name, *term) for term in terms]
            findings += [(*key, *finding) for finding in one.findings]

        run = {"run_id": self.settings.run_id, "fit_id": uuid.uuid4().hex}
        small = table(schema.MODELS, models, layout.by), table(schema.DIAGNOSTICS, findings, layout.by)
        for frame in small:
            for position, (name, value) in enumerate(run.items()):
                frame.insert(position, name, value)
        effects = self.engine.effects(plan, {n: one.predictor for n, one in fitted.items()}, run)
        return Result(
            effects,
            *small,
            run["run_id"],
            run["fit_id"],
            layout.by,
            layout.unit,
            self.n_units,
            self.engine.release,
        )

    def input_findings(self) -> Iterator[tuple[str | None, Finding]]:
        """Findings about the whole input, each with its metric if it has one."""
        census = self.engine.census
        yield None, Finding("input", "units", self.n_units)
        for (kind, metric), n in sorted(census.counts.items(), key=str):
            subject, warning = ROW_COUNTS[kind]
            if n:
                message = warning.format(n) if warning else None
                yield metric, Finding("input_rows", subject, n, warning=bool(warning), message=message)
        for spellings in arm_spellings(census).values():
            if len(spellings) > 1:
                yield None, Finding("input", "arm_spellings", message=f"{listing(spellings)} are one arm.")
        for measure in self.engine.layout.measures:
            if measure.divisor != 1:
                message = f"{measure.source!r} is in millionths, and was divided by {measure.divisor:,.0f}."
                yield None, Finding("input", "micros", message=message)

    def _settings(self, estimator: Estimator, source: Mapping[str, Any]) -> Iterator[Term]:
        layout = self.engine.layout
        metrics = {
            name: f"{layout.measures[top].source}/{layout.measures[bottom].source}"
            for name, top, bottom in layout.metrics
            if bottom is not None
        }
        used = replace(self.settings, metrics=metrics, control=self.plan.control, method=estimator.description)
        used.target = estimator.target.name if estimator.target else "mean"
        used.shares = {str(arm): share for arm, share in used.shares.items()}
        for name, value in ({one.name: getattr(used, one.name) for one in fields(used)} | dict(source)).items():
            yield Term("settings", name, setting=json.dumps(value, ensure_ascii=False, default=str))
