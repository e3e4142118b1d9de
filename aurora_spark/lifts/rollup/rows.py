"""The roll-up's rows of `diagnostics`, as columns. A thousand experiments have too many to make one by one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from aurora_spark.core.block import Array
from aurora_spark.lifts.rollup.segments import Parts

FIGURES = ["value", "std_error", "ci_lower", "ci_upper"]
Name = tuple[str, str | None]


class Figures(NamedTuple):
    """F findings about each of S sets of units. Each is named by its diagnostic and its subject."""

    names: Sequence[Name]
    values: Array  # (S, F, 4) the FIGURES. A finding whose value is NaN is left out

    @classmethod
    def plain(cls, names: Sequence[Name], values: Array) -> Figures:
        """Returns findings that have (F, S) values, and no interval."""
        return cls(
            names,
            np.pad(np.transpose(values).astype(float)[..., None], [(0, 0), (0, 0), (0, 3)], constant_values=np.nan),
        )

    @classmethod
    def joined(cls, *parts: Figures) -> Figures:
        """Returns all these findings about the same sets."""
        return cls(
            [name for part in parts for name in part.names], np.concatenate([part.values for part in parts], axis=1)
        )

    def of_sets(self, wanted: Array) -> Figures:
        """Returns the findings of the sets that the mask (S,) picks."""
        return Figures(self.names, np.where(wanted[:, None, None], self.values, np.nan))

    def rows(self, parts: Parts | None = None) -> pd.DataFrame:
        """Returns the rows about the segments of `parts`, or else about whole tasks. `task` is a task's position."""
        number, finding = np.nonzero(~np.isnan(self.values[..., 0]))
        diagnostic, subject = np.array(self.names, dtype=object).T
        column, value = np.array([(None, None)] * len(self.values) if parts is None else parts.segments, dtype=object).T
        columns = {"task": number if parts is None else parts.tasks.index[number]}
        columns |= {"diagnostic": diagnostic[finding], "subject": subject[finding]}
        columns |= dict(zip(FIGURES, self.values[number, finding].T, strict=True))
        return pd.DataFrame(columns | {"segment_column": column[number], "segment_value": value[number]})
