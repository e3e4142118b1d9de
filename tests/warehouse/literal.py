"""User-level metrics as pandas gives them, one experiment at a time, and small warehouses to try them on."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.warehouse.support import DAY, START

DAYS = 10
END = START + DAYS * DAY


class Spec(NamedTuple):
    """A metric. Each part is a column, "rows", "users", None for a total, or "any X" for the users with X above 0."""

    top: str
    bottom: str | None = "users"
    cap: float | str | None = None
    window: float | None = None

    @property
    def settings(self):
        def text(part):
            counts = {"rows": "count(*)", "users": "count(users)"}
            return f"count_users_if({part[4:]} > 0)" if part.startswith("any ") else counts.get(part, part)

        rules = {"caps": self.cap, "windows": self.window}
        formula = "/".join(map(text, filter(None, self[:2])))
        return {"metrics": {"m": formula}} | {name: {"m": rule} for name, rule in rules.items() if rule}


def warehouse(seed, n_users=600, arms=("control", "treatment")):
    """Two experiments, of which the second ramps. Spend is heavy-tailed, with refunds, and each day is whole."""
    rng = np.random.default_rng(seed)
    user = np.repeat(np.arange(n_users), 1 + rng.poisson(12 * rng.lognormal(-0.5, 1, n_users)))
    n = len(user)
    clicks = rng.poisson(0.4, n)
    events = pd.DataFrame({"user_id": user, "advertiser_id": rng.integers(12, size=n), "clicks": clicks})
    events["ts"] = START + pd.to_timedelta(rng.uniform(-4, DAYS, n), "D").round("us")
    events.loc[0, "ts"] = END - pd.Timedelta(1, "us")
    events["cost"] = np.where(clicks > 0, rng.lognormal(0, 1.3, n) * rng.choice([1, -0.2], n, p=[0.95, 0.05]), np.nan)
    events["device"] = rng.choice(["phone", "desktop", None], n, p=[0.5, 0.4, 0.1])
    parts = []
    for name in ("steady", "ramp"):
        own = np.flatnonzero(rng.random(n_users) < 0.8)
        day = rng.uniform(0, DAYS - 1, len(own))
        share = np.where((day < 4) & (name == "ramp"), 0.25, 1 - 1 / len(arms))
        arm = np.where(rng.random(len(own)) < share, rng.choice(arms[1:], len(own)), arms[0])
        rows = {"user_id": own, "experiment": name, "arm": arm, "country": rng.choice(["DE", "US"], len(own))}
        parts.append(pd.DataFrame(rows).assign(exposed_at=START + pd.to_timedelta(day, "D").round("us")))
    return events, pd.concat(parts, ignore_index=True)


def counted(events, users, spec, end=END):
    """Returns the users who count, with their weights, and their rows with the columns `top` and `bottom`."""
    users = users[users["exposed_at"] < end].assign(cohort=lambda rows: rows["exposed_at"].dt.floor("D"))
    cohort_size = users.groupby("cohort")["arm"].transform("size")
    users = users.assign(weight=cohort_size / users.groupby(["cohort", "arm"])["arm"].transform("size"))
    if spec.window:
        users = users[users["exposed_at"] + spec.window * DAY <= end]
    rows = events.merge(users).assign(rows=1.0).fillna({"cost": 0})
    last = rows["exposed_at"] + spec.window * DAY if spec.window else end
    rows = rows[(rows["ts"] >= rows["exposed_at"]) & (rows["ts"] < last)]
    scale = 1
    if spec.cap:
        totals = rows.groupby("user_id")[spec.top].sum()
        limit = totals[totals != 0].quantile(float(spec.cap[1:]) / 100) if isinstance(spec.cap, str) else spec.cap
        scale = rows["user_id"].map((limit / totals).where(totals > limit, 1))
    for name, part in zip(("top", "bottom"), spec, strict=False):
        if part not in (None, "users"):
            rows = rows.assign(**{name: rows[part[4:]] > 0 if part.startswith("any ") else rows[part] * scale})
    return users, rows


def levels(events, users, spec, by=(), end=END):
    """Returns each arm's level, in a column, by the values of some columns of the events or of the users."""
    (users, rows), keys = counted(events, users, spec, end), ["arm", *by]

    def total(name, part):
        by_user = rows.groupby([*keys, "user_id", "weight"], dropna=False)[name]
        values = (by_user.any() if part.startswith("any ") else by_user.sum()).reset_index()
        return (values[name] * values["weight"]).groupby([values[key] for key in keys], dropna=False).sum()

    def by_arm(sums):
        return sums.unstack("arm", fill_value=0) if sums.index.nlevels > 1 else sums

    if spec.bottom not in (None, "users"):
        return by_arm(total("top", spec.top)) / by_arm(total("bottom", spec.bottom))
    found = by_arm(total("top", spec.top)) / by_arm(users.groupby([k for k in keys if k in users])["weight"].sum())
    return found if spec.bottom else found * len(users)


def lift(levels, arm="treatment"):
    return levels[arm] / levels["control"] - 1
