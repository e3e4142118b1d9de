"""List the runs in the tables, or remove some of them and free their space."""

from __future__ import annotations

from argparse import Namespace

import pandas as pd

from aurora_spark.cli import engine_choice
from aurora_spark.cli.engine_choice import Choice, run_on_engine
from aurora_spark.cli.flags import shared_flags
from aurora_spark.cli.flags.flag import Flag
from aurora_spark.decision.rule import DECISIONS
from aurora_spark.errors import SettingsError
from aurora_spark.tables import inventory, scorecard_rows
from aurora_spark.tables.destination import Destination, FitKey
from aurora_spark.tables.inventory import GRACE_HOURS
from aurora_spark.tables.removal import Removal, free_space, remove
from aurora_spark.tables.schema import FORMAT_VERSION
from aurora_spark.wording import as_lines, counted, listing, printable

FLAGS = {
    "output": shared_flags.TABLES,
    "removal": [
        Flag("--delete", "ID", "Remove this run from every table, and any leftover rows. Repeatable.", repeatable=True),
        Flag(
            "--keep",
            "N",
            "Remove all but the N newest runs, and any leftover rows. Runs are ordered by the last day of their data "
            "where that is known, so a backfill does not displace later results.",
            int,
        ),
        Flag(
            "--tidy",
            None,
            "Remove the rows that killed jobs left. Where the tables have no lock, as in a catalog or an object store, "
            f"those of the last {GRACE_HOURS} hours stay. Also add the rows that scorecard lacks, which upgrades "
            "tables of an earlier format.",
        ),
        Flag(
            "--vacuum",
            None,
            "Free the disk space of removed and replaced runs, after any removal. Time travel can then no longer read "
            f"them. Where the tables have no lock, the files of the last {GRACE_HOURS} hours stay.",
        ),
        Flag("--cells", "DIR", "With --vacuum, also free the space of the replaced days in this table of cells."),
        Flag("--dry-run", None, "Say what would be removed, and change nothing."),
    ],
    "engine": engine_choice.FLAGS,
}
# Each column of the list has a heading, and a format for its values.
COLUMNS = {
    "run_id": ("run id", ""),
    "published_at": ("published (UTC)", "%Y-%m-%d %H:%M:%S"),
    "last_day": ("data until", ""),
    "release": ("release", ""),
    "method": ("method", ""),
    "units": ("units", ","),
    "warnings": ("warnings", ","),
} | {name: (name, ",") for name in DECISIONS}
# These columns are left out if no run has a value in them.
OPTIONAL = ("last_day", *DECISIONS)


def _removes(args: Namespace) -> bool:
    return bool(args.delete or args.keep is not None or args.tidy)


def _check_flags(args: Namespace) -> None:
    shared_flags.exactly_one(args, "output", "output_schema")
    if args.delete and args.keep is not None:
        raise SettingsError("Give --delete or --keep, and not both.")
    if args.keep is not None and args.keep < 1:
        raise SettingsError(f"--keep must be at least 1, not {args.keep}. To remove the last run, use --delete.")
    if args.dry_run and not (_removes(args) or args.vacuum):
        raise SettingsError("--dry-run needs --delete, --keep, --tidy or --vacuum. Nothing else changes the tables.")
    if args.cells is not None and not args.vacuum:
        raise SettingsError("--cells names a table whose space is to be freed, so it needs --vacuum.")


def _table(runs: pd.DataFrame) -> list[str]:
    """Returns the lines of a table, with numbers to the right and a dash for what is not recorded."""
    columns = []
    for name, (heading, form) in COLUMNS.items():
        if name in OPTIONAL and runs[name].isna().all():
            continue
        cells = [heading, *("-" if pd.isna(value) else printable(format(value, form)) for value in runs[name])]
        align, width = ">" if pd.api.types.is_integer_dtype(runs[name]) else "<", max(map(len, cells))
        columns.append([f"{cell:{align}{width}}" for cell in cells])
    return ["  " + "  ".join(row) for row in zip(*columns, strict=True)]


def _leftovers(fits: set[FitKey]) -> str:
    return f"the leftover rows of {counted(len(fits), 'fit')} (under {listing(inventory.run_ids(sorted(fits)))})"


def _runs(fits: list[FitKey]) -> str:
    return f"{counted(len(fits), 'run')} ({listing(inventory.run_ids(fits))})"


def _list(destination: Destination) -> list[str]:
    found = inventory.take(destination)
    runs = inventory.as_frame(destination, found)
    lines = [f"{destination.address('effects')} holds {counted(runs['run_id'].nunique(), 'run')}."]
    if len(runs):
        lines += _table(runs)
    if found.leftovers:
        lines.append(f"The other tables hold {_leftovers(found.leftovers)}, from jobs killed or still publishing.")
        lines.append("To remove those of killed jobs, add --tidy.")
    if missing := found.without_scorecard:
        lines.append(f"The scorecard table lacks {_runs(missing)}. To add the rows, add --tidy.")
    return lines


def _completed(completion: scorecard_rows.Completion, dry_run: bool) -> list[str]:
    upgraded, added = ("Would upgrade", "Would add") if dry_run else ("Upgraded", "Added")
    lines = [f"{upgraded} the tables to format version {FORMAT_VERSION}, which earlier releases cannot open."]
    return lines * completion.upgrades + [f"{added} the scorecard of {_runs(completion.fits)}."] * bool(completion.fits)


def _outcome(removal: Removal, dry_run: bool, vacuum: bool) -> list[str]:
    verb, lines = "Would remove" if dry_run else "Removed", []
    if runs := inventory.run_ids(removal.runs):
        lines += [f"{verb} {counted(len(runs), 'run')}:", *(f"  {run_id}" for run_id in runs)]
    if removal.leftovers:
        lines.append(f"{verb} {_leftovers(removal.leftovers)}.")
    if not lines:
        lines.append("There is nothing to remove.")
    elif not (dry_run or vacuum):
        lines.append("The files stay on disk until you run this command with --vacuum.")
    if removal.spared:
        lines.append(
            f"A job may be about to publish {_leftovers(removal.spared)}. These tables have no lock, so such rows stay "
            f"until they are {GRACE_HOURS} hours old."
        )
    kept = counted(len(inventory.run_ids(removal.kept)), "run")
    return [*lines, f"That would leave {kept}. Nothing was changed." if dry_run else f"That leaves {kept}."]


def _vacuum(places: list[tuple[Destination, list[str]]], dry_run: bool) -> list[str]:
    lines = []
    for destination, tables in places:
        spared = (
            f", but for those of the last {hours} hours" if (hours := free_space(destination, tables, dry_run)) else ""
        )
        verb = "Would delete" if dry_run else "Deleted"
        lines += [f"{verb} the unused files of {destination.address(table)}{spared}." for table in tables]
    return lines


def _to_vacuum(args: Namespace, choice: Choice, destination: Destination) -> list[tuple[Destination, list[str]]]:
    """Returns each place whose space is to be freed, with its tables."""
    if not args.vacuum:
        return []
    inventory.require_table(destination, "effects")
    places = [(destination, destination.present_tables())]
    if args.cells is not None:
        if not (cells := choice.engine.cell_table(args.cells)).parent.exists(cells.name):
            raise SettingsError(f"--cells {args.cells!r} does not exist.")
        places.append((cells.parent, [cells.name]))
    return places


def _remove_and_complete(args: Namespace, destination: Destination, vacuum: bool) -> list[str]:
    # A scorecard that cannot be written is found before any run is removed.
    planned = scorecard_rows.complete(destination, dry_run=True) if args.tidy else scorecard_rows.Completion([], False)
    removal = remove(destination, delete=args.delete or (), keep=args.keep, dry_run=args.dry_run)
    fits = [fit for fit in planned.fits if fit in removal.kept]
    completion = scorecard_rows.Completion(fits, planned.upgrades and bool(fits))
    if fits and not args.dry_run:
        completion = scorecard_rows.complete(destination)
    return [*_completed(completion, args.dry_run), *_outcome(removal, args.dry_run, vacuum)]


def run(args: Namespace) -> None:
    _check_flags(args)

    def work(choice: Choice) -> None:
        destination, dry_run = choice.engine.destination(args.output or None, args.output_schema or None), args.dry_run
        places = _to_vacuum(args, choice, destination)
        # A table that this engine cannot vacuum is found before any run is removed.
        planned = _vacuum(places, dry_run=True)
        if _removes(args):
            lines = _remove_and_complete(args, destination, bool(places))
        else:
            lines = [] if places else _list(destination)
        lines += planned if dry_run else _vacuum(places, dry_run=False)
        print(f"{choice}\n{as_lines(lines)}")

    run_on_engine(args, work)
