"""What `models` records of a run itself: its release, time of publishing, last day, and count of diagnostics."""

from __future__ import annotations

import json
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import pandas as pd

from aurora_spark.core.records import Term
from aurora_spark.release import RELEASE

COMPONENT = "run"
RELEASE_TERM, PUBLISHED_AT, DIAGNOSTICS_ROWS = "release", "published_at", "diagnostics_rows"
# The last day on which the run's input had events, if its rows have times.
LAST_DAY = "last_day"


def terms(n_diagnostics: int, last_day: str | None) -> Iterator[Term]:
    """Yields the terms of a run that is not yet published. Each is JSON, as the settings are."""
    values = {RELEASE_TERM: RELEASE, PUBLISHED_AT: None, DIAGNOSTICS_ROWS: n_diagnostics, LAST_DAY: last_day}
    for term, value in values.items():
        yield Term(COMPONENT, term, setting=json.dumps(value))


def of(models: pd.DataFrame) -> dict[str, Any]:
    """Returns a run's terms by name. A run of release 0.1 has none."""
    rows = models[models["component"] == COMPONENT]
    return {term: json.loads(text) for term, text in zip(rows["term"], rows["setting"], strict=True)}


def now() -> str:
    """Returns the time in UTC, as text that sorts in the order of time."""
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def in_milliseconds(time: str) -> float:
    """Returns a time that `now` gave, on the scale of Delta's times of files and commits."""
    return datetime.fromisoformat(time).timestamp() * 1000


def with_time(models: pd.DataFrame, published_at: str) -> pd.DataFrame:
    """Returns a copy of `models` that holds the time of publishing."""
    is_time = (models["component"] == COMPONENT) & (models["term"] == PUBLISHED_AT)
    return models.assign(setting=models["setting"].mask(is_time, json.dumps(published_at)))
