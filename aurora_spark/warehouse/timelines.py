"""The stage's sums over all units, by day and by days since exposure, as the driver holds them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array, Sums
from aurora_spark.engines.interface import Relation
from aurora_spark.lifts.timeline import Series, Timeline
from aurora_spark.packing.metrics import Metric
from aurora_spark.warehouse.events import NOW, EventSums, measure_aliases


class _Rows(NamedTuple):
    """Sums (R, M) of the measures, in the order of their strata. The other arrays are (R,)."""

    stratum: Array
    fold: Array
    step: Array
    is_new: Array
    sums: Array

    @classmethod
    def collected(cls, rows: Relation, aliases: list[str], step: str, n_folds: int) -> _Rows:
        """Returns the experiment's sums of the measures with these aliases, by the values of the column `step`."""
        rows = rows.where(f"outcome = {NOW} AND stratum IS NOT NULL AND {step} >= 0").select(
            "stratum", *aliases, own_fold=f"fold % {n_folds}", step=step, is_new="coalesce(age = 0, FALSE)"
        )
        keys = ["stratum", "own_fold", "step", "is_new"]
        found: pa.Table = rows.group(keys, **{alias: f"sum({alias})" for alias in aliases}).to_arrow()
        found = found.sort_by([(key, "ascending") for key in keys])
        return cls._make(
            [*(found[key].to_numpy() for key in keys), np.array([found[alias].to_numpy() for alias in aliases]).T]
        )

    def of_strata(self, strata: Array) -> _Rows:
        """Returns the rows of these strata."""
        starts, ends = (np.searchsorted(self.stratum, strata, side) for side in ("left", "right"))
        rows = np.concatenate([np.empty(0, np.intp), *map(np.arange, starts, ends)])
        return _Rows(*(values[rows] for values in self))


def _series(by_arm: list[_Rows], metric: Metric, traffic: Array) -> tuple[Series, Sums]:
    """Returns a metric's series in the folds of the `traffic` (2, F), and the newcomers' part of each step."""
    steps = np.unique(np.concatenate([rows.step for rows in by_arm]))
    cells, newcomers = np.zeros((2, 2, len(steps), traffic.shape[1])), np.zeros((2, len(steps)))
    for arm, rows in enumerate(by_arm):
        step = np.searchsorted(steps, rows.step)
        for part, (measure, factor) in enumerate(((metric.numerator, metric.factor), (metric.denominator, 1))):
            if measure is not None:
                np.add.at(cells[part, arm], (step, rows.fold), rows.sums[:, measure] * factor)
                np.add.at(newcomers[part], step, rows.sums[:, measure] * factor * rows.is_new)
    if metric.denominator is None:
        cells[1] = traffic[:, None]
    return Series(steps, Sums(*cells)), Sums(*newcomers)


@dataclass(frozen=True, eq=False)
class Timelines:
    """The sums by day in the users' folds, and by days since exposure in K buckets, if exposures have times."""

    by_day: _Rows
    by_age: _Rows | None
    n_buckets: int

    @classmethod
    def of(cls, sums: EventSums, has_ages: bool) -> Timelines:
        """Returns the timelines of the sums of events that have times."""
        aliases, n_buckets = measure_aliases(sums.layout), sums.layout.n_buckets or 0
        by_age = _Rows.collected(sums.overall, aliases, "age", n_buckets) if has_ages else None
        n_folds = sums.users.weights.shape[1]
        return cls(_Rows.collected(sums.by_fold, aliases, "day_number", n_folds), by_age, n_buckets)

    def timeline(self, strata: Array, metric: Metric, traffic: Array) -> Timeline | None:
        """Returns the timeline of two arms' strata (2, S), or None if they have no events.

        A total needs `traffic` (2, F).
        """
        by_day, newcomers = _series([*map(self.by_day.of_strata, strata)], metric, traffic)
        if not len(by_day.steps):
            return None
        if self.by_age is None:
            return Timeline(by_day, self.n_buckets)
        in_buckets = traffic.reshape(2, -1, self.n_buckets).sum(axis=1)
        by_age, _ = _series([*map(self.by_age.of_strata, strata)], metric, in_buckets)
        return Timeline(by_day, self.n_buckets, by_age, newcomers)
