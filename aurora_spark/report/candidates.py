"""The first scan of `effects`. It finds the units that the page may hold, and a sample for the charts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array, ratio
from aurora_spark.packing.rows import CHUNK_ROWS
from aurora_spark.report.query import Locator, Query, Tables, numbers, texts
from aurora_spark.text.answer import SIDES

# Rows of `effects` that a page may hold. More would not fit its size, and these take about 50 MB on the driver.
MAX_ROWS = 250_000
# The page lists this many of the units that contribute most, and of those with the largest effects.
LISTED = 10
# The charts of a comparison that the page cannot hold whole are drawn from a random sample of this many units.
SAMPLE_UNITS = 5000
_FIGURES = ("unit_size", "estimate", "raw_estimate", "control_value", "contribution")
SCHEMA = pa.schema(
    {"comparison": pa.int32(), "unit": pa.int64(), "is_asked": pa.bool_(), "sureness": pa.float64()}
    | dict.fromkeys(_FIGURES, pa.float64())
)


def quota(n_units: Sequence[int]) -> int:
    """Returns how many rows each comparison may have, where the small ones leave their room to the large."""
    room = MAX_ROWS
    for place, size in enumerate(sorted(n_units)):
        if size > (share := room // (len(n_units) - place)):
            return max(share, 1)
        room -= size
    return max(n_units)


def _extract(locator: Locator, asked: Array, chunk: pa.Table) -> pa.Table:
    chunk, comparison, unit = locator.locate(chunk)
    is_called = pc.is_in(texts(chunk, "verdict"), pa.array(SIDES)).to_numpy(False)
    sureness = np.where(is_called, numbers(chunk, "prob_beyond"), np.nan)
    columns = [comparison, unit, np.isin(unit, asked), sureness, *(numbers(chunk, name) for name in _FIGURES)]
    return pa.table(columns, schema=SCHEMA)


def ranks(comparison: Array, scores: Array, most: int) -> Array:
    """Returns each row's rank in its comparison, from 0 for the highest score. Rows are in the order of comparisons.

    Ties keep their order. A row that has no score, or is not among the `most` highest, has an infinite rank.
    """
    found, known = np.full(len(scores), np.inf), np.flatnonzero(~np.isnan(scores))
    for rows in np.split(known, np.flatnonzero(np.diff(comparison[known])) + 1):
        if len(rows) > most:
            rows = rows[scores[rows] >= np.partition(scores[rows], -most)[-most]]
        best = rows[np.argsort(-scores[rows], kind="stable")[:most]]
        found[best] = np.arange(len(best))
    return found


class PlottedUnits(NamedTuple):
    """Some units of one comparison, in a random order. Each array is (N,)."""

    unit_size: Array
    estimate: Array
    raw_estimate: Array
    control_value: Array

    @classmethod
    def none(cls) -> PlottedUnits:
        """Returns those of a run that has no units."""
        return cls(*np.empty((len(cls._fields), 0)))

    @property
    def own_lifts(self) -> Array:
        """The lifts from the units' own data, for the units that have such a lift."""
        lifts = ratio(self.raw_estimate, self.control_value)
        return lifts[~np.isnan(lifts)]


class Candidates(NamedTuple):
    """Rows of the SCHEMA, in the order of their comparisons and then of their units' hashes.

    A row's `priority` is its best rank on any of the lists that the page draws from, or infinite if it is on none.
    """

    rows: pa.Table
    priority: Array
    is_sampled: Array

    @classmethod
    def of(cls, rows: pa.Table, most: int) -> Candidates:
        """Ranks the rows. The largest units and the surest calls of a comparison each get `most` places."""
        rows = rows.take(np.lexsort((rows["unit"].to_numpy(), rows["comparison"].to_numpy()))).combine_chunks()
        comparison = rows["comparison"].to_numpy()
        lists = {"unit_size": most, "sureness": most} | dict.fromkeys(("contribution", "estimate"), min(most, LISTED))
        listed = [ranks(comparison, np.abs(numbers(rows, name)), places) for name, places in lists.items()]
        by_hash = np.arange(len(rows)) - np.searchsorted(comparison, comparison)
        priority = np.where(rows["is_asked"].to_numpy(), -1, np.min(listed, axis=0))
        return cls(rows, priority, by_hash < min(most, SAMPLE_UNITS))

    def sample(self, comparison: int, n_units: int) -> PlottedUnits:
        """Returns all of a comparison's units if they are here, and otherwise its random sample."""
        start, end = np.searchsorted(self.rows["comparison"].to_numpy(), [comparison, comparison + 1])
        own = self.rows[start:end]
        own = own if len(own) == n_units else own.filter(self.is_sampled[start:end])
        return PlottedUnits(*(numbers(own, name) for name in PlottedUnits._fields))

    def in_order(self, groups: Array) -> pd.DataFrame:
        """Returns the `group` and `unit` of as many units as fit a page, the most wanted first.

        `groups` numbers the group of each of the first comparisons, which the page holds. A unit that is wanted for one
        comparison comes with all the others of its group.
        """
        comparison = self.rows["comparison"].to_numpy()
        kept = np.isfinite(self.priority) & (comparison < len(groups))
        columns = {"priority": self.priority[kept], "group": groups[comparison[kept]]}
        units = pd.DataFrame(columns | {"unit": self.rows["unit"].to_numpy()[kept]})
        units = units.sort_values([*units.columns]).drop_duplicates(["group", "unit"])
        return units.loc[np.bincount(groups)[units["group"]].cumsum() <= MAX_ROWS, ["group", "unit"]]


def _limit(most: int, tables: Tables) -> Iterator[pa.Table]:
    def best(parts: list[pa.Table]) -> pa.Table:
        found = Candidates.of(pa.concat_tables(parts), most)
        return found.rows.filter(np.isfinite(found.priority) | found.is_sampled)

    held, n_new = [SCHEMA.empty_table()], 0
    for table in tables:
        held.append(table)
        # Waiting for more new rows than are held bounds the work of ranking those again.
        if (n_new := n_new + len(table)) >= max(CHUNK_ROWS, 2 * len(held[0])):
            held, n_new = [best(held)], 0
    yield best(held)


def query(locator: Locator, most: int, asked: Array) -> Query:
    """Returns the query of the candidates. It also keeps the units whose hashes are `asked` for."""
    columns = locator.columns([*_FIGURES, "verdict", "prob_beyond"])
    return Query(columns, partial(_extract, locator, asked), SCHEMA, partial(_limit, most))
