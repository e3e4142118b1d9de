"""`--cells` and its flags, by which a nightly run keeps each day's sums."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping

from aurora_spark.cli.flags.flag import Flag, as_flag
from aurora_spark.cli.flags.input_flags import Locations
from aurora_spark.cli.overwriting import overlap, read_paths
from aurora_spark.engines.interface import Engine
from aurora_spark.errors import SettingsError
from aurora_spark.tables.schema import TABLES
from aurora_spark.warehouse import table_names
from aurora_spark.warehouse.cells.store import CellStore
from aurora_spark.warehouse.event_tables import INPUT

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
    if isinstance(inputs.events, Mapping) and inputs.assignments is None:
        raise SettingsError("With several tables of --events, --cells needs --assignments.")
    others = read_paths(args)
    others += [("--output", f"{args.output}/{table}") for table in TABLES if args.output]
    for flag, path in others:
        if overlap(args.cells, path):
            raise SettingsError(f"--cells {args.cells!r} and {flag} overlap. Give the cells a folder of their own.")


def cell_stores(args: Namespace, inputs: Locations, engine: Engine) -> dict[str, CellStore]:
    """Returns any cells, by the names of the tables of events. Raises an OutputError for a place that cannot serve.

    Each of several tables has a table of cells of its own, in the folder that the flag names.
    """
    if args.cells is None:
        return {}
    places = {INPUT: args.cells}
    if isinstance(inputs.events, Mapping):
        table_names.check(inputs.settings, inputs.events)
        places = {name: f"{args.cells.rstrip('/')}/{name}" for name in sorted(inputs.events)}
    return {
        name: CellStore(engine.cell_table(path), args.lookback or 0, bool(args.drop_expired))
        for name, path in places.items()
    }
