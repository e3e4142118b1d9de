"""An ads warehouse with known effects: events that know no experiment, assignments, and a table of advertisers.

Users browse in visits, at rates that differ by orders of magnitude. Each experiment is met at some of a user's visits,
so the most active users are exposed first. Its treatment acts from that visit on. The events also come as three
tables, one for each kind.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array
from aurora_spark.errors import SettingsError
from aurora_spark.wording import setting

# The tables, by their positions. The last is no part of a real warehouse.
TABLES = ("events", "assignments", "advertisers", "impressions", "clicks", "conversions", "truth")
EVENTS, ASSIGNMENTS, ADVERTISERS, IMPRESSIONS, CLICKS, CONVERSIONS, TRUTH = range(len(TABLES))
# The log starts on 2 March 2026, and the experiments a week later. The ramp rises after another week.
FIRST_DAY, DAYS, START_DAY, RAMP_DAY = np.datetime64("2026-03-02", "us"), 21, 7, 14
RAMP_SHARES = (0.1, 0.5)
# With these, a user has about 25 events.
VISITS_PER_USER, ADS_PER_VISIT, CLICK_RATE, CONVERSION_RATE = 7.5, 3, 0.1, 0.1
# The chance that a visit reaches the page on which an experiment runs.
TRIGGER_CHANCE = 0.6
# Prices rise by this factor each day in every arm, which biases a naive reading of the ramp.
PRICE_DRIFT = 1.02
# Each run of this many users has its own random stream.
CHUNK_USERS = 20_000
INDUSTRIES = ("fashion", "food", "insurance", "software")
COUNTRIES = {"BR": 0.2, "DE": 0.15, "IN": 0.25, "US": 0.4}
# The log of an order's value has this mean and standard deviation, so a few buyers have much of the revenue.
ORDER_VALUE = 3.0, 1.6


class _Advertisers(NamedTuple):
    """Arrays are (N,), or (E, N) for each experiment's treated level over its control's."""

    popularity: Array
    industry: Array
    is_automatic: Array
    click_rate: Array
    price: Array
    click_factors: Array
    price_factors: Array


class _Visits(NamedTuple):
    """Visits (V,) of a chunk's users, and for each experiment and user (E, U) the first exposure and the arm."""

    user: Array
    day: Array
    exposed: Array  # infinite for a user who never is
    is_treated: Array


def _times(days: Array) -> pa.Array:
    return pa.array(FIRST_DAY + (days * 86_400e6).astype("timedelta64[us]"), pa.timestamp("us", "UTC"))


def _names(names: tuple[str, ...], codes: Array) -> pa.Array:
    return pa.array(names).take(codes.astype(np.int32))


def _of_one_kind(events: pa.Table, table: int, rng: np.random.Generator) -> pa.Table:
    """Returns one kind of event as its own table. That of conversions has its own names, and its revenue in JSON."""
    rows = events.filter(pc.equal(events["event_type"], TABLES[table].removesuffix("s"))).drop_columns("event_type")
    if table == CLICKS:
        return rows
    if table == IMPRESSIONS:
        return rows.drop_columns("cost")
    details = [json.dumps({"revenue": value}) for value in rng.lognormal(*ORDER_VALUE, len(rows)).round(2).tolist()]
    rows = rows.drop_columns("cost").append_column("details", pa.array(details, pa.string()))
    return rows.rename_columns(["ordered_at", "buyer_id", *rows.column_names[2:]])


@dataclass(frozen=True)
class Warehouse:
    """Three weeks of a simulated ads warehouse, in which the experiments overlap.

    `auction` raises CPC by about 12% for automatic bidders. `layout` raises CTR by about 15%, all on phones, and ramps
    from 10% of new users to 50% on 16 March. Any further experiments do nothing.

    Attributes:
        units: How many advertisers.
        users: How many users.
        experiments: How many experiments.
        seed: Seeds the draw.

    Example:
        >>> tables = Warehouse(units=100, users=1000).tables()
        >>> tables["assignments"].column_names
        ['user_id', 'experiment', 'arm', 'exposed_at', 'country']
    """

    units: int = 1000
    users: int = 60_000
    experiments: int = 3
    seed: int = 0

    def __post_init__(self) -> None:
        for name, bound in (("units", 1), ("users", 1), ("experiments", 1), ("seed", 0)):
            if getattr(self, name) < bound:
                raise SettingsError(f"{setting(name)} must be at least {bound}, not {getattr(self, name)}.")

    @property
    def names(self) -> tuple[str, ...]:
        """The experiments' names."""
        return ("auction", "layout", *(f"placebo_{i}" for i in range(1, self.experiments)))[: self.experiments]

    @property
    def n_chunks(self) -> int:
        """How many chunks of users there are."""
        return -(-self.users // CHUNK_USERS)

    @property
    def n_cells(self) -> int:
        """About how many events there are."""
        return round(self.users * VISITS_PER_USER * ADS_PER_VISIT * (1 + CLICK_RATE))

    def tables(self) -> dict[str, pa.Table]:
        """Returns all of TABLES in memory. `truth` has each advertiser's `lift` by experiment and metric."""
        chunks = range(self.n_chunks)
        return {name: pa.concat_tables(self.part(at, chunk) for chunk in chunks) for at, name in enumerate(TABLES)}

    def schema(self, table: int) -> pa.Schema:
        """Returns the columns of one of TABLES."""
        return replace(self, units=1, users=1).part(table, 0).schema

    def part(self, table: int, chunk: int) -> pa.Table:
        """Returns a chunk of users' rows. The first chunk has all the rows about advertisers."""
        if table in (ADVERTISERS, TRUTH):
            return self._described(table) if chunk == 0 else self.schema(table).empty_table()
        rng = np.random.default_rng([self.seed, 1, chunk])
        ids = np.arange(chunk * CHUNK_USERS, min((chunk + 1) * CHUNK_USERS, self.users))
        visits = self._visits(rng, len(ids))
        # Columns that only describe users and events have a stream of their own.
        describing = np.random.default_rng([self.seed, 2, chunk])
        country = describing.choice(len(COUNTRIES), len(ids), p=[*COUNTRIES.values()])
        if table != ASSIGNMENTS:
            events = self._events(rng, describing, ids, visits)
            return events if table == EVENTS else _of_one_kind(events, table, describing)
        experiment, user = np.nonzero(np.isfinite(visits.exposed))
        return pa.table(
            {
                "user_id": ids[user],
                "experiment": _names(self.names, experiment),
                "arm": _names(("control", "treatment"), visits.is_treated[experiment, user]),
                "exposed_at": _times(visits.exposed[experiment, user]),
                "country": _names((*COUNTRIES,), country[user]),
            }
        )

    def _advertisers(self) -> _Advertisers:
        rng, n = np.random.default_rng([self.seed, 0]), self.units
        popularity, industry = rng.lognormal(0, 1.8, n), rng.integers(len(INDUSTRIES), size=n)
        is_automatic, (clicks, prices) = rng.random(n) < 0.5, np.ones((2, max(self.experiments, 2), n))
        click_rate, price = CLICK_RATE * rng.lognormal(-0.05, 0.3, n), rng.lognormal(industry / 3 - 0.5, 0.5)
        prices[0] += is_automatic * rng.normal(0.12, 0.03, n)
        clicks[1] += rng.normal(0.15, 0.04, n)
        factors = clicks[: self.experiments], prices[: self.experiments]
        return _Advertisers(popularity / popularity.sum(), industry, is_automatic, click_rate, price, *factors)

    def _described(self, table: int) -> pa.Table:
        advertisers = self._advertisers()
        if table == ADVERTISERS:
            return pa.table(
                {
                    "advertiser_id": np.arange(self.units),
                    "name": [f"Advertiser {number}" for number in range(self.units)],
                    "industry": _names(INDUSTRIES, advertisers.industry),
                    "bidding": _names(("manual", "automatic"), advertisers.is_automatic),
                }
            )
        clicks, prices = advertisers.click_factors, advertisers.price_factors
        lifts = np.array([prices, clicks, clicks * prices]) - 1
        metric, experiment, unit = np.indices(lifts.shape).reshape(3, -1)
        return pa.table(
            {
                "experiment": _names(self.names, experiment),
                "advertiser_id": unit,
                "metric": _names(("cpc", "ctr", "spend"), metric),
                "lift": lifts.ravel(),
            }
        )

    def _visits(self, rng: np.random.Generator, n_users: int) -> _Visits:
        user = np.repeat(np.arange(n_users), rng.poisson(VISITS_PER_USER * rng.lognormal(-0.5, 1, n_users)))
        day, exposed = rng.uniform(0, DAYS, len(user)), np.full((self.experiments, n_users), np.inf)
        for first in exposed:
            meets = (day >= START_DAY) & (rng.random(len(day)) < TRIGGER_CHANCE)
            np.minimum.at(first, user[meets], day[meets])
        shares = np.full(exposed.shape, 0.5)
        shares[1:2] = np.where(exposed[1:2] < RAMP_DAY, *RAMP_SHARES)
        return _Visits(user, day, exposed, rng.random(exposed.shape) < shares)

    def _events(
        self, rng: np.random.Generator, describing: np.random.Generator, ids: Array, visits: _Visits
    ) -> pa.Table:
        advertisers, visit = self._advertisers(), np.repeat(np.arange(len(visits.day)), ADS_PER_VISIT)
        user, day = visits.user[visit], visits.day[visit]
        unit = rng.choice(self.units, len(user), p=advertisers.popularity)
        acts = visits.is_treated[:, user] & (day >= visits.exposed[:, user])
        keenness = rng.gamma(4, 1 / 4, len(ids))[user]
        usual_rate, factors, draw = (
            advertisers.click_rate[unit] * keenness,
            advertisers.click_factors[:, unit],
            rng.random(len(unit)),
        )
        clicks = np.flatnonzero(draw < usual_rate * (factors**acts).prod(axis=0))
        # Every ad whose click hangs on the arm is on a phone, whichever arm its user is in.
        is_phone = ((draw < usual_rate) != (draw < usual_rate * factors.prod(axis=0))) | (
            describing.random(len(unit)) < 0.5
        )
        price = advertisers.price[unit] * PRICE_DRIFT**day * (advertisers.price_factors[:, unit] ** acts).prod(axis=0)
        conversions = clicks[rng.random(len(clicks)) < CONVERSION_RATE]

        ad = np.concatenate([np.arange(len(unit)), clicks, conversions])
        kind = np.repeat([0, 1, 2], [len(unit), len(clicks), len(conversions)])
        cost, order = price[ad] * rng.gamma(6, 1 / 6, len(ad)), np.argsort(day[ad], kind="stable")
        columns = {
            "ts": _times(day[ad]),
            "user_id": ids[user[ad]],
            "advertiser_id": unit[ad],
            "event_type": _names(("impression", "click", "conversion"), kind),
            "cost": pa.array(cost.round(4), mask=kind != 1),
            "device": _names(("desktop", "phone"), is_phone[ad]),
        }
        return pa.table(columns).take(order)
