"""Scores methods against a truth, by the protocol of the paper's Table 2."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from aurora_spark.errors import DataError, SettingsError
from aurora_spark.methods.registry import Estimator, choose, require_known_options
from aurora_spark.run.fitting import fit
from aurora_spark.run.packing import PackedInput
from aurora_spark.settings import Settings
from aurora_spark.wording import setting

DEFAULT_METHODS = ("mean", "ccl-aggregate", "ccl", "auroral", "auroral-pooled", "auto")
COLUMNS = ["arm", "metric", "method", "units", "mse", "percent_change", "std_error"]


def listed(methods: Sequence[Any]) -> list[Any]:
    """A list of methods, from one name or from several."""
    return [methods] if isinstance(methods, str) else list(methods)


def choose_all(settings: Settings, methods: Sequence[Any]) -> list[Estimator]:
    """The aggregate and the given methods, each with the options and covariates that it takes."""
    require_known_options(settings.options)
    wanted = ["aggregate", *listed(methods)]
    chosen = [choose(replace(settings, method=method), lenient=True) for method in wanted]
    return list({estimator.description: estimator for estimator in chosen}.values())


def truth_settings(settings: Settings, where: str | None) -> Settings:
    """The settings by which the other period is read."""
    return replace(settings.without_attributes(), where=where, before_days=None, dimensions=())


def compare_periods(packed_input: PackedInput, reference: PackedInput, estimators: list[Estimator]) -> pd.DataFrame:
    """`score` against the aggregate of `reference`. It releases both inputs."""
    try:
        if not packed_input.packed.layout.unit:
            raise SettingsError(f"Methods are scored on units' estimates. Name their column with {setting('unit')}.")
        truth = fit(reference, estimators[0], rolled_up=False).effects
        return score(packed_input, estimators, truth, "raw_estimate")
    finally:
        packed_input.release()
        reference.release()


def score(packed_input: PackedInput, estimators: list[Estimator], truth: Any, column: str) -> pd.DataFrame:
    """`truth` has the key columns, arm, metric and `column`."""
    rows = []
    for estimator in estimators:
        # The baseline is the raw estimate, with or without an earlier period.
        run = fit(packed_input, estimator, adjusted=estimator.name != "aggregate", rolled_up=False)
        for sums in packed_input.packed.error_sums(run.effects, truth, column):
            # The delta method for a ratio of two means over the same units.
            change = sums.own / sums.base if sums.base > 0 else np.nan
            squares = sums.own_own - 2 * change * sums.own_base + change**2 * sums.base_base
            error = np.sqrt(max(squares, 0.0)) / (sums.base or np.nan)
            figures = sums.units, sums.own / sums.units, 100 * (change - 1), 100 * error
            rows.append((sums.arm, sums.metric, estimator.name, *figures))
    if not rows:
        raise DataError("No unit has data in both arms in both periods. Check the keys and the two filters.")
    return pd.DataFrame(rows, columns=COLUMNS).sort_values(["arm", "metric"], kind="stable", ignore_index=True)
