"""Times the local engine on inputs that are large along one axis, each against a plain file of the same rows.

    python -m benchmarks.awkward_inputs [NAME ...]

Each must be read in time proportional to its data, or else be refused quickly and in little memory.
"""

from __future__ import annotations

import gzip
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from openpyxl import load_workbook

from aurora_spark.simulate.ads import AdTraffic

MB = 10**6
SMALL_FILES = 5000
# Four buckets in each of two arms.
ROWS_PER_UNIT = 8
# The last column of a sheet.
FAR_COLUMN = "XFD"

# Writes some rows, in its own way, into a folder, and returns the input's path.
Writer = Callable[[pd.DataFrame, Path], Path]


class Outcome(NamedTuple):
    """How one job ended."""

    status: int
    seconds: float
    peak_bytes: int


def plain(rows: pd.DataFrame, folder: Path) -> Path:
    """Writes one CSV file."""
    rows.to_csv(path := folder / "plain.csv", index=False)
    return path


def repeated(path: Path, start: bytes, unit: bytes, n_bytes: int) -> Path:
    """Writes a small gzip file that holds `start`, and then `unit` over and over."""
    block = unit * (10 * MB // len(unit))
    path.write_bytes(gzip.compress(start) + gzip.compress(block) * (n_bytes // len(block)))
    return path


def long_line(n_bytes: int, rows: pd.DataFrame, folder: Path) -> Path:
    """Writes the rows, and then one line that does not end."""
    return repeated(folder / "in.csv.gz", rows.to_csv(index=False).encode(), b"x", n_bytes)


def huge_json(rows: pd.DataFrame, folder: Path) -> Path:
    """Writes 3.6 GB of JSON lines, compressed."""
    return repeated(folder / "in.json.gz", b"", rows[:80].to_json(orient="records", lines=True).encode(), 3600 * MB)


def huge_multiline(rows: pd.DataFrame, folder: Path) -> Path:
    """Writes 3.3 GB of CSV with line breaks inside quotes, compressed."""
    header, _, body = rows[:80].assign(note="a\nb").to_csv(index=False).encode().partition(b"\n")
    return repeated(folder / "in.csv.gz", header + b"\n", body, 3300 * MB)


def workbook(far_rows: int, rows: pd.DataFrame, folder: Path) -> Path:
    """Writes a workbook whose first `far_rows` rows each have a formatted, empty cell in the last column."""
    rows.to_excel(path := folder / "in.xlsx", index=False)
    book = load_workbook(path)
    for row in range(1, far_rows + 1):
        book.active[f"{FAR_COLUMN}{row}"].number_format = "0.00"
    book.save(path)
    return path


def small_files(name: str, save: Callable[[pd.DataFrame, Path], object], rows: pd.DataFrame, folder: Path) -> Path:
    """Writes SMALL_FILES files, whose paths are `name` with each one's number put in."""
    for number in range(SMALL_FILES):
        (path := folder / "in" / name.format(number)).parent.mkdir(parents=True, exist_ok=True)
        save(rows[number::SMALL_FILES], path)
    return folder / "in"


def titled_utf16(rows: pd.DataFrame, path: Path) -> None:
    """Saves rows as ad platforms do, under a title of their own."""
    path.write_text(f"Report {path.stem}\n{rows.to_csv(index=False, sep=chr(9))}", "utf-16")


AS_CSV = partial(pd.DataFrame.to_csv, index=False)
# By name, the count of rows and the writer.
CASES: dict[str, tuple[int, Writer]] = {
    **{f"line of {size} MB": (40_000, partial(long_line, size * MB)) for size in (50, 200, 400)},
    "workbook": (2000, partial(workbook, 0)),
    "workbook, one far cell": (2000, partial(workbook, 1)),
    "workbook, a far cell in each row": (2000, partial(workbook, 2000)),
    "3.6 GB of JSON": (2000, huge_json),
    "3.3 GB of multi-line CSV": (2000, huge_multiline),
    "5,000 CSV files": (40_000, partial(small_files, "{}.csv", AS_CSV)),
    "5,000 CSV files in folders": (40_000, partial(small_files, "part={}/a.csv", AS_CSV)),
    "5,000 UTF-16 files": (40_000, partial(small_files, "{}.csv", titled_utf16)),
    "5,000 Parquet files": (40_000, partial(small_files, "{}.parquet", partial(pd.DataFrame.to_parquet, index=False))),
}


def estimate(path: Path, output: Path) -> Outcome:
    """Runs the job in a process of its own."""
    command = [
        sys.executable,
        "-m",
        "aurora_spark",
        "estimate",
        "--engine",
        "local",
        "--input",
        path,
        "--output",
        output,
    ]
    started = time.perf_counter()
    job = subprocess.Popen([*map(str, command)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(job.pid, 0)
    job.returncode = os.waitstatus_to_exitcode(status)
    return Outcome(job.returncode, time.perf_counter() - started, usage.ru_maxrss * 1024)


def main(names: list[str]) -> None:
    """Prints a row of a Markdown table for each case whose name holds one of `names`, or for all."""
    print("| Input | Outcome | Time | Of a plain file's | Peak memory |\n| --- | --- | --- | --- | --- |")
    for name, (n_rows, write) in CASES.items():
        if names and not any(part in name for part in names):
            continue
        rows = AdTraffic(n_rows // ROWS_PER_UNIT, large=True).tables()[0].to_pandas()
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            base, own = (estimate(one(rows, folder), folder / f"out {i}") for i, one in enumerate((plain, write)))
        outcome = {0: "Read", 2: "Refused"}.get(own.status, f"Status {own.status}")
        figures = f"{own.seconds:.1f} s | {own.seconds / base.seconds:.1f} × | {own.peak_bytes / MB:,.0f} MB"
        print(f"| {name} | {outcome} | {figures} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
