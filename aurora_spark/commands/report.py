"""Write one self-contained HTML page about a run, from its tables."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from aurora_spark import outputs
from aurora_spark.commands import engine_choice, shared_flags
from aurora_spark.commands.engine_choice import Choice, run_on_engine
from aurora_spark.commands.flag import Flag
from aurora_spark.engines import Engine
from aurora_spark.tables.run import Run

FLAGS = {
    "output": [
        *shared_flags.TABLES,
        Flag("--run-id", "ID", "The run to show. By default the one written last."),
        Flag("--report", "FILE", "The page to write.", default="report.html"),
    ],
    "engine": engine_choice.FLAGS,
}


def write_report(engine: Engine, published: Run, path: str | Path) -> None:
    """Write the page, and print the summary's line for it."""
    outputs.write_page(path, engine.content(published))
    print(f"  report    {path}")


def run(args: Namespace) -> None:
    shared_flags.exactly_one(args, "output", "output_schema")
    outputs.check_page("--report", args.report)

    def draw(choice: Choice) -> None:
        published = choice.engine.destination(args.output or None, args.output_schema or None).read_run(args.run_id)
        print(choice)
        write_report(choice.engine, published, args.report)

    run_on_engine(args, draw)
