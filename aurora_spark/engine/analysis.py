"""Fits estimators to packed input, and lays the results out as tables."""

from __future__ import annotations

import json
import logging
import uuid
from collections.abc import Iterator
from dataclasses import fields, replace
from itertools import count
from typing import Any

from aurora_spark.core.passes import Pass
from aurora_spark.core.records import Finding, Term
from aurora_spark.engine.fitting import fit_task, run_fits
from aurora_spark.engine.packed import Source
from aurora_spark.engine.plan import arm_spellings, make_plan, require_treated_arm
from aurora_spark.methods.registry import Estimator
from aurora_spark.settings import Settings
from aurora_spark.tables import schema
from aurora_spark.tables.run import Run
from aurora_spark.tables.schema import small_table
from aurora_spark.wording import Spelling, as_keyword, listing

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


class Analysis:
    """Checked input, ready for any number of estimators. `spelling` names settings in the warnings of its runs."""

    def __init__(self, source: Source, settings: Settings, spelling: Spelling = as_keyword) -> None:
        self.source, self.settings, self.spelling = source, settings, spelling
        self.packed = packed = source.pack()
        try:
            self.plan = make_plan(packed.census, packed.layout, settings)
        except Exception:
            packed.release()
            raise
        self.n_units = sum(group.units for group in packed.census.groups.values())
        log.info("Packed %s units from %s rows", f"{self.n_units:,}", f"{packed.census.counts['rows', None]:,}")

    def run(self, estimator: Estimator) -> Run:
        """Fit every task, and give the three tables."""
        plan, layout, rounds = self.plan, self.packed.layout, count(1)
        require_treated_arm(self.packed.census, layout)

        def scan(passes: dict[int, Pass]) -> dict[int, Any]:
            log.info("Fitting %s, pass %d", estimator.name, next(rounds))
            return self.packed.scan(plan, passes)

        fits = {t.number: fit_task(estimator, plan.groups[t.group].problem, t.treated_share) for t in plan.tasks}
        fitted = run_fits(fits, scan)

        whole = (None,) * (len(layout.by) + 1)
        models = [(*whole, None, estimator.name, *term) for term in self._settings(estimator)]
        findings = [(*whole, metric, *finding) for metric, finding in self.input_findings()]
        findings += [(*whole, None, *note) for note in self.source.notes]
        for task in plan.tasks:
            key, one = (*task.group, task.arm, task.metric), fitted[task.number]
            if one.predictor.model is not None:
                terms = one.predictor.model.terms(plan.groups[task.group].problem)
                models += [(*key, estimator.name, *term) for term in terms]
            findings += [(*key, *finding.spelled(self.spelling)) for finding in one.findings]

        run = {"run_id": self.settings.run_id, "fit_id": uuid.uuid4().hex}
        small = small_table(schema.MODELS, models, layout.by), small_table(schema.DIAGNOSTICS, findings, layout.by)
        for frame in small:
            for position, (name, value) in enumerate(run.items()):
                frame.insert(position, name, value)
        effects = self.packed.effects(plan, {n: one.predictor for n, one in fitted.items()}, run)
        return Run(effects, *small, run["run_id"], run["fit_id"], layout.by, layout.unit, self.n_units)

    def input_findings(self) -> Iterator[tuple[str | None, Finding]]:
        """Findings about the whole input, each with its metric if it has one."""
        census = self.packed.census
        yield None, Finding("input", "units", self.n_units)
        for (kind, metric), n in sorted(census.counts.items(), key=str):
            subject, warning = ROW_COUNTS[kind]
            if n:
                message = warning.format(n) if warning else None
                yield metric, Finding("input_rows", subject, n, warning=bool(warning), message=message)
        for spellings in arm_spellings(census).values():
            if len(spellings) > 1:
                yield None, Finding("input", "arm_spellings", message=f"{listing(spellings)} are one arm.")
        for measure in self.packed.layout.measures:
            if measure.divisor != 1:
                message = f"{measure.source!r} is in millionths, and was divided by {measure.divisor:,.0f}."
                yield None, Finding("input", "micros", message=message)

    def _settings(self, estimator: Estimator) -> Iterator[Term]:
        layout = self.packed.layout
        metrics = {
            name: f"{layout.measures[top].source}/{layout.measures[bottom].source}"
            for name, top, bottom in layout.metrics
            if bottom is not None
        }
        used = replace(self.settings, metrics=metrics, control=self.plan.control, method=estimator.description)
        used.target = estimator.target.name if estimator.target else "mean"
        used.shares = {str(arm): share for arm, share in used.shares.items()}
        for name, value in (
            {one.name: getattr(used, one.name) for one in fields(used)} | dict(self.source.record)
        ).items():
            yield Term("settings", name, setting=json.dumps(value, ensure_ascii=False, default=str))
