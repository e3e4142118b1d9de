"""The usual way to call units: a t-test for each, then Benjamini and Hochberg's rule."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import stdtr
from scipy.stats import false_discovery_control


def calls(rows: pd.DataFrame, unit: str, formula: str, fdr: float) -> pd.Series:
    """By unit, the sign of each call, or zero.

    It is the two-sample test on a unit's cells, weighted by their denominators, with 2K - 2 degrees of freedom. It
    tests against zero and not the threshold, which gives it more calls.
    """
    top, bottom = formula.split("/")
    cells = rows.groupby([unit, "arm", "bucket"])[[top, bottom]].sum()
    cells = cells[cells[bottom] > 0]
    arms = cells.groupby([unit, "arm"]).sum()
    level = arms[top] / arms[bottom]
    residual = cells[top] / cells[bottom] - level.reindex(cells.index.droplevel("bucket")).to_numpy()
    dof = cells.groupby(unit).size() - 2
    variance = (cells[bottom] * residual**2).groupby(unit).sum() / dof * (1 / arms[bottom]).groupby(unit).sum()
    # The control's label sorts first.
    effect = level.unstack().diff(axis=1).iloc[:, 1]
    testable = effect.notna() & (dof > 0) & (variance > 1e-20 * effect**2)
    t = effect[testable] / np.sqrt(variance[testable])
    found = false_discovery_control(2 * stdtr(dof[testable], -t.abs())) <= fdr
    return (np.sign(t) * found).reindex(effect.index, fill_value=0)
