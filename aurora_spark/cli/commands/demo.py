"""Simulate ad traffic, estimate its effects, and print each method's error against the truth."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from pathlib import Path

from aurora_spark.cli import engine_choice
from aurora_spark.cli.commands import simulate
from aurora_spark.cli.commands.evaluate import format_scores
from aurora_spark.cli.commands.report import write_report
from aurora_spark.cli.engine_choice import Choice, run_on_engine
from aurora_spark.cli.flags.flag import Flag, as_flag
from aurora_spark.cli.printing import print_run
from aurora_spark.input.files.file_system import has_scheme
from aurora_spark.methods.registry import choose
from aurora_spark.run import scoring
from aurora_spark.run.fitting import fit
from aurora_spark.run.opening import Openers, open_inputs
from aurora_spark.run.packing import pack
from aurora_spark.settings import Settings
from aurora_spark.tables.destination import one_place
from aurora_spark.tables.publish import publish
from aurora_spark.tables.schema import TABLES

# The simulated treatment is judged as a change to the ads would be, so that the demo ends on a decision.
GOALS = {"ctr": "up"}
FLAGS = {
    "output": [Flag("--output", "DIR", "The folder of the tables and the report.", default="demo-output")],
    "traffic": [simulate.UNITS._replace(default=50_000), *simulate.TRAFFIC],
    "engine": engine_choice.FLAGS,
}


def run(args: Namespace) -> None:
    traffic, settings = simulate.traffic_from(args), Settings(run_id="demo", goals=GOALS)
    one_place(args.output, None)

    def show(choice: Choice) -> None:
        engine = choice.engine
        destination = engine.destination(args.output, None)
        rows, truth = engine.simulate(traffic)
        inputs = open_inputs(Openers(partial(engine.open_frame, rows)), settings)
        inputs.record["input"] = repr(traffic)
        packed_input = pack(inputs, as_flag)
        try:
            result = fit(packed_input, choose(settings))
            publish(result, destination)
            scores = scoring.score(packed_input, scoring.choose_all(settings, scoring.DEFAULT_METHODS), truth, "truth")
        finally:
            packed_input.release()
        tables = {table: destination.address(table) for table in TABLES}
        print_run(result.summary() | choice.summary() | {"tables": tables}, args)
        page = Path("." if has_scheme(args.output) else args.output, "report.html")
        write_report(engine, destination.cheapest_copy(result), page)
        print(f"\nError against the true effects\n{format_scores(scores)}")

    run_on_engine(args, show)
