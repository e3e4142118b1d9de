"""Write one self-contained HTML page about a run, from its tables."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from aurora_spark.cli import engine_choice, overwriting
from aurora_spark.cli.engine_choice import Choice, run_on_engine
from aurora_spark.cli.flags import shared_flags
from aurora_spark.cli.flags.flag import Flag
from aurora_spark.engines import side_files
from aurora_spark.engines.interface import Engine
from aurora_spark.report import page
from aurora_spark.report.content import Content
from aurora_spark.tables.run import Run
from aurora_spark.tables.stored import read_run, still_published
from aurora_spark.text.printout import location_line

# It is no default of the flag's, since a config file could then not replace it.
DEFAULT_PAGE = "report.html"
FLAGS = {
    "output": [
        shared_flags.CONFIG._replace(help="These flags in TOML. Those on the command line win."),
        *shared_flags.TABLES,
        Flag("--run-id", "ID", "The run to show. By default the one published last."),
        Flag("--report", "FILE", f"The page to write. Default: {DEFAULT_PAGE}."),
    ],
    "what the page holds": [
        Flag(
            "--group",
            "VALUE",
            "Limit the page to this group, such as one experiment. With several --by columns, give any one value, or "
            "all with commas between. Repeatable.",
            repeatable=True,
        ),
        Flag(
            "--unit-key",
            "VALUE",
            "Make sure that the page holds this unit, however large the run. A key of several columns has commas "
            "between. Repeatable.",
            repeatable=True,
        ),
    ],
    "engine": engine_choice.FLAGS,
}


def check_report(args: Namespace) -> None:
    """Refuses a `--report` that cannot be written, or that would replace something else."""
    side_files.check_writable("--report", args.report)
    overwriting.require_harmless("--report", args.report, args)


def _page(engine: Engine, published: Run, groups: Sequence[str] = (), unit_keys: Sequence[str] = ()) -> str:
    return page.render(Content.of(published, groups), engine.query, unit_keys)


def write_report(engine: Engine, published: Run, path: str | Path) -> None:
    """Writes the page of a whole run, and prints the summary's line for it."""
    _write(path, _page(engine, published))


def _write(path: str | Path, text: str) -> None:
    side_files.write_text(path, text)
    print(location_line("report", path))


def run(args: Namespace) -> None:
    shared_flags.exactly_one(args, "output", "output_schema")
    args.report = DEFAULT_PAGE if args.report is None else args.report
    check_report(args)

    def draw(choice: Choice) -> None:
        destination = choice.engine.destination(args.output or None, args.output_schema or None)
        published = read_run(destination, args.run_id, streamed=True)
        print(choice)
        with still_published(destination, published.run_id, published.fit_id):
            text = _page(choice.engine, published, args.group or (), args.unit_key or ())
        _write(args.report, text)

    run_on_engine(args, draw)
