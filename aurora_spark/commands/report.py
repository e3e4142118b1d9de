"""Write one self-contained HTML page about a run, from its tables."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from aurora_spark import outputs
from aurora_spark.commands import engine_choice, overwriting, shared_flags
from aurora_spark.commands.engine_choice import Choice, run_on_engine
from aurora_spark.commands.flag import Flag
from aurora_spark.engines.base import Engine
from aurora_spark.report import page
from aurora_spark.report.content import Content
from aurora_spark.tables.run import Run
from aurora_spark.tables.stored import read_run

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
    outputs.check_writable("--report", args.report)
    overwriting.require_harmless("--report", args.report, args)


def write_report(
    engine: Engine, published: Run, path: str | Path, groups: Sequence[str] = (), unit_keys: Sequence[str] = ()
) -> None:
    """Write the page, and print the summary's line for it."""
    outputs.write_text(path, page.render(Content.of(published, groups), engine.query, unit_keys))
    print(f"  report    {path}")


def run(args: Namespace) -> None:
    shared_flags.exactly_one(args, "output", "output_schema")
    args.report = DEFAULT_PAGE if args.report is None else args.report
    check_report(args)

    def draw(choice: Choice) -> None:
        destination = choice.engine.destination(args.output or None, args.output_schema or None)
        published = read_run(destination, args.run_id, streamed=True)
        print(choice)
        write_report(choice.engine, published, args.report, args.group or (), args.unit_key or ())

    run_on_engine(args, draw)
