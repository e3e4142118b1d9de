"""The stage's sums over all units by fold, as the driver holds them: of a whole period, by day, and by age."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array, Sums
from aurora_spark.core.folds import coarser
from aurora_spark.lifts.timeline import Series, Timeline
from aurora_spark.packing.layout import Layout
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
        keys = rows["stratum"].to_numpy(), rows["fold"].to_numpy(), filled(rows, step, 0)
        return cls(n_folds, *keys, filled(rows, "age", 1) == 0, cls.measures(rows, sums.layout))

    @staticmethod
    def measures(rows: pa.Table, layout: Layout) -> Array:
        """Returns the sums (R, M) in some rows, in the measures' own units."""
        measures = zip(measure_aliases(layout), layout.measures, strict=True)
        return np.array([rows[alias].to_numpy() / measure.divisor for alias, measure in measures]).T

    def _of_strata(self, strata: Array) -> Array:
        starts, ends = (np.searchsorted(self.stratum, strata, side) for side in ("left", "right"))
        return np.concatenate([np.empty(0, np.intp), *map(np.arange, starts, ends)])

    def by_arm(self, strata: Sequence[Array], measure: int, steps: Array, only_new: bool = False) -> Array:
        """Returns a measure's sums (2, T, F) in two arms' strata, at some steps among which are all that they have."""
        found = np.zeros((2, len(steps), self.n_folds))
        for arm, rows in enumerate(map(self._of_strata, strata)):
            cell = np.searchsorted(steps, self.step[rows]) * self.n_folds + self.fold[rows]
            values = self.sums[rows, measure] * (self.is_new[rows] if only_new else 1)
            found[arm].flat = np.bincount(cell, values, found[arm].size)
        return found

    def at_steps(self, compared: Compared, steps: Array, only_new: bool = False) -> Sums:
        """Returns a comparison's sums (2, T, F) at these steps, of all users or of each step's newcomers."""
        strata, metric, traffic = compared
        numerator = self.by_arm(strata, metric.numerator, steps, only_new) * metric.factor
        if metric.denominator is not None:
            return Sums(numerator, self.by_arm(strata, metric.denominator, steps, only_new))
        return Sums(numerator, np.repeat(coarser(traffic, self.n_folds)[:, None] * (not only_new), len(steps), axis=1))

    def series(self, compared: Compared) -> Series:
        """Returns a comparison's series."""
        steps = np.unique(self.step[np.concatenate([*map(self._of_strata, compared.strata)])])
        return Series(steps, self.at_steps(compared, steps))

    def whole(self, compared: Compared) -> Sums:
        """Returns a comparison's sums (2, F) of all steps together."""
        numerator, denominator = (values.sum(axis=1) for values in self.series(compared).cells)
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
        if not len((by_day := self.by_day.series(compared)).steps):
            return None
        if self.by_age is None:
            return Timeline(by_day)
        newcomers = (values.sum(axis=(0, 2)) for values in self.by_day.at_steps(compared, by_day.steps, only_new=True))
        return Timeline(by_day, self.by_age.series(compared), Sums(*newcomers))
