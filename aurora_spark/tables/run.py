"""A run's tables, before they are published or after they are read back."""

from __future__ import annotations

import json
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import pandas as pd

from aurora_spark.tables import provenance, scorecard
from aurora_spark.text import answer, printout, summary


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A run's tables, with its ids and keys. `Result` describes the fields.

    `effects` is a Spark DataFrame or an Arrow table, as the engine has it.
    """

    effects: Any
    models: pd.DataFrame
    diagnostics: pd.DataFrame
    run_id: str
    fit_id: str
    by: tuple[str, ...]
    unit_columns: tuple[str, ...]
    n_units: int
    _stored_scorecard: pd.DataFrame | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        return printout.as_text(self.summary())

    @cached_property
    def scorecard(self) -> pd.DataFrame:
        """A row for each group, treated arm and metric, with its figures and its arm's decision, in pandas."""
        # `tables.scorecard` has `rows` and `decisions`, which read this frame whatever the group columns are called.
        if self._stored_scorecard is not None:
            return self._stored_scorecard
        return scorecard.derive(self.models, self.diagnostics, self.by, (self.run_id, self.fit_id))

    @property
    def warnings(self) -> list[str]:
        """The message of each check that warned, after the group, arm and metric that it is about."""
        return summary.warnings(self.diagnostics, self.by)

    def summary(self) -> dict[str, Any]:
        """The run in brief, ready for JSON.

        Returns:
            `run_id`, `fit_id`, `method`, `release` and `units`; the names of the `controls`, and the `design` in a
            sentence; the intervals' `level`, and whether the run is `sequential`, which `looks` explains; the sentences
            in `lead`; the counts in `input_rows` and `statuses`; `answers`, `overall_effects` and `gains`, with an
            entry for each group, arm and metric, as has the `scorecard`; the `decisions`, with an entry for each group
            and treated arm if there are goals, and what the `worth_assumes`; and the texts in `notes` and `warnings`.
        """
        run = {"run_id": self.run_id, "fit_id": self.fit_id, "method": self.models["method"].iloc[0]}
        run["release"] = provenance.of(self.models).get(provenance.RELEASE_TERM)
        # A lone control is recorded by itself, and ready-made replicates have none.
        control = json.loads(answer.setting_texts(self.models)["control"])
        run["controls"] = [] if control is None else control if isinstance(control, list) else [control]
        words = summary.in_words(self.diagnostics, self.models, self.by)
        figures = scorecard.for_summary(self.scorecard, self.by) | summary.digest(self.diagnostics, self.by)
        return run | {"units": self.n_units} | words | figures


def parts_of(run: Run) -> dict[str, Any]:
    """Returns the arguments that make the same `Run`."""
    return {one.name: getattr(run, one.name) for one in fields(Run)}
