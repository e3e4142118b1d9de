"""`--cells` and its flags, by which a nightly run keeps each day's sums."""

from __future__ import annotations

from argparse import Namespace

from aurora_spark.cli.flags.flag import Flag, as_flag
from aurora_spark.cli.flags.input_flags import Locations
from aurora_spark.cli.overwriting import INPUTS, overlap
from aurora_spark.engines.interface import Engine
from aurora_spark.errors import SettingsError
from aurora_spark.tables.schema import TABLES
from aurora_spark.warehouse.cells.store import CellStore

FLAGS = [
    Flag(
        "--cells",
        "DIR",
        "Keep each day's sums in this Delta table, so that the next run reads only the days that are new or have "
        "changed. It needs --user and --time, and makes the run sequential.",
    ),
    Flag(
        "--lookback",
        "DAYS",
        "Read this many of the last days in --cells again even if their files have not changed. Late events are found "
        "without it.",
        int,
    ),
    Flag(
        "--drop-expired",
        None,
        "Drop from --cells the days whose events the input no longer has. By default their sums are kept, and count.",
    ),
]


def check(args: Namespace, inputs: Locations) -> None:
    """Raises a SettingsError for flags that are at odds with the cells."""
    if args.cells is None:
        if args.lookback is not None or args.drop_expired:
            flag = "--drop-expired" if args.drop_expired else "--lookback"
            raise SettingsError(f"{flag} is about the days of a table of cells. Name its folder with --cells.")
        return
    if not args.cells.strip():
        raise SettingsError("--cells must name a folder.")
    if args.lookback is not None and args.lookback < 0:
        raise SettingsError(f"--lookback must be a whole number of at least 0, not {args.lookback}.")
    needed = ["user", "time", *["exposed_at"] * (inputs.assignments is not None)]
    if lacking := [as_flag(name) for name in needed if getattr(inputs.settings, name) is None]:
        raise SettingsError(f"--cells sums users' events by day, so it needs {' and '.join(lacking)}.")
    others = [(as_flag(name), path) for name in INPUTS if (path := getattr(args, name, None))]
    others += [("--output", f"{args.output}/{table}") for table in TABLES if args.output]
    for flag, path in others:
        if overlap(args.cells, path):
            raise SettingsError(f"--cells {args.cells!r} and {flag} overlap. Give the cells a folder of their own.")


def cell_store(args: Namespace, engine: Engine) -> CellStore | None:
    """Returns the cells, if the flags name any. Raises an OutputError for a place that cannot serve."""
    if args.cells is None:
        return None
    return CellStore(engine.cell_table(args.cells), args.lookback or 0, bool(args.drop_expired))
