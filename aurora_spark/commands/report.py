"""Write one self-contained HTML page about a run, from its tables."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from aurora_spark.commands import flags, outputs
from aurora_spark.spark.destination import Destination


def configure(parser: ArgumentParser) -> None:
    add = flags.add_tables(parser).add_argument
    add("--run-id", metavar="ID", help="default: the run written last")
    add("--report", default="report.html", metavar="FILE", help="the page to write (default: %(default)s)")
    flags.add_spark(parser)


def write_report(destination: Destination, run_id: str | None, path: str | Path) -> None:
    # Matplotlib is slow to import, and most runs draw nothing.
    from aurora_spark.report import page
    from aurora_spark.spark import report as data

    outputs.write_text(path, page.render(data.read_content(destination, run_id)))
    print(f"  report    {path}")


def run(args: Namespace) -> None:
    flags.exactly_one(args, "output", "output_schema")
    outputs.check_writable("--report", args.report)
    destination = Destination(flags.session_from(args), args.output or None, args.output_schema or None)
    write_report(destination, args.run_id, args.report)
