"""Estimate each unit's effect, and write the Delta tables."""

from __future__ import annotations

import logging
import time
from argparse import Namespace
from functools import partial
from typing import Any

from aurora_spark import outputs
from aurora_spark.commands import engine_choice, periods, shared_flags
from aurora_spark.commands.engine_choice import Choice, run_on_engine
from aurora_spark.commands.flag import Flag, as_flag, of_section
from aurora_spark.commands.report import write_report
from aurora_spark.errors import AuroraError, DataError
from aurora_spark.methods.registry import Estimator, choose
from aurora_spark.tables import summary
from aurora_spark.tables.publish import publish
from aurora_spark.tables.schema import TABLES
from aurora_spark.wording import spell_out

log = logging.getLogger("aurora_spark")

FLAGS = {
    "input": [shared_flags.CONFIG, *shared_flags.INPUT],
    "earlier period": periods.FLAGS,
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
    outputs.check_writable("--summary-json", args.summary_json)
    started = time.monotonic()
    outcome: dict[str, Any] = {"status": "failed", "exit_status": 1, "published": False}
    try:
        _estimate(args, outcome)
        outcome |= {"status": "checked" if args.dry_run else "succeeded", "exit_status": 0}
    except Exception as error:
        if isinstance(error, AuroraError):
            outcome |= {"error": spell_out(error.template, as_flag), "exit_status": error.exit_status}
        else:
            outcome["error"] = str(error)
        raise
    finally:
        outputs.write_json(args.summary_json, outcome | {"seconds": round(time.monotonic() - started, 1)})


def _estimate(args: Namespace, outcome: dict[str, Any]) -> None:
    settings = shared_flags.settings_from(args)
    inputs = periods.Periods.of(args, settings)
    outcome["run_id"] = settings.run_id
    estimator = choose(settings)
    shared_flags.exactly_one(args, "output", "output_schema")
    outputs.check_page("--report", args.report)
    run_on_engine(args, partial(_fit_and_publish, args, inputs, estimator, outcome))


def _fit_and_publish(
    args: Namespace,
    inputs: periods.Periods,
    estimator: Estimator,
    outcome: dict[str, Any],
    choice: Choice,
) -> None:
    """Adds to `outcome` as it goes, so that a failure's summary says how far it got."""
    outcome |= choice.summary()
    destination = choice.engine.destination(args.output or None, args.output_schema or None)
    source = choice.engine.open(inputs.location, inputs.settings)
    outcome |= source.record
    destination.check(source.keys, inputs.settings.run_id)

    log.info("Reading %s", source.record["input"])
    analysis = inputs.analyse(choice.engine, source)
    try:
        result = analysis.run(estimator)
        outcome |= result.summary()
        if args.fail_on_warning and result.warnings:
            print(summary.as_text(outcome))
            raise DataError(f"Nothing was published, as --fail-on-warning asks. {result.warnings[0]}")
        if args.dry_run:
            print(f"{summary.as_text(outcome)}\nDry run: settings, data and output are usable. Nothing was written.")
            return
        publish(result, destination)
    finally:
        analysis.packed.release()
    outcome |= {"published": True, "tables": {table: destination.address(table) for table in TABLES}}
    print(summary.as_text(outcome))
    if args.report is not None:
        write_report(choice.engine, destination.cheapest_copy(result), args.report)
        outcome["report"] = args.report
