"""Estimate each unit's effect, and write the Delta tables."""

from __future__ import annotations

import logging
import time
from argparse import ArgumentParser, Namespace
from typing import Any

from aurora_spark import summary
from aurora_spark.commands import flags, outputs
from aurora_spark.errors import AuroraError, DataError
from aurora_spark.methods.registry import choose
from aurora_spark.spark.destination import Destination, table_schemas
from aurora_spark.spark.sources import open_source
from aurora_spark.tables.publish import publish
from aurora_spark.tables.schema import TABLES

log = logging.getLogger("aurora_spark")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="these settings in TOML; flags win")
    flags.add_input(parser)
    flags.add_model(parser, help=f"{flags.METHOD_HELP} (default: auto)")
    add = flags.add_tables(parser).add_argument
    add("--run-id", metavar="ID", help="a rerun with the same id replaces that run (default: the time in UTC)")
    add("--report", metavar="FILE", help="also write an HTML report")
    add("--summary-json", metavar="FILE", help="write the outcome as JSON, whether or not the run succeeds")
    add("--dry-run", **flags.SWITCH, help="check the settings, the data and the output, and write no tables")
    add("--fail-on-warning", **flags.SWITCH, help="exit with status 2 and publish nothing if a check warns")
    flags.add_spark(parser)


def run(args: Namespace) -> None:
    outputs.check_writable("--summary-json", args.summary_json)
    started = time.monotonic()
    outcome: dict[str, Any] = {"status": "failed", "exit_status": 1, "published": False}
    try:
        _estimate(args, outcome)
        outcome |= {"status": "checked" if args.dry_run else "succeeded", "exit_status": 0}
    except Exception as error:
        outcome |= {
            "error": str(error),
            "exit_status": error.exit_status if isinstance(error, AuroraError) else 1,
        }
        raise
    finally:
        outputs.write_json(args.summary_json, outcome | {"seconds": round(time.monotonic() - started, 1)})


def _estimate(args: Namespace, outcome: dict[str, Any]) -> None:
    settings, location = flags.settings_from(args), flags.location_from(args)
    outcome["run_id"] = settings.run_id
    estimator = choose(settings)
    flags.exactly_one(args, "output", "output_schema")
    outputs.check_writable("--report", args.report)

    spark = flags.session_from(args)
    destination = Destination(spark, args.output or None, args.output_schema or None)
    source = open_source(spark, location, settings)
    outcome |= source.record
    keys = source.key_fields()
    destination.check(table_schemas(keys[: len(settings.by)], keys[len(settings.by) :]))

    log.info("Reading %s", source.record["input"])
    analysis = source.analyse(settings)
    try:
        result = analysis.run(estimator, source.record, source.notes)
        outcome |= result.summary()
        if args.fail_on_warning and result.warnings:
            print(summary.as_text(outcome))
            raise DataError(f"Nothing was published, as --fail-on-warning asks. {result.warnings[0]}")
        if args.dry_run:
            print(f"{summary.as_text(outcome)}\nDry run: settings, data and output are usable. Nothing was written.")
            return
        publish(result, destination)
    finally:
        analysis.engine.release()
    outcome |= {"published": True, "tables": {table: destination.address(table) for table in TABLES}}
    print(summary.as_text(outcome))
    if args.report is not None:
        from aurora_spark.commands.report import write_report

        write_report(destination, result.run_id, args.report)
        outcome["report"] = args.report
