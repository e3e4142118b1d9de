"""One run with all that a review meets. Its experiments and arms are named by numbers.

In experiment 9, arm 1 raises clicks, by less as the days pass, and arm 2 raises the cost per click for automatic
bidders. Experiment 10 is ramped, raises clicks, and puts the cost per click at its limit. Experiment 11 does nothing,
and has lost treated users. Experiment 12 does nothing.
"""

import numpy as np
import pandas as pd

from aurora_spark import estimate_effects

N_UNITS, N_USERS, VISITS, DAYS, LIMIT = 120, 6000, 6, 12, 0.05
START, RAMP_DAY = pd.Timestamp("2026-03-02"), 4
GOALS = {"clicks": "up"}
# Names that hold a key or a comma, which a pasted list must not take apart.
NAMES = {7: "Studio 54", 8: "Smith, 12 & Sons"}


def _experiment(number):
    rng, users = np.random.default_rng(number), number * N_USERS + np.arange(N_USERS)
    first = rng.uniform(0, DAYS - 0.1, N_USERS)
    share = {10: np.where(first < RAMP_DAY, 0.2, 0.5), 11: 0.44}.get(number, 0.5)
    arms = rng.integers(3, size=N_USERS) if number == 9 else 1 * (rng.random(N_USERS) < share)
    assigned = pd.DataFrame({"user_id": users, "experiment_id": number, "arm": arms})
    assigned["exposed_at"] = START + pd.to_timedelta(first, "D").round("s")

    rows = assigned.loc[assigned.index.repeat(VISITS)]
    arm, unit = rows["arm"].to_numpy(), rng.integers(N_UNITS, size=len(rows))
    age = rng.uniform(0.01, 1, len(rows)) * np.repeat(DAYS - first, VISITS)
    gain = {9: (arm == 1) * np.where(age < 3, 0.5, 0.1) * np.where(unit % 3, 1.8, -0.6), 10: arm * 0.2}.get(number, 0)
    price = {9: (arm == 2) * (unit % 2) * 0.4, 10: arm * LIMIT}.get(number, 0)
    clicks = rng.poisson(1.0 + gain, len(rows))
    events = {
        "user_id": rows["user_id"],
        "ts": rows["exposed_at"] + pd.to_timedelta(age, "D").round("s"),
        "advertiser_id": unit,
        "event_type": np.where(clicks, "click", "view"),
        "clicks": clicks,
        "cost": clicks * (1 + price) * rng.gamma(8, 1 / 8, len(rows)),
        "device": rng.choice(["phone", "desktop"], len(rows)),
    }
    return pd.DataFrame(events), assigned


def review(goals=GOALS):
    events, assigned = (
        pd.concat(parts, ignore_index=True) for parts in zip(*map(_experiment, range(9, 13)), strict=True)
    )
    ids = np.arange(N_UNITS)
    attributes = {
        "advertiser_id": ids,
        "name": [NAMES.get(one, f"Advertiser {one}") for one in ids],
        "bidding": np.where(ids % 2, "automatic", "manual"),
        "age": ids * 37 % N_UNITS + 0.5,
    }
    return estimate_effects(
        events,
        assignments=assigned,
        attributes=pd.DataFrame(attributes),
        user="user_id",
        by="experiment_id",
        control=0,
        time="ts",
        exposed_at="exposed_at",
        label="name",
        explain=["age", "bidding"],
        dimensions="device",
        metrics={"clicks": "clicks", "cpc": "cost/clicks", "depth": "clicks/count_if(event_type = 'click')"},
        guardrails={"cpc": LIMIT},
        goals=goals,
        run_id="review",
    )
