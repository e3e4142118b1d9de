"""What the library returns."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from aurora_spark import summary
from aurora_spark.core.block import Array
from aurora_spark.errors import SettingsError


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The three tables of a run. `effects` is the same kind of DataFrame as the input; the rest are pandas."""

    effects: Any
    models: pd.DataFrame
    diagnostics: pd.DataFrame
    run_id: str
    fit_id: str
    by: tuple[str, ...]
    unit: tuple[str, ...]
    n_units: int
    _release: Callable[[], None]

    def __repr__(self) -> str:
        return summary.as_text(self.summary())

    @property
    def warnings(self) -> list[str]:
        return summary.warnings(self.diagnostics, self.by)

    def summary(self) -> dict[str, Any]:
        """Counts, overall effects and warnings, ready for JSON."""
        run = {"run_id": self.run_id, "fit_id": self.fit_id, "method": self.models["method"].iloc[0]}
        return run | {"units": self.n_units} | summary.digest(self.diagnostics, self.by)

    def write(self, output: str | os.PathLike[str] | None = None, *, output_schema: str | None = None) -> None:
        """Publish a Spark result as Delta tables, in a folder or a catalog schema. The session needs Delta."""
        if isinstance(self.effects, pd.DataFrame):
            raise SettingsError("Delta tables are written by Spark. Pass a Spark DataFrame to write the result.")
        from aurora_spark.spark.destination import Destination
        from aurora_spark.tables.publish import publish

        publish(self, Destination(self.effects.sparkSession, output, output_schema))

    def release(self) -> None:
        """Free the cached input. A Spark `effects` stays valid, but would read the input again."""
        self._release()


@dataclass(frozen=True, eq=False)
class MeansResult:
    """Arrays (N,) in the order of the input's rows. The four on uncertainty are NaN where a method gives none."""

    estimates: Array
    std_error: Array = field(repr=False)
    ci_lower: Array = field(repr=False)
    ci_upper: Array = field(repr=False)
    prob_positive: Array = field(repr=False)
    raw_estimates: Array = field(repr=False)
    n_replicates: Array = field(repr=False)
    status: Array = field(repr=False)
    models: pd.DataFrame = field(repr=False)
    diagnostics: pd.DataFrame = field(repr=False)
