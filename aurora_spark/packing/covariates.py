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
from aurora_spark.packing.layout import COPY, Attribute, Layout
from aurora_spark.packing.rows import column, refuse
from aurora_spark.wording import listing

MAX_CATEGORIES = 10_000
# Rarer categories, and those past the most frequent, share the baseline.
MIN_CATEGORY_UNITS = 10
MAX_INDICATORS = 60


@dataclass(frozen=True, eq=False)
class UnitValues:
    """(N,) numbers, or codes into `categories`. NaN is missing."""

    values: Array
    categories: list[str] | None = None

    @classmethod
    def of_labels(cls, codes: Array, categories: list[str]) -> UnitValues:
        return cls(np.where(codes == (categories.index("") if "" in categories else -1), np.nan, codes), categories)

    @classmethod
    def gather(cls, rows: pa.Table, units: Array, index: int, layout: Layout) -> UnitValues:
        """One value per unit. Rows that leave it empty do not contradict rows that give it."""
        attribute, given = layout.attributes[index], column(rows, f"a{index}")
        if attribute.role == COPY:
            return cls(np.full(units.max() + 1, np.nan))
        read = cls.of_labels(*labels.encode(given)) if attribute.categorical else cls(given.to_numpy())
        by_row, categories = read.values, read.categories
        known = ~np.isnan(by_row)
        values = np.full(units.max() + 1, np.nan)
        values[units[known]] = by_row[known]
        differs = known & (values[units] != by_row)
        if differs.any():
            pair = by_row[differs.argmax()], values[units[differs.argmax()]]
            shown = listing(categories[int(v)] if categories else float(v) for v in pair)
            remedy = f"A {attribute.role} describes a unit: give each unit one value."
            refuse(differs, rows, layout, attribute.source, f"varies within a unit ({shown})", remedy)
        return cls(values, categories)

    def take(self, units: Array) -> UnitValues:
        values = self.values[units]
        if self.categories is None:
            return UnitValues(values)
        known = ~np.isnan(values)
        used, values[known] = np.unique(values[known], return_inverse=True)
        return UnitValues(values, [self.categories[int(code)] for code in used])

    def as_text(self) -> pa.Array:
        """Returns each unit's category, or null."""
        missing = np.isnan(self.values)
        codes = pa.array(np.where(missing, 0, self.values).astype(np.int64), mask=missing)
        return pa.array(self.categories, pa.string()).take(codes)

    def tally(self) -> Moments | dict[str, int] | None:
        known = self.values[~np.isnan(self.values)]
        if self.categories is not None:
            return dict(zip(self.categories, np.bincount(known.astype(int)).tolist(), strict=True))
        return Moments.of(known[None]) if len(known) else None


def check_categories(attribute: Attribute, tally: Any) -> None:
    if isinstance(tally, dict) and len(tally) > MAX_CATEGORIES:
        raise DataError(
            f"The {attribute.role} {attribute.source!r} has over {MAX_CATEGORIES:,} categories, such as "
            f"{listing(list(tally)[:3])}. Merge them{', or give it as a number' * (attribute.role != 'segment')}."
        )


@dataclass(frozen=True)
class Encoder:
    """One covariate as features: standardised or as indicators, plus an indicator for missing."""

    name: str
    scale: tuple[float, float] | None
    categories: tuple[str, ...]
    flags_missing: bool

    @classmethod
    def learn(cls, name: str, tally: Any, n_units: int) -> Encoder:
        if tally is None:
            return cls(name, None, (), False)
        if isinstance(tally, Moments):
            mean, sd = float(tally.mean[0]), float(np.sqrt(tally.gram[0, 0] / tally.n))
            scale = (mean, sd) if sd > 1e-12 * abs(mean) else None
            return cls(name, scale, (), n_units - tally.n >= MIN_CATEGORY_UNITS)
        common = sorted((-count, category) for category, count in tally.items() if count >= MIN_CATEGORY_UNITS)
        categories = tuple(category for _, category in common[1 : MAX_INDICATORS + 1])
        return cls(name, None, categories, n_units - sum(tally.values()) >= MIN_CATEGORY_UNITS)

    @property
    def names(self) -> list[str]:
        number = [self.name] if self.scale else []
        missing = [f"{self.name} is missing"] if self.flags_missing else []
        return number + [f"{self.name}={category}" for category in self.categories] + missing

    def encode(self, given: UnitValues) -> list[Array]:
        missing = np.isnan(given.values)
        rows = [np.where(missing, 0.0, (given.values - self.scale[0]) / self.scale[1])] if self.scale else []
        codes = {category: code for code, category in enumerate(given.categories or ())}
        rows += [given.values == codes.get(category, -1) for category in self.categories]
        return rows + ([missing] if self.flags_missing else [])


def design(encoders: Sequence[Encoder], values: Sequence[UnitValues], n_units: int) -> Array:
    """(C, N) features."""
    rows = [row for encoder, given in zip(encoders, values, strict=False) for row in encoder.encode(given)]
    return np.array(rows, dtype=float).reshape(len(rows), n_units)
