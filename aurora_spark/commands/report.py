"""Write one self-contained HTML page about a run, from its tables."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from aurora_spark import outputs
from aurora_spark.commands import engine_choice, overwriting, shared_flags
from aurora_spark.commands.engine_choice import Choice, run_on_engine
from aurora_spark.commands.flag import Flag
from aurora_spark.engines.base import Engine
from aurora_spark.tables.run import Run
from aurora_spark.tables.stored import read_run

FLAGS = {
    "output": [
        *shared_flags.TABLES,
        Flag("--run-id", "ID", "The run to show. By default the one published last."),
        Flag("--report", "FILE", "The page to write.", default="report.html"),
    ],
    "engine": engine_choice.FLAGS,
}


def check_report(args: Namespace) -> None:
    """Refuses a `--report` that cannot be written, or that would replace something else."""
    outputs.check_page("--report", args.report)
    overwriting.require_harmless("--report", args.report, args)


def write_report(engine: Engine, published: Run, path: str | Path) -> None:
    """Write the page, and print the summary's line for it."""
    outputs.write_page(path, engine.content(published))
    print(f"  report    {path}")


def run(args: Namespace) -> None:
    shared_flags.exactly_one(args, "output", "output_schema")
    check_report(args)

    def draw(choice: Choice) -> None:
        published = read_run(choice.engine.destination(args.output or None, args.output_schema or None), args.run_id)
        print(choice)
        write_report(choice.engine, published, args.report)

    run_on_engine(args, draw)
