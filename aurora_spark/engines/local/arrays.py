"""Runs a fit on an N × K array, which needs no packing."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from aurora_spark.core.block import Array, Block, block_size
from aurora_spark.core.passes import Pass, merge, run_fits
from aurora_spark.core.problem import Problem
from aurora_spark.engines.local.frames import as_frame, holds_labels
from aurora_spark.engines.local.threads import in_threads
from aurora_spark.errors import DataError
from aurora_spark.fit.fitting import fit_batch, require_a_fit
from aurora_spark.fit.survey import STATUSES, Design
from aurora_spark.methods.registry import Estimator
from aurora_spark.packing import covariates, labels
from aurora_spark.settings import MAX_BUCKETS, Settings
from aurora_spark.tables import schema
from aurora_spark.tables.schema import small_table
from aurora_spark.wording import as_keyword

# The numeric fields of a `MeansResult`, and the columns of `effects` that they hold.
FIELDS = {"estimates": "estimate", "raw_estimates": "raw_estimate"} | {
    name: name for name in ("std_error", "ci_lower", "ci_upper", "prob_positive", "n_replicates")
}


def _as_pandas(given: Any) -> Any:
    """A Polars or Arrow frame as a pandas one, and anything else as it is."""
    frame = None if isinstance(given, pd.DataFrame) else as_frame(given)
    return given if frame is None else frame.to_arrow(frame.names, ()).to_pandas()


def _floats(name: str, given: Any) -> Array:
    given = _as_pandas(given)
    try:
        is_pandas = isinstance(given, pd.DataFrame | pd.Series)
        values = given.to_numpy(float, na_value=np.nan) if is_pandas else given
        out: Array = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be an array of numbers: {error}") from None
    if np.isinf(out).any():
        where = np.argwhere(np.isinf(out))[0].tolist()
        raise DataError(f"{name} has an infinite value at {where}. Use NaN for a missing value.")
    return out


def _design(given: Any, n_units: int) -> tuple[tuple[str, ...], Array]:
    frame = pd.DataFrame(index=range(n_units)) if given is None else pd.DataFrame(_as_pandas(given))
    if len(frame) != n_units:
        raise DataError(f"covariates has {len(frame)} rows and z has {n_units}. Give one row per unit.")
    encoders, values = [], []
    for name, series in frame.items():
        if holds_labels(series):
            codes, categories = labels.encode(pa.array(series.astype("string"), from_pandas=True))
            one = covariates.UnitValues.of_labels(codes, categories).take(np.arange(n_units))
        else:
            one = covariates.UnitValues(_floats(f"The covariate {name!r}", series))
        values.append(one)
        encoders.append(covariates.Encoder.learn(str(name), one.tally(), n_units))
    return tuple(n for encoder in encoders for n in encoder.names), covariates.design(encoders, values, n_units)


def fit_array(given: Any, estimator: Estimator, settings: Settings, side: Any, variances: Any) -> dict[str, Any]:
    """The fields of a `MeansResult`. `side` holds the covariates."""
    z = _floats("z", given)
    if z.ndim != 2 or not len(z) or not 2 <= z.shape[1] <= MAX_BUCKETS:
        raise DataError(f"z must be N × K with N ≥ 1 and K from 2 to {MAX_BUCKETS}, not of shape {z.shape}.")
    n_units, n_buckets = z.shape
    names, design = _design(side, n_units)
    if variances is not None:
        variances = _floats("variances", variances)
        if variances.shape not in ((), (n_units,)):
            raise DataError(f"variances must be one number or one per unit, not of shape {variances.shape}.")
        if not (variances > 0).all():
            raise DataError("variances must all be positive.")
        variances = np.broadcast_to(variances, n_units)

    whole = Block(z.T, np.arange(n_units, dtype=np.uint64), design, variances=variances)
    size = block_size(n_buckets)
    blocks = [whole.take(slice(start, start + size)) for start in range(0, n_units, size)]
    problem = Problem(n_units, tuple(map(str, range(n_buckets))), names, settings.level, settings.seed)

    def scan(passes: dict[int, Pass]) -> dict[int, Any]:
        return {0: passes[0].solve(reduce(merge, in_threads(passes[0].summarise, blocks)))}

    fitted = run_fits({0: fit_batch(estimator, [problem], [Design()], [()])}, scan)[0]
    require_a_fit([fitted])
    parts = list(in_threads(fitted.predictor.columns, blocks))
    (outcome,) = fitted.outcomes
    terms = [(None, None, estimator.name, *term) for term in outcome.terms]
    findings = [(None, None, *finding.spelled(as_keyword)) for finding in outcome.findings]
    codes = np.concatenate([part["status"][0] for part in parts])
    return {field: np.concatenate([part[column] for part in parts]) for field, column in FIELDS.items()} | {
        "status": np.array(STATUSES, dtype=object).take(codes),
        "models": small_table(schema.MODELS, terms).drop(columns=["arm", "metric"]),
        "diagnostics": small_table(schema.DIAGNOSTICS, findings).drop(columns=["arm", "metric"]),
    }
