"""Estimate each unit's effect, and write the Delta tables."""

from __future__ import annotations

from argparse import Namespace
from functools import partial

from aurora_spark.cli import engine_choice
from aurora_spark.cli.commands.report import check_report, write_report
from aurora_spark.cli.engine_choice import Choice, run_on_engine
from aurora_spark.cli.flags import cell_flags, input_flags, shared_flags
from aurora_spark.cli.flags.flag import Flag, as_flag, of_section
from aurora_spark.cli.printing import print_run
from aurora_spark.errors import DataError
from aurora_spark.methods.registry import Estimator, choose
from aurora_spark.run.steps import Output, estimate
from aurora_spark.tables.run import Run
from aurora_spark.tables.schema import TABLES
from aurora_spark.wording import without_secrets

FLAGS = {
    "input": [shared_flags.CONFIG, *shared_flags.INPUT],
    "other tables, and time": input_flags.WAREHOUSE,
    "daily sums": cell_flags.FLAGS,
    "earlier period": input_flags.BEFORE,
    "columns": shared_flags.COLUMNS,
    "model": [shared_flags.METHOD, *shared_flags.MODEL],
    "output": [
        *shared_flags.TABLES,
        *of_section("output"),
        Flag("--report", "FILE", "Also write an HTML report."),
        Flag("--summary-json", "FILE", "Write the outcome as JSON, whether or not the run succeeds."),
        Flag("--dry-run", None, "Check the settings, the data and the output, and write no tables."),
        Flag("--fail-on-warning", None, "Exit with status 2 and publish nothing if a check warns."),
    ],
    "engine": engine_choice.FLAGS,
}


def run(args: Namespace) -> None:
    settings = shared_flags.settings_from(args)
    inputs = input_flags.Locations.of(args, settings)
    args.summary["run_id"] = settings.run_id
    estimator = choose(settings)
    shared_flags.exactly_one(args, "output", "output_schema")
    cell_flags.check(args, inputs)
    check_report(args)
    run_on_engine(args, partial(_run_and_print, args, inputs, estimator))


def _approves(args: Namespace, result: Run) -> bool:
    """Says whether a run is to be published. Raises a DataError if a warning must fail it."""
    args.summary |= result.summary()
    if args.fail_on_warning and result.warnings:
        print_run(args.summary, args)
        raise DataError(f"Nothing was published, as --fail-on-warning asks. {result.warnings[0]}")
    return not args.dry_run


def _run_and_print(args: Namespace, inputs: input_flags.Locations, estimator: Estimator, choice: Choice) -> None:
    engine, outcome = choice.engine, args.summary
    destination = engine.destination(args.output or None, args.output_schema or None)
    output = Output(destination, cell_flags.cell_stores(args, inputs, engine), partial(_approves, args), outcome.update)
    result, packed_input = estimate(inputs.openers(engine), inputs.settings, estimator, output, as_flag)
    packed_input.release()
    if args.dry_run:
        print_run(outcome, args)
        print("Dry run: settings, data and output are usable. Nothing was written.")
        outcome["status"] = "checked"
        return
    outcome["tables"] = {table: destination.address(table) for table in TABLES}
    print_run(outcome, args)
    if args.report is not None:
        write_report(engine, destination.cheapest_copy(result), args.report)
        outcome["report"] = without_secrets(args.report)
