"""Whole processes, from start to exit: the local engine beside spark-submit, and the local engine's memory."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import pandas as pd

PROGRAMS = Path(sys.executable).parent
LOCAL = [str(PROGRAMS / "aurora-spark"), "estimate", "--engine", "local"]
SUBMIT = [str(PROGRAMS / "spark-submit"), str(Path(__file__).parents[1] / "jobs" / "estimate_effects.py")]
# The unit of `ru_maxrss`.
RSS_BYTES = 1 if sys.platform == "darwin" else 1024


class Cost(NamedTuple):
    """Of one run. `peak` is the largest resident size of any one process, in bytes."""

    seconds: float
    peak: int


class ColdBench:
    """`scale` multiplies every count of units."""

    def __init__(self, folder: Path, repeats: int, scale: float) -> None:
        self.folder, self.repeats, self.scale = folder.resolve(), repeats, scale

    def source(self, units: int, file_format: str) -> Path:
        """Long-tailed traffic at K = 4."""
        path = self.folder / f"cold-{units}-{file_format}"
        if not path.exists():
            flags = ["--engine", "local", "--units", str(units), "--format", file_format, "--output", str(path)]
            subprocess.run([LOCAL[0], "simulate", *flags], check=True, capture_output=True)
        return path

    def once(self, program: list[str], source: Path, report: bool) -> Cost:
        """The default method, into tables that do not exist yet."""
        output = self.folder / f"output-{time.time_ns()}"
        flags = ["--input", str(source), "--output", str(output), *["--report", f"{output}/report.html"] * report]
        env = os.environ | {"PATH": f"{PROGRAMS}{os.pathsep}{os.environ['PATH']}"}
        started = time.perf_counter()
        process = subprocess.Popen([*program, *flags], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=env)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), process.args)
        shutil.rmtree(output)
        return Cost(seconds, usage.ru_maxrss * RSS_BYTES)

    def cold(self) -> pd.DataFrame:
        """The engines take turns, so that drift in the machine's speed touches both alike."""
        # Fetches Delta's jars, which only a first run does.
        self.once(SUBMIT, self.source(1000, "delta"), True)
        rows = []
        for units in (int(50_000 * self.scale), int(1_000_000 * self.scale)):
            for file_format, report in (("parquet", False), ("delta", True), ("csv", False)):
                source = self.source(units, file_format)
                rounds = [
                    [self.once(one, source, report).seconds for one in (LOCAL, SUBMIT)] for _ in range(self.repeats)
                ]
                print(source.name, rounds, file=sys.stderr)
                local, submit = map(median, zip(*rounds, strict=True))
                row = {"units": f"{units:,}", "input": file_format, "report": "yes" if report else "no"}
                rows.append(
                    row | {"local": f"{local:.1f} s", "spark-submit": f"{submit:.0f} s ({submit / local:.1f} ×)"}
                )
        return pd.DataFrame(rows)

    def local_memory(self) -> pd.DataFrame:
        """Peak resident size, with a report."""
        rows = []
        for units in (int(millions * 1_000_000 * self.scale) for millions in (0.25, 1, 2, 4)):
            costs = {kind: self.once(LOCAL, self.source(units, kind), True) for kind in ("delta", "parquet", "csv")}
            rows.append({"units": f"{units:,}"} | {kind: f"{cost.peak / 1e9:.2f} GB" for kind, cost in costs.items()})
        return pd.DataFrame(rows)
