"""The stage's sums over all units by fold, as the driver holds them: of a whole period, by day, and by age."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from aurora_spark.core.block import Array, Sums
from aurora_spark.core.folds import coarser
from aurora_spark.lifts.timeline import Series, Timeline
from aurora_spark.packing.metrics import Metric
from aurora_spark.warehouse.event_arrays import filled, measure_aliases
from aurora_spark.warehouse.events import EventSums
from aurora_spark.warehouse.grains import BY_AGE, BY_DAY, BY_FOLD
from aurora_spark.warehouse.outcomes import NOW


class Compared(NamedTuple):
    """A metric in two arms. A total is divided by their `traffic` (2, F), which has the finest folds."""

    strata: Sequence[Array]  # of each arm
    metric: Metric
    traffic: Array


class FoldRows(NamedTuple):
    """Sums (R, M) of the measures in so many folds, in the order of their strata. The other arrays are (R,)."""

    n_folds: int
    stratum: Array
    fold: Array
    step: Array
    is_new: Array
    sums: Array

    @classmethod
    def of(cls, sums: EventSums, outcome: int, grain: int = BY_FOLD) -> FoldRows:
        """Returns one period's sums of a grain. Those BY_FOLD have a single step."""
        step, n_folds = {
            BY_FOLD: ("age", sums.n_folds.whole),
            BY_DAY: ("day_number", sums.n_folds.by_day),
            BY_AGE: ("age", sums.n_folds.by_age),
        }[grain]
        rows = sums.of_grain(grain)
        rows = rows.filter(pc.and_(pc.equal(rows["outcome"], outcome), rows["stratum"].is_valid())).sort_by("stratum")
        measures = zip(measure_aliases(sums.layout), sums.layout.measures, strict=True)
        values = np.array([rows[alias].to_numpy() / measure.divisor for alias, measure in measures]).T
        keys = rows["stratum"].to_numpy(), rows["fold"].to_numpy(), filled(rows, step, 0)
        return cls(n_folds, *keys, filled(rows, "age", 1) == 0, values)

    def _of_strata(self, strata: Array) -> Array:
        starts, ends = (np.searchsorted(self.stratum, strata, side) for side in ("left", "right"))
        return np.concatenate([np.empty(0, np.intp), *map(np.arange, starts, ends)])

    def series(self, compared: Compared) -> tuple[Series, Sums]:
        """Returns a comparison's series, and the newcomers' part of each step."""
        strata, metric, traffic = compared
        by_arm = [*map(self._of_strata, strata)]
        steps = np.unique(self.step[np.concatenate(by_arm)])
        cells, newcomers = np.zeros((2, 2, len(steps), self.n_folds)), np.zeros((2, len(steps)))
        for arm, rows in enumerate(by_arm):
            step = np.searchsorted(steps, self.step[rows])
            for part, (measure, factor) in enumerate(((metric.numerator, metric.factor), (metric.denominator, 1))):
                if measure is not None:
                    values = self.sums[rows, measure] * factor
                    cells[part, arm].flat = np.bincount(step * self.n_folds + self.fold[rows], values, cells[0, 0].size)
                    newcomers[part] += np.bincount(step, values * self.is_new[rows], len(steps))
        if metric.denominator is None:
            cells[1] = coarser(traffic, self.n_folds)[:, None]
        return Series(steps, Sums(*cells)), Sums(*newcomers)

    def whole(self, compared: Compared) -> Sums:
        """Returns a comparison's sums (2, F) of all steps together."""
        numerator, denominator = (values.sum(axis=1) for values in self.series(compared)[0].cells)
        return Sums(numerator, compared.traffic if compared.metric.denominator is None else denominator)


@dataclass(frozen=True, eq=False)
class Timelines:
    """The sums by day, and by days since exposure if exposures have times."""

    by_day: FoldRows
    by_age: FoldRows | None

    @classmethod
    def of(cls, sums: EventSums, has_ages: bool) -> Timelines:
        """Returns the timelines of the sums of events that have times."""
        return cls(FoldRows.of(sums, NOW, BY_DAY), FoldRows.of(sums, NOW, BY_AGE) if has_ages else None)

    def timeline(self, compared: Compared) -> Timeline | None:
        """Returns a comparison's timeline, or None if it has no events."""
        by_day, newcomers = self.by_day.series(compared)
        if not len(by_day.steps):
            return None
        if self.by_age is None:
            return Timeline(by_day)
        return Timeline(by_day, self.by_age.series(compared)[0], newcomers)
