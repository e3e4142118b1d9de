"""Ad traffic made by users, each of whom meets many advertisers.

Whole users go to an arm and a bucket. A few are very active, and each has habits of clicking and of price, so one
user's luck moves many advertisers together. The true effects are those over the whole population.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.errors import SettingsError
from aurora_spark.simulate.ads import AdTraffic, Advertisers, SimulatedCells
from aurora_spark.wording import setting

# The log standard deviation of activity: the top 1% of users make a fifth of the visits.
ACTIVITY_SD = 1.5
# Habits differ by topic, so the shared noise is more than one factor for all advertisers.
TOPICS = 8
# The log standard deviations of a user's price habit: in general, and within a topic.
PRICE_SDS = (0.5, 0.5)
# Click habits follow this beta distribution. It is bounded, so that a chance of a click stays below one.
CLICK_HABIT = (2, 6)
# A visit is this many impressions on average, or more for an advertiser that would need too many visits to draw.
IMPRESSIONS_PER_VISIT, MOST_VISITS = 20, 2000


class Population(NamedTuple):
    """The simulated users. Arrays are (U,), and (U, TOPICS) for habits.

    A click habit averages 1 over visits, and a price habit over clicks.
    """

    cell: Array  # 2 × bucket + arm
    activity: Array  # the share of all visits
    click_habit: Array
    price_habit: Array


class Visits(NamedTuple):
    """Arrays with an entry for each visit of a user to an advertiser."""

    unit: Array
    user: Array
    cell: Array
    sums: SimulatedCells


@dataclass(frozen=True)
class UserTraffic(AdTraffic):
    """`AdTraffic` whose impressions come from `users` users. The fewer they are, the more noise advertisers share."""

    users: int = 20_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.users < 2 * self.buckets:
            raise SettingsError(
                f"{setting('users')} must be at least {2 * self.buckets}, one for each cell, not {self.users}."
            )

    def population(self) -> Population:
        """The same users for every chunk of advertisers."""
        rng, shape = np.random.default_rng(np.random.SeedSequence(self.seed).spawn(1)[0]), (self.users, TOPICS)
        cell = 2 * rng.integers(self.buckets, size=self.users) + (rng.random(self.users) < self.treated_share)
        activity = rng.lognormal(0, ACTIVITY_SD, self.users)
        activity /= activity.sum()
        clicks = rng.beta(*CLICK_HABIT, (self.users, 1)) + rng.beta(*CLICK_HABIT, shape)
        clicks /= activity @ clicks
        prices = rng.lognormal(0, PRICE_SDS[0], (self.users, 1)) * rng.lognormal(0, PRICE_SDS[1], shape)
        return Population(cell, activity, clicks, prices / (activity @ (clicks * prices)))

    def events(self) -> tuple[pa.Table, pa.Table]:
        """A log with a row for each visit, and the true effects, in memory.

        The log has `user_id` in place of `bucket`. The truth also has the metric `spend`, the total of `cost`.

        Example:
            >>> UserTraffic(units=10).events()[0].column_names
            ['advertiser_id', 'user_id', 'arm', 'impressions', 'clicks', 'cost']
        """
        rng, ids = np.random.default_rng([self.seed, 0]), np.arange(self.units)
        visits, (traffic, rates, prices, _) = self._visit(rng, self._advertisers(rng, self.units))
        rows = {"user_id": visits.user, "arm": pa.array(["control", "treatment"]).take(visits.cell % 2)}
        per_arm = {"cpc": prices, "ctr": rates, "spend": traffic[:, None] * rates * prices}
        truth = {
            "arm": pa.repeat("treatment", len(per_arm) * self.units),
            "metric": np.repeat(list(per_arm), self.units),
            "truth": np.concatenate([values[:, 1] - values[:, 0] for values in per_arm.values()]),
        }
        log = pa.table(self._keys(visits.unit) | rows | visits.sums._asdict())
        return log, pa.table(self._keys(np.tile(ids, len(per_arm))) | truth)

    def _visit(self, rng: np.random.Generator, advertisers: Advertisers) -> tuple[Visits, Advertisers]:
        users, n = self.population(), len(advertisers.traffic)
        advertisers = advertisers._replace(rates=advertisers.rates.clip(max=1 / users.click_habit.max()))
        expected_visits = np.minimum(advertisers.traffic / IMPRESSIONS_PER_VISIT, MOST_VISITS)
        unit = np.repeat(np.arange(n), rng.poisson(expected_visits))
        user = rng.choice(self.users, len(unit), p=users.activity)
        topic, cell = rng.integers(TOPICS, size=n)[unit], users.cell[user]

        impressions = rng.poisson((advertisers.traffic / expected_visits)[unit])
        clicks = rng.binomial(impressions, advertisers.rates[unit, cell % 2] * users.click_habit[user, topic])
        price = advertisers.prices[unit, cell % 2] * users.price_habit[user, topic]
        cost = rng.gamma(clicks / advertisers.dispersion[unit], price * advertisers.dispersion[unit])
        return Visits(unit, user, cell, SimulatedCells(impressions, clicks, cost)), advertisers

    def _draw(self, rng: np.random.Generator, advertisers: Advertisers) -> tuple[SimulatedCells, Advertisers]:
        visits, advertisers = self._visit(rng, advertisers)
        n = len(advertisers.traffic)

        def summed(values: Array) -> Array:
            sums = np.bincount(visits.unit * 2 * self.buckets + visits.cell, values, n * 2 * self.buckets)
            return sums.reshape(n, self.buckets, 2).astype(values.dtype)

        return SimulatedCells(*map(summed, visits.sums)), advertisers
