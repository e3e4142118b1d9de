"""What a cap, a window, converters and two dimensions add to a whole job on Spark, against as many plain metrics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from aurora_spark.settings import DEFAULT_BUCKETS
from benchmarks import memory, stage
from benchmarks.on_spark import Bench

CASES = ("5 experiments", "one user with a tenth")
PLAIN = {
    "spend": "cost/count(users)",
    "clicks": "count_if(event_type = 'click')/count(users)",
    "buyers": "count_if(event_type = 'conversion')/count(users)",
}
BY_USER: dict[str, Any] = {
    "metrics": PLAIN | {"buyers": PLAIN["buyers"].replace("count_if", "count_users_if")},
    "windows": {"clicks": 7},
    "dimensions": ["country", "device"],
}
# A tenth of the events add to the first metrics. In the last run all do, so that each user's must be held together.
EVERY_EVENT = {"metrics": BY_USER["metrics"] | {"spend": "count(*)/count(users)"}, "caps": {"spend": "p99.9"}}
RUNS: Mapping[str, Mapping[str, Any]] = {
    "plain": {"metrics": PLAIN},
    "cap at a number": BY_USER | {"caps": {"spend": 50}},
    "cap at p99.9": BY_USER | {"caps": {"spend": "p99.9"}},
    "p99.9 of all events": BY_USER | EVERY_EVENT,
}


def measure(bench: Bench, names: Sequence[str]) -> pd.DataFrame:
    """Returns the times and the peaks of memory."""
    jobs, rows = {name: partial(stage.whole_job, **changes) for name, changes in RUNS.items()}, []
    for job in jobs.values():
        bench.once(job, stage.saved(bench, "1 million events"), DEFAULT_BUCKETS)
    for name in names:
        source = stage.saved(bench, name)
        with memory.peaks() as peak:
            times = bench.medians({**jobs}, source, DEFAULT_BUCKETS)
        rows.append({"case": name} | stage.ratios(times, "plain") | stage.peaks(peak))
    return pd.DataFrame(rows)
