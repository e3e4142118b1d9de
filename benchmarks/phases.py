"""Where a job's time goes: each phase's seconds, and the processor time of the JVM and of Python within it."""

from __future__ import annotations

import logging
import re
import time
from contextlib import suppress
from itertools import pairwise

import pandas as pd
import psutil

from benchmarks import contenders
from benchmarks.on_spark import OURS, Bench, Job

# The phase that begins with each of the job's messages.
PHASES = {r"Fitting .*, pass (\d+)": r"pass \1", "Creating .*": "small tables", "Writing effects": "effects"}


def _clocks() -> pd.Series:
    """A worker that has ended is counted with the daemon that forked it."""
    own = psutil.Process()
    found = {"wall": time.perf_counter(), "JVM": 0.0, "Python": sum(own.cpu_times()[:2])}
    for process in own.children(recursive=True):
        with suppress(psutil.Error):
            found["Python" if "python" in process.name() else "JVM"] += sum(process.cpu_times()[:4])
    return pd.Series(found)


class _Marks(logging.Handler):
    def __init__(self, first: str) -> None:
        super().__init__()
        self.marks = [(first, _clocks())]

    def emit(self, record: logging.LogRecord) -> None:
        for pattern, phase in PHASES.items():
            if (found := re.fullmatch(pattern, record.getMessage())) and found.expand(phase) != self.marks[-1][0]:
                self.marks.append((found.expand(phase), _clocks()))


def _phases(bench: Bench, job: Job, source: str, buckets: int, first: str) -> dict[str, str]:
    log, handler = logging.getLogger("aurora_spark"), _Marks(first)
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    bench.once(job, source, buckets)
    log.removeHandler(handler)
    spans = pairwise([*handler.marks, ("", _clocks())])
    return {phase: "{:.1f} ({:.1f} + {:.1f})".format(*end - start) for (phase, start), (_, end) in spans}


def measure(bench: Bench) -> pd.DataFrame:
    """Each job runs once. The floor has one phase."""
    rows = []
    for units, buckets in ((1_000_000, 4), (200_000, 20)):
        source = bench.source(units, buckets)
        for name, job in ({"floor": contenders.floor} | OURS).items():
            found = _phases(bench, job, source, buckets, "effects" if name == "floor" else "packing")
            rows.append({"K": str(buckets), "job": name} | found)
    columns = ["K", "job", "packing", "pass 1", "pass 2", "pass 3", "small tables", "effects"]
    return pd.DataFrame(rows, columns=columns).fillna("–")
