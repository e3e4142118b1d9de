"""Measure the false-call rate on your own data, by A/A tests made from its control arm."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence

import pandas as pd

from aurora_spark.cli import engine_choice
from aurora_spark.cli.engine_choice import Choice, run_on_engine
from aurora_spark.cli.flags import input_flags, shared_flags
from aurora_spark.cli.flags.flag import Flag, as_flag
from aurora_spark.engines import side_files
from aurora_spark.run import aa
from aurora_spark.run.findings import log_warnings
from aurora_spark.run.packing import pack
from aurora_spark.text.summary import scope
from aurora_spark.wording import as_lines, listing

FLAGS = {
    "input": [shared_flags.CONFIG, *shared_flags.INPUT],
    "other tables, and time": input_flags.WAREHOUSE,
    "earlier period": input_flags.BEFORE,
    "columns": shared_flags.COLUMNS,
    "A/A tests": [
        Flag("--splits", "N", f"Deals of the control's buckets. Default: {aa.DEFAULT_SPLITS}.", int),
        Flag("--summary-json", "FILE", "Also write the table as JSON."),
    ],
    "model": [shared_flags.METHOD, *shared_flags.MODEL],
    "engine": engine_choice.FLAGS,
}


def format_calls(calls: pd.DataFrame, by: Sequence[str], confidence: float) -> str:
    """A line for each row of `aa_test`'s table."""
    allowed = 1 - confidence
    lines = [
        f"There is no effect in any split. At most {100 * allowed:.3g}% of the {100 * confidence:g}% intervals "
        "should exclude zero, and about one split in ten may have a call or claim an effect."
    ]
    for row in calls.to_dict("records"):
        found = row["note"]
        if row["splits"]:
            found = (
                f"{row['called_share']:.1%} of {row['units']:,} units over {row['splits']} splits exclude zero, "
                f"and {row['worst_share']:.1%} in the worst{'. TOO MANY' * (row['called_share'] > allowed)}. "
                f"Splits with calls: {row['splits_with_calls']}. "
                f"Splits whose lead claims an effect: {row['splits_with_effect']}."
            )
        lines.append(f"  {scope(row | {'arm': None}, by)}: {found}")
    return as_lines(lines)


def run(args: Namespace) -> None:
    settings = shared_flags.settings_from(args)
    inputs = input_flags.Locations.of(args, settings)
    splits = aa.DEFAULT_SPLITS if args.splits is None else args.splits
    estimator = aa.choose_for_aa(settings, splits)

    def test(choice: Choice) -> None:
        packed_input = pack(inputs.open(choice.engine), as_flag)
        args.summary |= {"controls": packed_input.controls, "warnings": log_warnings(packed_input)}
        calls = aa.false_calls(packed_input, estimator, splits)
        print(
            f"{choice}\nControl: {listing(packed_input.controls)}\n{format_calls(calls, settings.by, settings.level)}"
        )
        args.summary["calls"] = side_files.records(calls)

    run_on_engine(args, test)
