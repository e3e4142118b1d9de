"""Long-tailed ad traffic with known effects.

Advertisers differ in traffic by orders of magnitude, and in click rate, price and how much their prices
vary. The treatment scales each one's click rate and price. Advertisers share no noise; in `users.py` they do.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.errors import SettingsError
from aurora_spark.wording import setting

EFFECT_SHAPES = ("dense", "sparse", "heavy", "none")
# Each run of this many advertisers has its own random stream, so partitioning changes nothing.
CHUNK_UNITS = 10_000
# About 25 MB of Parquet: small enough to build in memory, and to share among a cluster's tasks.
ROWS_PER_FILE = 2_000_000


class Advertisers(NamedTuple):
    """The true traits of n advertisers. Arrays are (n,), or (n, 2) with the control first."""

    traffic: Array  # expected impressions
    rates: Array
    prices: Array
    dispersion: Array  # the squared coefficient of variation of a click's price


class SimulatedCells(NamedTuple):
    """The sums of n advertisers by bucket and arm. Each array is (n, K, 2)."""

    impressions: Array
    clicks: Array
    cost: Array


@dataclass(frozen=True)
class AdTraffic:
    """Simulated advertisers, whose rows are ready for `estimate_effects`.

    Attributes:
        units: How many advertisers.
        buckets: K, in each arm.
        effects: How true effects vary: "dense", "sparse", "heavy", or "none" for an A/A test.
        large: Keep only big advertisers, as the paper did.
        experiments: More than one adds the column `experiment_id`.
        seed: Seeds the draw.
        treated_share: The treated arm's share of the traffic.
        click_rate: That of the median advertiser.

    Example:
        >>> rows, truth = AdTraffic(units=100).tables()
        >>> rows.column_names
        ['advertiser_id', 'bucket', 'arm', 'impressions', 'clicks', 'cost']
        >>> truth.column_names
        ['advertiser_id', 'arm', 'metric', 'truth']
    """

    units: int = 100_000
    buckets: int = 4
    effects: str = "dense"
    large: bool = False
    experiments: int = 1
    seed: int = 0
    treated_share: float = 0.5
    click_rate: float = 0.03

    def __post_init__(self) -> None:
        for name, bound in (("units", 1), ("buckets", 2), ("experiments", 1), ("seed", 0)):
            if getattr(self, name) < bound:
                raise SettingsError(f"{setting(name)} must be at least {bound}, not {getattr(self, name)}.")
        for name in ("treated_share", "click_rate"):
            if not 0 < getattr(self, name) < 1:
                raise SettingsError(f"{setting(name)} must lie between 0 and 1, not {getattr(self, name)}.")
        if self.effects not in EFFECT_SHAPES:
            raise SettingsError(
                f"{setting('effects')} must be one of {', '.join(EFFECT_SHAPES)}, not {self.effects!r}."
            )

    @property
    def n_chunks(self) -> int:
        return -(-self.units // CHUNK_UNITS)

    @property
    def n_cells(self) -> int:
        """The most rows that there can be."""
        return 2 * self.buckets * self.units

    def tables(self, lifts: bool = False) -> tuple[pa.Table, pa.Table]:
        """All rows, and the true effects, in memory. With `lifts`, the truth also has the column `truth_lift`."""
        rows, truth = zip(*(self.chunk(index, lifts) for index in range(self.n_chunks)), strict=True)
        return pa.concat_tables(rows), pa.concat_tables(truth)

    def schema(self, table: int) -> pa.Schema:
        """Returns the columns of the rows (0) or of the true effects (1)."""
        return replace(self, units=1).part(table, 0).schema

    def part(self, table: int, chunk: int) -> pa.Table:
        """Returns one of the two tables of a `chunk`."""
        return self.chunk(chunk)[table]

    def chunk(self, index: int, lifts: bool = False) -> tuple[pa.Table, pa.Table]:
        """Rows and true effects for one chunk of advertisers. A cell with no impressions has no row."""
        rng = np.random.default_rng([self.seed, index])
        ids = np.arange(index * CHUNK_UNITS, min((index + 1) * CHUNK_UNITS, self.units))
        n = len(ids)
        (impressions, clicks, cost), (_, rates, prices, _) = self._draw(rng, self._advertisers(rng, n))
        unit, bucket, arm = np.nonzero(impressions)
        rows = {
            "bucket": bucket.astype(np.int32),
            "arm": pa.array(["control", "treatment"]).take(arm),
            "impressions": impressions[unit, bucket, arm],
            "clicks": clicks[unit, bucket, arm],
            "cost": cost[unit, bucket, arm],
        }
        truth = {
            "arm": pa.repeat("treatment", 2 * n),
            "metric": pa.array(["cpc", "ctr"]).take(np.repeat([0, 1], n)),
            "truth": np.concatenate([prices[:, 1] - prices[:, 0], rates[:, 1] - rates[:, 0]]),
        }
        if lifts:
            truth["truth_lift"] = truth["truth"] / np.concatenate([prices[:, 0], rates[:, 0]])
        return pa.table(self._keys(ids[unit]) | rows), pa.table(self._keys(np.tile(ids, 2)) | truth)

    def _advertisers(self, rng: np.random.Generator, n: int) -> Advertisers:
        if self.large:
            traffic = 20_000 * (1 + rng.pareto(1.5, n)).clip(max=1e5)
        else:
            traffic = rng.lognormal(np.log(1500), 2.0, n)
        rate = rng.lognormal(np.log(self.click_rate), 0.6, n).clip(max=0.3)
        price = rng.lognormal(0.0, 0.8, n)
        price_variation = rng.lognormal(np.log(0.8), 0.3, n)
        rates = np.column_stack([rate, (rate * self._lift(rng, n, 0.02, 0.08)).clip(max=1)])
        prices = np.column_stack([price, price * self._lift(rng, n, -0.01, 0.06)])
        return Advertisers(traffic, rates, prices, price_variation**2)

    def _draw(self, rng: np.random.Generator, advertisers: Advertisers) -> tuple[SimulatedCells, Advertisers]:
        """The cells, and the advertisers as they were used, which are the truth."""
        traffic, rates, prices, dispersion = (values.reshape(len(values), 1, -1) for values in advertisers)
        shares = np.array([1 - self.treated_share, self.treated_share])
        impressions = rng.poisson(traffic * shares / self.buckets, (len(traffic), self.buckets, 2))
        clicks = rng.binomial(impressions, rates)
        # Each click costs a gamma amount, so a cell's total is gamma too.
        return SimulatedCells(impressions, clicks, rng.gamma(clicks / dispersion, prices * dispersion)), advertisers

    def _keys(self, ids: Array) -> dict[str, Array]:
        experiment = {"experiment_id": ids * self.experiments // self.units} if self.experiments > 1 else {}
        return experiment | {"advertiser_id": ids}

    def _lift(self, rng: np.random.Generator, n: int, mean: float, sd: float) -> Array:
        """(n,) treated over control. Every shape has about the same mean and standard deviation."""
        if self.effects == "dense":
            change = rng.normal(mean, sd, n)
        elif self.effects == "sparse":
            change = (rng.random(n) < 0.1) * rng.normal(10 * mean, sd * 10**0.5, n)
        elif self.effects == "heavy":
            change = mean + sd / 3**0.5 * rng.standard_t(3, n)
        else:
            change = np.zeros(n)
        return (1 + change).clip(0.05, 5)
