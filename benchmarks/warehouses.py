"""Sound warehouses of many shapes, drawn at random, and the ways in which their tables go wrong."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aurora_spark.core.block import Array

START, DAY = pd.Timestamp("2026-03-02"), 86_400
# Events start this many days before the experiments.
HISTORY = 3
ENROLMENTS = ("by visit", "steady", "exponential tail", "linear tail", "list")
ID_FORMS: dict[str, Callable[[pd.Series], pd.Series]] = {
    "number": lambda ids: ids,
    "text": lambda ids: "user-" + ids.astype(str),
    "hex": lambda ids: pd.Series(pd.util.hash_array(ids.to_numpy()), ids.index).map("{:016x}".format),
}


@dataclass(frozen=True)
class Tables:
    """A warehouse of so many `days`, with its keywords for `estimate_effects` and the `traits` that were drawn."""

    events: pd.DataFrame
    assignments: pd.DataFrame
    settings: dict[str, Any]
    days: int
    traits: dict[str, Any]


def _as_times(seconds: Array) -> pd.DatetimeIndex:
    return START + pd.to_timedelta(np.round(seconds * 1e6), "us")


def _moments(rng: np.random.Generator, n: int, first: int, end: int, traits: dict[str, Any]) -> Array:
    """Returns seconds since the start, which follow the traffic's daily and weekly cycles."""
    hours = np.arange(first * 24, end * 24)
    weights = 1 + traits["daily cycle"] * np.sin(2 * np.pi * (hours - 9) / 24)
    weights *= np.where((hours // 24 + traits["weekday"]) % 7 >= 5, traits["weekend"], 1)
    return (rng.choice(hours, n, p=weights / weights.sum()) + rng.random(n)) * 3600


def _arms(rng: np.random.Generator, exposed: Array, days: int, split: str) -> Array:
    steps = {"even": [0.5], "90/10": [0.1], "ramp": [0.05, 0.2, 0.5], "ramp down": [0.5, 0.05]}[split]
    share = np.array(steps)[np.clip(exposed // DAY * len(steps) // days, 0, len(steps) - 1).astype(int)]
    return np.where(rng.random(len(exposed)) < share, "treatment", "control")


def _exposures(rng: np.random.Generator, user: Array, second: Array, days: int, traits: dict[str, Any]) -> Array:
    """Returns each user's first exposure, which is infinite for one who has none."""
    n_users, kind = traits["users"], traits["enrolment"]
    if kind == "by visit":
        exposed, meets = np.full(n_users, np.inf), (second >= 0) & (rng.random(len(user)) < traits["trigger"])
        np.minimum.at(exposed, user[meets], second[meets])
    elif kind == "steady":
        exposed = _moments(rng, n_users, 0, days, traits)
    elif kind == "list":
        exposed = 9 * 3600 + rng.uniform(0, rng.choice([0, 600, 6 * 3600]), n_users)
    else:
        span = rng.uniform(0.1, 0.8) * days * DAY
        exposed = (
            rng.exponential(span / 3, n_users) if kind == "exponential tail" else rng.triangular(0, 0, span, n_users)
        )
    return np.where((rng.random(n_users) < traits["in experiment"]) & (exposed < days * DAY), exposed, np.inf)


def _finished(events: pd.DataFrame, parts: list[pd.DataFrame], days: int, traits: dict[str, Any]) -> Tables:
    shares = {"control": 9, "treatment": 1} if traits["split"] == "90/10" else None
    settings: dict[str, Any] = {"user": "user_id", "by": "experiment", "time": "ts", "exposed_at": "exposed_at"}
    settings["shares"] = shares
    settings |= {"metrics": {"per_user": "value/count(users)"}, "method": "aggregate"}
    assignments = pd.concat([one.assign(experiment=f"test_{n}") for n, one in enumerate(parts)], ignore_index=True)
    return Tables(events, assignments, settings, days, traits)


def simulated(seed: int, **fixed: Any) -> Tables:
    """Returns a warehouse whose traits are drawn at random, but for those that are `fixed`."""
    rng = np.random.default_rng(seed)
    choices: dict[str, Any] = {
        "users": [3_000, 10_000, 30_000],
        "days": [5, 9, 14, 21, 28],
        "experiments": [1, 2, 4],
        "enrolment": [*ENROLMENTS, "by visit"],
        "trigger": [0.2, 0.6, 1.0],
        "in experiment": [0.1, 0.5, 1.0],
        "split": ["even", "even", "90/10", "ramp", "ramp", "ramp down"],
        "daily cycle": [0.0, 0.5, 0.9],
        "weekend": [1.0, 0.7, 0.1, 1.5],
        "weekday": range(7),
        "pages": [0, 0, 3],
        "lifetime": [np.inf, np.inf, 20],
        "precision": ["us", "us", "s", "min", "h", "D"],
        "ids": [*ID_FORMS],
    }
    traits = {name: own[rng.integers(len(own))] for name, own in choices.items()} | fixed
    n_users, days = traits["users"], traits["days"]
    user = np.repeat(np.arange(n_users), rng.poisson(0.5 * (days + HISTORY) * rng.lognormal(-0.7, 1.2, n_users)))
    second = _moments(rng, len(user), -HISTORY, days, traits)
    if np.isfinite(lifetime := traits["lifetime"] * DAY):
        born = rng.uniform(-lifetime, days * DAY, n_users)[user]
        user, second = (values[(born < second) & (second < born + lifetime)] for values in (user, second))
    visit = np.repeat(np.arange(len(user)), 1 + rng.poisson(traits["pages"], len(user)))
    pauses = np.cumsum(rng.exponential(40, len(visit)))
    user, second = user[visit], second[visit] + pauses - pauses[np.searchsorted(visit, visit)]

    parts, visits = [], [(user, second)]
    for _ in range(traits["experiments"]):
        exposed = _exposures(rng, user, second, days, traits)
        who = np.flatnonzero(np.isfinite(exposed))
        arms = _arms(rng, exposed[who], days, traits["split"])
        parts.append(pd.DataFrame({"user_id": who, "arm": arms, "exposed_at": _as_times(exposed[who])}))
        if traits["enrolment"] not in ("by visit", "list"):
            visits.append((who, exposed[who] + 0.05))
    user, second = map(np.concatenate, zip(*visits, strict=True))
    events = pd.DataFrame({"ts": _as_times(second).floor(traits["precision"]), "user_id": user})
    events = events.assign(advertiser_id=rng.integers(20, size=len(user)), value=rng.lognormal(0, 1, len(user)))
    events = events[second < days * DAY].sort_values("ts", ignore_index=True)
    events, *parts = (rows.assign(user_id=ID_FORMS[traits["ids"]](rows["user_id"])) for rows in (events, *parts))
    return _finished(events, parts, days, traits)


def orders(path: Path, seed: int) -> Tables:
    """Returns some weeks of real orders, whose customers are dealt to arms at their first order, or in one list."""
    rng, rows = np.random.default_rng(seed), pd.read_csv(path, dtype={"unit": str}, parse_dates=["date"])
    days, kind = int(rng.choice([14, 28, 56])), rng.choice(["by visit", "by visit", "list"])
    traits = {"enrolment": kind, "split": rng.choice(["even", "90/10", "ramp"]), "precision": "D"}
    first = rows["date"].min() + pd.Timedelta(days=rng.integers(HISTORY, 365 - days))
    rows = rows.assign(ts=rows["date"] - first + START).rename(columns={"slot": "user_id", "revenue": "value"})
    rows = rows[rows["ts"].between(START - pd.Timedelta(days=HISTORY), START + pd.Timedelta(days=days - 1))]
    firsts, parts = rows[rows["ts"] >= START].groupby("user_id")["ts"].min(), []
    for _ in range(rng.integers(1, 4)):
        exposed = firsts.sample(frac=rng.choice([0.5, 1.0]), random_state=rng)
        exposed = exposed if kind == "by visit" else pd.Series(START, exposed.index)
        arms = _arms(rng, (exposed - START).dt.total_seconds().to_numpy(), days, traits["split"])
        parts.append(pd.DataFrame({"user_id": exposed.index, "arm": arms, "exposed_at": exposed.to_numpy()}))
    events = rows.rename(columns={"unit": "advertiser_id"})[["ts", "user_id", "advertiser_id", "value"]]
    return _finished(events, parts, days, traits)


def _without(tables: Tables, arms: list[str]) -> Tables:
    """Returns the tables with no new users in some arms of the first experiment, from halfway on."""
    rows, end = tables.assignments, START + pd.Timedelta(days=tables.days / 2)
    is_late = (rows["experiment"] == "test_0") & rows["arm"].isin(arms) & (rows["exposed_at"] >= end)
    return replace(tables, assignments=rows[~is_late])


def _stamped(
    tables: Tables, seconds: float, share: float = 1, arms: tuple[str, ...] = ("control", "treatment")
) -> Tables:
    rows = tables.assignments
    is_off = rows["arm"].isin(arms) & (np.random.default_rng(0).random(len(rows)) < share)
    return replace(
        tables, assignments=rows.assign(exposed_at=rows["exposed_at"] + is_off * pd.Timedelta(seconds=seconds))
    )


def _other_ids(tables: Tables, after_exposure: bool) -> Tables:
    """Returns the tables in which a third of the users have unrelated ids in their events, or in their later ones."""
    rows, exposed = tables.events, tables.assignments.groupby("user_id")["exposed_at"].min()
    hashes = pd.util.hash_array(rows["user_id"].to_numpy())
    is_other = (hashes % 3 == 0) & (
        rows["ts"] > rows["user_id"].map(exposed) + pd.Timedelta(seconds=1) if after_exposure else True
    )
    ids = np.where(is_other, (hashes >> 4).astype(str), rows["user_id"].astype(str))
    return replace(tables, events=rows.assign(user_id=ids))


def _one_salt(tables: Tables) -> Tables:
    rows = tables.assignments
    return replace(
        tables, assignments=pd.concat([rows, rows.query("experiment == 'test_0'").assign(experiment="twin")])
    )


# Each fault has the subjects of the warnings that name it.
FAULTS: dict[str, tuple[Callable[[Tables], Tables], tuple[str, ...]]] = {
    "An experiment ends halfway": (lambda one: _without(one, ["control", "treatment"]), ("stopped",)),
    "An arm ends halfway": (lambda one: _without(one, ["treatment"]), ("stopped",)),
    "A fifth of one arm's exposures are 4 s late": (
        lambda one: _stamped(one, 4, 0.2, ("control",)),
        ("uneven_before_exposure", "pile_up"),
    ),
    "All exposures are 4 s late": (lambda one: _stamped(one, 4), ("pile_up",)),
    "All exposures are 5 hours late": (lambda one: _stamped(one, 5 * 3600), ("pile_up",)),
    "All exposures are 5 hours early": (lambda one: _stamped(one, -5 * 3600), ("pile_up",)),
    "A third of the users have other ids": (lambda one: _other_ids(one, False), ("stray_ids", "users_with_events")),
    "A third change their ids after exposure": (lambda one: _other_ids(one, True), ("stray_ids",)),
    "Two experiments share a hash": (_one_salt, ("arms_go_together",)),
}
