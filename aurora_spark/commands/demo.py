"""Simulate ad traffic, estimate its effects, and print each method's error against the truth."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from aurora_spark import evaluation, summary
from aurora_spark.api import analyse
from aurora_spark.commands import flags
from aurora_spark.commands.evaluate import format_scores
from aurora_spark.commands.report import write_report
from aurora_spark.commands.simulate import add_traffic, traffic_from
from aurora_spark.methods.registry import choose
from aurora_spark.settings import Settings
from aurora_spark.spark.destination import Destination
from aurora_spark.spark.files import has_scheme
from aurora_spark.spark.simulate import simulate
from aurora_spark.tables.publish import publish
from aurora_spark.tables.schema import TABLES


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--output", default="demo-output", metavar="DIR", help="default: %(default)s")
    add_traffic(parser, units=50_000)
    flags.add_spark(parser)


def run(args: Namespace) -> None:
    traffic, spark, settings = traffic_from(args), flags.session_from(args), Settings(run_id="demo")
    destination = Destination(spark, args.output, None)
    rows, truth = simulate(spark, traffic)
    analysis = analyse(rows, settings)
    try:
        result = analysis.run(choose(settings), {"input": repr(traffic)})
        publish(result, destination)
        estimators = evaluation.choose_all(settings, evaluation.DEFAULT_METHODS)
        scores = evaluation.score(analysis, estimators, truth, "truth")
    finally:
        analysis.engine.release()
    print(summary.as_text(result.summary() | {"tables": {table: destination.address(table) for table in TABLES}}))
    write_report(destination, result.run_id, Path("." if has_scheme(args.output) else args.output, "report.html"))
    print(f"\nError against the true effects\n{format_scores(scores)}")
