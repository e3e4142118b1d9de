"""Measure the false-call rate on your own data, by A/A tests made from its control arm."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence

import pandas as pd

from aurora_spark import aa
from aurora_spark.commands import flags, outputs
from aurora_spark.spark.sources import open_source
from aurora_spark.summary import scope


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="these settings in TOML; flags win")
    flags.add_input(parser)
    add = parser.add_argument_group("A/A tests").add_argument
    add("--splits", type=int, metavar="N", help=f"deals of the control's buckets (default: {aa.DEFAULT_SPLITS})")
    add("--summary-json", metavar="FILE", help="also write the table as JSON")
    flags.add_model(parser, help=f"{flags.METHOD_HELP} (default: auto)")
    flags.add_spark(parser)


def format_calls(calls: pd.DataFrame, by: Sequence[str], confidence: float) -> str:
    """A line for each row of `aa_test`'s table."""
    allowed = 1 - confidence
    lines = [f"Units whose {100 * confidence:g}% interval excludes zero. It should be {100 * allowed:.3g}% or fewer."]
    for row in calls.to_dict("records"):
        found = row["note"]
        if row["splits"]:
            found = (
                f"{row['called_share']:.1%} of {row['units']:,} units over {row['splits']} splits, "
                f"and {row['worst_share']:.1%} in the worst{'. TOO MANY' * (row['called_share'] > allowed)}"
            )
        lines.append(f"  {scope(row | {'arm': None}, by)}: {found}")
    return "\n".join(lines)


def run(args: Namespace) -> None:
    settings, location = flags.settings_from(args), flags.location_from(args)
    splits = aa.DEFAULT_SPLITS if args.splits is None else args.splits
    estimator = aa.choose_for_aa(settings, splits)
    outputs.check_writable("--summary-json", args.summary_json)
    analysis = open_source(flags.session_from(args), location, settings).analyse(settings)
    calls = aa.false_calls(analysis, estimator, splits)
    print(format_calls(calls, analysis.engine.layout.by, settings.level))
    outputs.write_json(args.summary_json, {"calls": outputs.records(calls)})
