"""Side information about units: gathered from rows, tallied, and encoded as numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.core.moments import Moments
from aurora_spark.errors import DataError
from aurora_spark.packing import labels
from aurora_spark.packing.layout import Attribute, Layout, listing
from aurora_spark.packing.rows import column, refuse

MAX_LEVELS = 10_000
# Rarer levels, and those past the most frequent, share the baseline.
MIN_LEVEL_UNITS = 10
MAX_INDICATORS = 60


@dataclass(frozen=True, eq=False)
class UnitValues:
    """(N,) numbers, or codes into `levels`. NaN is missing."""

    values: Array
    levels: list[str] | None = None

    @classmethod
    def of_labels(cls, codes: Array, levels: list[str]) -> UnitValues:
        return cls(np.where(codes == (levels.index("") if "" in levels else -1), np.nan, codes), levels)

    @classmethod
    def gather(cls, rows: pa.Table, index: int, units: Array, layout: Layout) -> UnitValues:
        """One value per unit. Rows that leave it empty do not contradict rows that give it."""
        attribute, given = layout.attributes[index], column(rows, f"a{index}")
        read = cls.of_labels(*labels.encode(given)) if attribute.categorical else cls(given.to_numpy())
        by_row, levels = read.values, read.levels
        known = ~np.isnan(by_row)
        values = np.full(units.max() + 1, np.nan)
        values[units[known]] = by_row[known]
        differs = known & (values[units] != by_row)
        if differs.any():
            pair = by_row[differs.argmax()], values[units[differs.argmax()]]
            shown = listing(levels[int(v)] if levels else float(v) for v in pair)
            remedy = "A covariate describes a unit: give each unit one value."
            refuse(differs, rows, layout, attribute.source, f"varies within a unit ({shown})", remedy)
        return cls(values, levels)

    def take(self, units: Array) -> UnitValues:
        values = self.values[units]
        if self.levels is None:
            return UnitValues(values)
        known = ~np.isnan(values)
        used, values[known] = np.unique(values[known], return_inverse=True)
        return UnitValues(values, [self.levels[int(code)] for code in used])

    def tally(self) -> Moments | dict[str, int] | None:
        known = self.values[~np.isnan(self.values)]
        if self.levels is not None:
            return dict(zip(self.levels, np.bincount(known.astype(int)).tolist(), strict=True))
        return Moments.of(known[None]) if len(known) else None


def check_levels(attribute: Attribute, tally: Any) -> None:
    if isinstance(tally, dict) and len(tally) > MAX_LEVELS:
        raise DataError(
            f"The covariate {attribute.source!r} has over {MAX_LEVELS:,} categories, such as "
            f"{listing(list(tally)[:3])}. Merge them, or give it as a number."
        )


@dataclass(frozen=True)
class Encoder:
    """One covariate as features: standardised or as indicators, plus an indicator for missing."""

    name: str
    scale: tuple[float, float] | None
    levels: tuple[str, ...]
    flags_missing: bool

    @classmethod
    def learn(cls, name: str, tally: Any, n_units: int) -> Encoder:
        if tally is None:
            return cls(name, None, (), False)
        if isinstance(tally, Moments):
            mean, spread = float(tally.mean[0]), float(np.sqrt(tally.gram[0, 0] / tally.n))
            scale = (mean, spread) if spread > 1e-12 * abs(mean) else None
            return cls(name, scale, (), n_units - tally.n >= MIN_LEVEL_UNITS)
        common = sorted((-count, level) for level, count in tally.items() if count >= MIN_LEVEL_UNITS)
        levels = tuple(level for _, level in common[1 : MAX_INDICATORS + 1])
        return cls(name, None, levels, n_units - sum(tally.values()) >= MIN_LEVEL_UNITS)

    @property
    def names(self) -> list[str]:
        number = [self.name] if self.scale else []
        missing = [f"{self.name} is missing"] if self.flags_missing else []
        return number + [f"{self.name}={level}" for level in self.levels] + missing

    def encode(self, given: UnitValues) -> list[Array]:
        missing = np.isnan(given.values)
        rows = [np.where(missing, 0.0, (given.values - self.scale[0]) / self.scale[1])] if self.scale else []
        codes = {level: code for code, level in enumerate(given.levels or ())}
        rows += [given.values == codes.get(level, -1) for level in self.levels]
        return rows + ([missing] if self.flags_missing else [])


def design(encoders: Sequence[Encoder], values: Sequence[UnitValues], n_units: int) -> Array:
    """(C, N) features."""
    rows = [row for encoder, given in zip(encoders, values, strict=False) for row in encoder.encode(given)]
    return np.array(rows, dtype=float).reshape(len(rows), n_units)
