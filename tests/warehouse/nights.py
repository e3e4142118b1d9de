"""A warehouse that grows night by night, and the comparison of a run with `--cells` with a full one."""

import json

import numpy as np
import pandas as pd
from deltalake import DeltaTable

from tests.support import assert_same_effects, read_delta
from tests.warehouse.support import DAY, FLAGS, START


class Nights:
    """A warehouse in a folder, whose tables hold what has arrived by the end of a night.

    The events have a file for each day of arrival, which is written again only if its rows have changed.
    """

    def __init__(self, job, folder, events, assignments):
        self.job, self.folder, self.assignments, self.flags = job, folder, assignments, [*FLAGS]
        # One event in thirty comes a day late.
        self.events, self._written = events.assign(arrives=events["ts"] + DAY * (np.arange(len(events)) % 30 == 0)), {}

    def arrive(self, night):
        end, folder = START + night * DAY, self.folder / "events"
        folder.mkdir(exist_ok=True)
        arrived = self.events[self.events["arrives"] < end]
        files = {
            folder / f"{day}.parquet": rows for day, rows in arrived.groupby(pd.to_datetime(arrived["arrives"]).dt.date)
        }
        for path in self._written.keys() - files.keys():
            path.unlink()
        for path, rows in files.items():
            if not rows.equals(self._written.get(path)):
                rows.to_parquet(path, index=False)
        self._written = files
        if self.assignments is not None:
            self.assignments[self.assignments["exposed_at"] < end].to_parquet(self.folder / "assignments.parquet")

    def run(self, *flags, status=0):
        tables = [] if self.assignments is None else ["--assignments", "assignments.parquet"]
        summary = self.job("events", *tables, *self.flags, "--run-id", "night", *flags)
        assert summary["exit_status"] == status, summary["printed"]
        return summary

    def __call__(self, night, *flags, status=0):
        self.arrive(night)
        return self.run("--cells", "cells", *flags, status=status)

    def published(self):
        rows = read_delta(self.folder / "out" / "diagnostics")
        is_check = rows["warning"] & (rows["diagnostic"] != "cells")
        rows = rows[rows["diagnostic"].isin(["overall_lift", "trend", "days_needed"]) | is_check]
        keys = ["experiment", "arm", "metric", "diagnostic", "subject", "segment_column", "segment_value"]
        rows = rows.sort_values(keys)[[*keys, "value", "ci_lower", "ci_upper"]].reset_index(drop=True)
        return read_delta(self.folder / "out" / "effects"), rows

    def assert_as_full_run(self, *flags, found=None):
        effects, lifts = found or self.published()
        self.run("--sequential", *flags)
        expected = self.published()
        assert_same_effects(effects, expected[0])
        pd.testing.assert_frame_equal(lifts, expected[1], rtol=1e-7, atol=1e-11)

    @property
    def version(self):
        return DeltaTable(str(self.folder / "cells")).version()


def records(folder):
    return sorted(read_delta(folder / "cells")["record"].dropna().map(json.loads), key=lambda record: record["day"])


def said(summary):
    return " ".join(summary["notes"])
